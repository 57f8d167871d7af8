"""One round of gossip as bytes: a few messages, each of which holds several pieces of the vectors."""

from typing import NamedTuple

from torch import Tensor

from ..._compression.codecs import Codec
from .. import vectors

_PIECES_PER_MESSAGE = 8  # gloo spends about a millisecond on each message


class Part(NamedTuple):
    """Pieces of equal length that are coded together, and the bytes that hold them: a row for each piece."""

    piece: slice
    rows: int
    span: slice
    change: slice  # within a row, the bytes of the weights
    mean: slice  # and those of the tracked gradients

    def field(self, payload: Tensor, columns: slice) -> Tensor:
        rows = payload[self.span]
        return rows[columns] if self.rows == 1 else rows.view(self.rows, -1)[:, columns]

    def writable(self, payload: Tensor, columns: slice) -> Tensor:
        """A ``field`` whose padding is cleared, so that the buffer's old bytes are never sent."""
        if columns.stop % 8:
            self.field(payload, slice(columns.stop, _aligned(columns.stop))).zero_()
        return self.field(payload, columns)


class Layout(NamedTuple):
    """The messages that are made and applied together: one on a CPU, and elsewhere a fixed share of them.

    The messages themselves are the same on every device.
    """

    codec: Codec
    weights: bool  # without them, the parts' ``change`` means nothing
    parts: list[Part]
    messages: list[int]  # their lengths

    def decode(self, payload: Tensor | None, part: Part, columns: slice, like: Tensor) -> Tensor:
        """The values in a field of the payload. Silence stands for zeros."""
        if payload is None:
            return like.new_zeros(()).expand_as(like)
        return self.codec.decode(part.field(payload, columns), like)


def layouts(x: Tensor, codec: Codec, weights: bool) -> list[Layout]:
    """Those of one round."""
    spans = vectors.pieces(slice(0, len(x)))
    count = _pieces_at_once(x)
    return [_layout(spans[first : first + count], x, codec, weights) for first in range(0, len(spans), count)]


def longest_part(x: Tensor) -> int:
    return min(len(x), vectors.PIECE * (1 if x.is_cpu else _pieces_at_once(x)))


def _pieces_at_once(x: Tensor) -> int:
    return _PIECES_PER_MESSAGE * -(-vectors.piece_length(x) // (_PIECES_PER_MESSAGE * vectors.PIECE))


def _layout(spans: list[slice], x: Tensor, codec: Codec, weights: bool) -> Layout:
    parts: list[Part] = []
    lengths, end = [], 0
    for piece in spans:
        size = codec.size(x[piece])
        start = _aligned(size) * weights
        lengths.append(start + _aligned(size))
        part = Part(piece, 1, slice(end, end + lengths[-1]), slice(0, size), slice(start, start + size))
        end = part.span.stop
        if parts and not x.is_cpu and piece.stop - piece.start == vectors.PIECE:
            part = Part(slice(spans[0].start, piece.stop), parts.pop().rows + 1, slice(0, end), *part[3:])
        parts.append(part)
    firsts = range(0, len(spans), _PIECES_PER_MESSAGE)
    return Layout(codec, weights, parts, [sum(lengths[i : i + _PIECES_PER_MESSAGE]) for i in firsts])


def _aligned(size: int) -> int:
    return size + -size % 8
