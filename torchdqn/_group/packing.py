"""Plain data as payloads. JSON describes it and raw bytes fill its tensors, so nothing is unpickled."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._links.errors import NetworkError
from .._links.payloads import decode_json, encode_json

_PIECE_BYTES = 1 << 22


def pack(data: Any) -> list[Tensor]:
    """Payloads for nested dicts, lists, tuples, tensors and scalars. They may share the tensors' memory."""
    pieces: list[Tensor] = []

    def outline(item: Any) -> Any:
        if isinstance(item, Tensor):
            dense = item.detach().cpu().to_dense()
            if dense.numel():
                pieces.extend(dense.contiguous().view(-1).view(torch.uint8).split(_PIECE_BYTES))
            return {"tensor": [str(dense.dtype).removeprefix("torch."), list(dense.shape)]}
        if isinstance(item, dict):
            return {"dict": [[outline(key), outline(value)] for key, value in item.items()]}
        if isinstance(item, tuple):
            return {"tuple": [outline(value) for value in item]}
        if isinstance(item, list):
            return [outline(value) for value in item]
        return item.item() if hasattr(item, "item") else item  # a scheduler may leave NumPy's scalars

    return [encode_json(outline(data)), *pieces]


def unpack(receive: Callable[[], Tensor]) -> Any:
    """The data in the payloads of ``pack``, with its tensors on the CPU. ``ValueError`` if it is damaged.

    Memory is taken only for bytes that have arrived.
    """

    def tensor(name: str, shape: list[int]) -> Tensor:
        if not isinstance(dtype := getattr(torch, name), torch.dtype):
            raise ValueError(f"{name} is no dtype")
        pieces = [receive() for _ in range(0, math.prod(shape) * dtype.itemsize, _PIECE_BYTES)]
        if not pieces:
            return torch.empty(shape, dtype=dtype, device="cpu")
        return torch.cat(pieces).view(dtype).view(shape)

    def build(item: Any) -> Any:
        match item:
            case {"tensor": [name, shape]}:
                return tensor(name, shape)
            case {"dict": pairs}:
                return {build(key): build(value) for key, value in pairs}
            case {"tuple": values}:
                return tuple(map(build, values))
            case list():
                return list(map(build, item))
        return item

    try:
        return build(decode_json(receive()))
    except NetworkError:
        raise
    except (AttributeError, TypeError, RuntimeError) as error:
        raise ValueError(str(error)) from error
