"""Error feedback for one tensor: what a node has not sent yet stays with it, and is sent later."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._compression.low_rank import Factors, Projection
from ..minibatch import Slot
from .plan import matrix_shape
from .tiles import Tiles, squared_norm


class Gradient(NamedTuple):
    """The gradient ``factor * values + ridge * weights``, which is never formed whole."""

    values: Tensor  # flat, in the parameter's dtype
    factor: float
    ridge: float = 0.0


class Residual:
    """A vector is sent as it is, and a matrix as one factor of a ``Projection``.

    Only ``absorb`` changes the residual, so a step can be given up at any time before it.
    """

    def __init__(self, x: Tensor, slot: Slot, rank: int | None, tiles: Tiles) -> None:
        shape = None if rank is None else matrix_shape(slot)
        self._weights = x[slot.span].view(shape or (-1, 1))
        self._tiles = tiles
        self.values = torch.zeros_like(self._weights)
        self.projection = None if rank is None or shape is None else Projection.first(shape, rank, x)

    @property
    def length(self) -> int:
        """The number of values in the next message."""
        return len(self.values) if self.projection is None else math.prod(self.projection.factor_shape)

    def propose(self, gradient: Gradient | None, part: Tensor | None) -> Tensor:
        """Write into the zeros of ``part`` what the residual plus the gradient sends.

        Returns the gradient's squared norm. Without a part that is all that it does.
        """
        matrices = [self.values, self._weights]
        matrices += [] if gradient is None else [gradient.values.view(self.values.shape)]
        squares = []
        for rows, scratch, (residual, weights, *values) in self._tiles.of(*matrices):
            tile = None if gradient is None else _formed(gradient, values[0], weights, scratch)
            squares.append(scratch.new_zeros(()) if tile is None else squared_norm(tile))
            if part is None:
                continue
            total = residual if tile is None else torch.add(residual, tile, out=scratch)
            if self.projection is None:
                part[rows] = total.view(-1)
            else:
                self.projection.project(rows, total, part.view(self.projection.factor_shape))
        return squares[0] if len(squares) == 1 else torch.stack(squares).sum()

    def absorb(self, gradient: Gradient | None, sent: Tensor | None) -> None:
        """Add the gradient, and take away what has been sent."""
        matrices = [self.values, self._weights]
        matrices += [] if gradient is None else [gradient.values.view(self.values.shape)]
        taken = None if sent is None else self.expanded(sent)
        for rows, scratch, (residual, weights, *values) in self._tiles.of(*matrices):
            if gradient is not None:
                residual += _formed(gradient, values[0], weights, scratch)
            if isinstance(taken, Factors):
                residual.addmm_(taken.left[:, rows].T, taken.right, alpha=-1)
            elif taken is not None:
                residual -= taken[rows, None]

    def expanded(self, part: Tensor) -> Tensor | Factors:
        """What a part of a message stands for: a vector, or a matrix."""
        if self.projection is None:
            return part
        return self.projection.factors(part.view(self.projection.factor_shape))

    def turn(self, mean: Tensor) -> None:
        """Take the next basis from the network's mean."""
        if self.projection is not None:
            self.projection = self.projection.after(mean.view(self.projection.factor_shape))


def _formed(gradient: Gradient, values: Tensor, weights: Tensor, scratch: Tensor) -> Tensor:
    if gradient.factor == 1 and not gradient.ridge and values.dtype == scratch.dtype:
        return values
    scratch.copy_(values).mul_(gradient.factor)
    return scratch.add_(weights, alpha=gradient.ridge) if gradient.ridge else scratch
