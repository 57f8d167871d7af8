"""Vectors as bytes: exact, or quantised."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad


class Codec(Protocol):
    """Both ends of a link decode the same bytes, so both get the same vector, bit for bit.

    A payload with two dimensions has a row for each of as many equal parts of the values, coded separately.
    """

    @property
    def block(self) -> int:
        """How many neighbouring values share a scale."""

    @property
    def error(self) -> float:
        """The largest error of a value, as a share of the largest value that the codec is given."""

    def size(self, like: Tensor) -> int:
        """The number of bytes for values of this shape and dtype."""

    def encode(self, values: Tensor, payload: Tensor) -> None:
        """Write contiguous ``values`` into ``payload``, which is on the CPU."""

    def decode(self, payload: Tensor, like: Tensor) -> Tensor:
        """The values, shaped as ``like`` and on its device. Read-only: it may be a view of the payload."""


@dataclass(frozen=True)
class Cast:
    """The values in another dtype, or with None in their own."""

    dtype: torch.dtype | None = None
    block = 1

    @property
    def error(self) -> float:
        return 0.0 if self.dtype is None else torch.finfo(self.dtype).eps / 2

    def size(self, like: Tensor) -> int:
        return like.numel() * (self.dtype or like.dtype).itemsize

    def encode(self, values: Tensor, payload: Tensor) -> None:
        payload.view(self.dtype or values.dtype).copy_(values.view(*payload.shape[:-1], -1))

    def decode(self, payload: Tensor, like: Tensor) -> Tensor:
        return payload.view(self.dtype or like.dtype).to(like).reshape(like.shape)


@dataclass(frozen=True)
class Quantised:
    """A scale for each block of values, then each value rounded to 2 ** bits - 1 levels."""

    bits: int  # 8 or 4
    block: int = 256
    scale_dtype: torch.dtype = torch.float32

    @property
    def error(self) -> float:
        return 1 / ((1 << self.bits) - 2)

    def size(self, like: Tensor) -> int:
        return self._scale_bytes(like.numel()) + (like.numel() * self.bits + 7) // 8

    def encode(self, values: Tensor, payload: Tensor) -> None:
        rows = payload.shape[:-1]
        values = values.view(*rows, -1)
        top, count = 2 ** (self.bits - 1) - 1, values.shape[-1]
        head, blocks = self._scale_bytes(count), self._as_blocks(values)
        limits = torch.finfo(self.scale_dtype)
        scales = blocks.abs().amax(dim=-1, keepdim=True).div_(top).clamp_(limits.tiny, limits.max)
        scales = scales.to(self.scale_dtype)
        levels = (blocks / scales).round_().clamp_(-top, top).view(*rows, -1)
        if self.bits == 4:
            # The first half goes into the high bits and the second into the low, so all is contiguous.
            half = (count + 1) // 2
            levels = torch.add(levels[..., half : 2 * half], levels[..., :half], alpha=16).add_(8)
        payload[..., :head].view(self.scale_dtype).copy_(scales.view(*rows, -1))
        payload[..., head:].view(torch.int8).copy_(levels[..., : payload.shape[-1] - head].to(torch.int8))

    def decode(self, payload: Tensor, like: Tensor) -> Tensor:
        rows = payload.shape[:-1]
        count = like.numel() // rows.numel()
        head, payload = self._scale_bytes(count), payload.to(like.device)
        levels = payload[..., head:].view(torch.int8)
        if self.bits == 4:
            levels = torch.cat([levels >> 4, (levels & 15) - 8], dim=-1)
        scales = payload[..., :head].view(self.scale_dtype)[..., None]
        blocks = self._as_blocks(levels.to(like.dtype)).mul_(scales)
        return blocks.view(*rows, -1)[..., :count].reshape(like.shape)

    def _scale_bytes(self, count: int) -> int:
        return self.scale_dtype.itemsize * -(-count // self.block)

    def _as_blocks(self, rows: Tensor) -> Tensor:
        missing = -rows.shape[-1] % self.block
        return (pad(rows, (0, missing)) if missing else rows).view(*rows.shape[:-1], -1, self.block)


EXACT = Cast()
CODECS: dict[str | None, Codec] = {
    None: EXACT,
    "bf16": Cast(torch.bfloat16),
    "int8": Quantised(8),
    "int4": Quantised(4),
}
