"""Inner products that stay accurate on long float32 vectors, and the pieces in which they are worked on."""

import math

import torch
from torch import Tensor

PIECE = 1 << 18  # checkpoints hold minibatch state piece by piece, so a change needs a migration
# Off the CPU each operation costs a launch and each number a wait, so a vector has at most this many pieces.
# Fewer would need larger temporaries.
DEVICE_PIECES = 6
_DEVICE_DOT = 1 << 25  # a GPU adds in a tree, and stays accurate on far more values


def piece_length(vector: Tensor) -> int:
    """A multiple of ``PIECE``: what stays in a CPU's cache, or a fixed share of the vector."""
    return PIECE if vector.is_cpu else PIECE * -(-vector.numel() // (DEVICE_PIECES * PIECE))


def dot(a: Tensor, b: Tensor) -> float:
    """The inner product of two flat vectors.

    A plain float32 ``dot`` is off by 1e-2 at 100M elements, so short dots are added in float64.
    """
    length = PIECE if a.is_cpu else max(_DEVICE_DOT, piece_length(a))
    if len(a) <= length or a.dtype == torch.float64:
        return float(torch.dot(a, b))
    parts = [torch.dot(x, y) for x, y in zip(a.split(length), b.split(length), strict=True)]
    return float(torch.stack(parts).cpu().sum(dtype=torch.float64))


def norm(a: Tensor) -> float:
    return math.sqrt(dot(a, a))


def is_finite(a: Tensor) -> bool:
    # The sum is one quick pass; it can overflow on finite entries, so a bad sum is checked.
    return math.isfinite(float(a.sum())) or bool(a.isfinite().all())


def pieces(span: slice, row: int = 1) -> list[slice]:
    """Parts of a span, short enough for several vectors' worth to stay in the processor's cache.

    Each is a whole number of rows of this length or, if a row is too long, lies within one.
    """
    stride = max(row, PIECE // row * row)
    return [
        slice(start, min(start + PIECE, first + stride, span.stop))
        for first in range(span.start, span.stop, stride)
        for start in range(first, first + stride, PIECE)
    ]


def distance(a: Tensor, b: Tensor, scratch: Tensor) -> float:
    """``norm(a - b)``, in pieces of the length of ``scratch``."""
    total = 0.0
    for x, y in zip(a.split(len(scratch)), b.split(len(scratch)), strict=True):
        difference = torch.sub(x, y, out=scratch[: len(x)])
        total += dot(difference, difference)
    return math.sqrt(total)
