"""One round of gossip as bytes: a few messages, each of which holds several pieces of the vectors."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ..._compression.codecs import Codec

PIECES_PER_MESSAGE = 8  # gloo spends about a millisecond on each message


class Part(NamedTuple):
    """A piece of the vectors, and the bytes of a payload that hold it."""

    piece: slice
    change: slice  # of the weights
    mean: slice  # of the tracked gradients


class Layout(NamedTuple):
    codec: Codec
    weights: bool  # without them, the parts' ``change`` means nothing
    parts: list[Part]
    length: int

    @classmethod
    def of(cls, pieces: Sequence[slice], x: Tensor, codec: Codec, weights: bool) -> "Layout":
        parts, end = [], 0
        for piece in pieces:
            size = codec.size(x[piece])
            stride = _aligned(size)
            start = end + stride * weights
            parts.append(Part(piece, change=slice(end, end + size), mean=slice(start, start + size)))
            end = start + stride
        return cls(codec, weights, parts, end)

    def decode(self, payload: Tensor | None, span: slice, like: Tensor) -> Tensor:
        """The values in a span of the payload. Silence stands for zeros."""
        if payload is None:
            return like.new_zeros(()).expand_as(like)
        return self.codec.decode(payload[span], like)


def writable(payload: Tensor, span: slice) -> Tensor:
    """A span of the payload. Its padding is cleared, so that the buffer's old bytes are never sent."""
    payload[span.stop : _aligned(span.stop)] = 0
    return payload[span]


def _aligned(size: int) -> int:
    return size + -size % 8
