"""Parameters that cannot share the flat vector's memory, such as bf16 ones, and their masters in it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._methods.vectors import DEVICE_PIECES, PIECE


def as_real(tensor: Tensor) -> Tensor:
    """A complex tensor as a view of its real and imaginary parts, and any other as it is."""
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


class _Bucket(NamedTuple):
    """Flat views of equal lengths. ``whole`` is all the masters in one, if they lie side by side."""

    masters: list[Tensor]
    parameters: list[Tensor]
    whole: Tensor | None


class MasterWeights:
    """Parameters of one dtype and device, and for each a view of ``x`` in the shape of ``as_real``.

    It holds views of the parameters, so it must be made anew when their memory has been replaced.
    """

    def __init__(self, x: Tensor, parameters: Sequence[Tensor], masters: Sequence[Tensor]) -> None:
        self._parameters, self._masters = list(parameters), list(masters)
        self._is_complex = parameters[0].is_complex()
        self._is_rounded = as_real(parameters[0].detach()).dtype != x.dtype
        self._buckets: list[_Bucket] = []
        self._irregular: list[tuple[Tensor, Tensor]] = []  # whose memory is in another order, or has gaps
        if self._is_rounded:
            regular: list[tuple[Tensor, Tensor]] = []
            for master, parameter in zip(masters, parameters, strict=True):
                values = as_real(parameter.detach())
                (regular if values.stride() == master.stride() else self._irregular).append((master, values))
            self._buckets = list(_buckets(x, regular))

    @torch.no_grad()
    def write(self) -> None:
        torch._foreach_copy_(self._real_parameters(), self._masters)

    @torch.no_grad()
    def read(self) -> None:
        """A weight that the user has changed replaces its master. The others keep their extra bits."""
        if not self._is_rounded:
            torch._foreach_copy_(self._masters, self._real_parameters())
        for master, values in self._irregular:
            _take_changes(master, values)
        for masters, parameters, whole in self._buckets:
            joined = torch.cat(masters) if whole is None else whole
            values = torch.cat(parameters) if len(parameters) > 1 or not joined.is_cpu else parameters[0]
            if _take_changes(joined, values) and whole is None:
                torch._foreach_copy_(masters, joined.split([master.numel() for master in masters]))

    def _real_parameters(self) -> list[Tensor]:
        return list(map(as_real, self._parameters)) if self._is_complex else self._parameters


def _take_changes(master: Tensor, values: Tensor) -> bool:
    """False if there were none. Only a CPU is asked, since any other device would have to be waited for."""
    values = values.to(master.device)
    if master.is_cpu and not master.to(values.dtype, copy=True).ne_(values).sum():
        return False
    changed = master.to(values.dtype) != values
    torch.where(changed, values.float() if values.itemsize > master.itemsize else values, master, out=master)
    return True


def _buckets(x: Tensor, pairs: list[tuple[Tensor, Tensor]]) -> Iterator[_Bucket]:
    left = sum(master.numel() for master, _ in pairs)
    size = PIECE if x.is_cpu else -(-left // DEVICE_PIECES)
    spans: list[slice] = []
    parameters: list[Tensor] = []
    room = size
    for master, values in pairs:
        start, rest = int(master.storage_offset()), values.as_strided((values.numel(),), (1,))
        while count := min(room, len(rest)):
            spans.append(slice(start, start + count))
            parameters.append(rest[:count])
            start, rest, room, left = start + count, rest[count:], room - count, left - count
            if not (room and left):
                whole = x[spans[0].start : start]
                yield _Bucket([x[s] for s in spans], parameters, whole if len(whole) == size - room else None)
                spans, parameters, room = [], [], size
