"""Inner products that stay accurate on long float32 vectors."""

import math

import torch
from torch import Tensor

PIECE = 1 << 18  # checkpoints hold minibatch state piece by piece, so a change needs a migration


def dot(a: Tensor, b: Tensor) -> float:
    """The inner product of two flat vectors.

    A plain float32 ``dot`` is off by 1e-2 at 100M elements, so short dots are added in float64.
    """
    if len(a) <= PIECE or a.dtype == torch.float64:
        return float(torch.dot(a, b))
    parts = [torch.dot(x, y) for x, y in zip(a.split(PIECE), b.split(PIECE), strict=True)]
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
    """``norm(a - b)`` with no long temporary. ``scratch`` holds one piece."""
    total = 0.0
    for piece in pieces(slice(0, len(a))):
        difference = torch.sub(a[piece], b[piece], out=scratch[: piece.stop - piece.start])
        total += dot(difference, difference)
    return math.sqrt(total)
