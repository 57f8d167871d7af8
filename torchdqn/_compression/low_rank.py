"""Matrices as products of two thin factors, one of which all nodes know already.

This is PowerSGD (Vogels, Karimireddy and Jaggi, 2019) with its power iteration spread over two steps. The
message is the matrix times a shared basis. The nodes' sum of it, made orthonormal, is the next basis, for the
transposed matrix. So a step needs one sum over the network, not two.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

_NOISE = 1e-3  # in a new basis, as a share of the factor that it is made from


class Factors(NamedTuple):
    """The matrix ``left.T @ right``."""

    left: Tensor  # rank x rows
    right: Tensor  # rank x columns

    def norm(self) -> Tensor:
        """The matrix's Frobenius norm."""
        return ((self.left @ self.left.T) * (self.right @ self.right.T)).sum().clamp_(min=0).sqrt_()


class Projection(NamedTuple):
    """A basis for one side of a matrix. What is sent is the factor for the other side."""

    shape: tuple[int, int]
    basis: Tensor  # rank x length of that side
    sends_left: bool

    @classmethod
    def first(cls, shape: tuple[int, int], rank: int, like: Tensor) -> "Projection":
        """The same on all nodes. At full rank the basis is the identity, so the matrix travels whole."""
        rows, columns = shape
        if rank == min(shape):
            return cls(shape, torch.eye(rank, dtype=like.dtype, device=like.device), columns <= rows)
        return cls(shape, _orthonormal(like.new_zeros(rank, columns)), sends_left=True)

    @property
    def factor_shape(self) -> tuple[int, int]:
        return len(self.basis), self.shape[0 if self.sends_left else 1]

    def project(self, rows: slice, tile: Tensor, factor: Tensor) -> None:
        """Add to ``factor`` what these rows of the matrix give."""
        if self.sends_left:
            factor[:, rows].addmm_(self.basis, tile.T)
        else:
            factor.addmm_(self.basis[:, rows], tile)

    def factors(self, factor: Tensor) -> Factors:
        return Factors(factor, self.basis) if self.sends_left else Factors(self.basis, factor)

    def after(self, factor: Tensor) -> "Projection":
        """The projection for the next step, from the network's sum in this one."""
        if len(self.basis) == min(self.shape):
            return self
        basis = _orthonormal(factor)
        if self.sends_left:
            # Rows without a gradient, such as unused tokens, must not move. The next step sees them again.
            basis *= factor.ne(0).any(dim=0)
        return Projection(self.shape, basis, not self.sends_left)


def mean_length(shape: tuple[int, int], rank: int) -> float:
    """The values in a message, averaged over the two sides."""
    return math.prod(shape) if rank == min(shape) else rank * sum(shape) / 2


def choose_ranks(shapes: Sequence[tuple[int, int]], values: float, highest: int) -> list[int]:
    """The highest common rank at which a mean message has at most ``values``; what is left raises the small.

    A matrix gets full rank once factors would save less than half of it.
    """

    def rank_at(level: int, shape: tuple[int, int]) -> int:
        return min(shape) if level * sum(shape) >= math.prod(shape) else level

    def length_at(level: int, shape: tuple[int, int]) -> float:
        return mean_length(shape, rank_at(level, shape))

    levels = [1] * len(shapes)
    left = values - sum(length_at(1, shape) for shape in shapes)
    smallest_first = sorted(range(len(shapes)), key=lambda index: sum(shapes[index]))
    for level in range(2, highest + 1):
        for index in smallest_first:
            price = length_at(level, shapes[index]) - length_at(levels[index], shapes[index])
            if price <= left:
                levels[index], left = level, left - price
    return [rank_at(level, shape) for level, shape in zip(levels, shapes, strict=True)]


def _orthonormal(factor: Tensor) -> Tensor:
    """Orthonormal rows with nearly the span of the factor's.

    Without the noise, a factor of lower rank would be completed by rounding errors, which differ between
    processors, and a direction that the basis has once lost might never return.
    """
    unit = factor / factor.abs().amax().clamp_(min=torch.finfo(factor.dtype).tiny)
    noise = _pattern(*factor.shape, factor.device)
    size = unit.square().mean().sqrt_().clamp_(min=1 / factor.numel())
    columns: Tensor = torch.linalg.qr(unit.addcmul_(noise, size, value=_NOISE).T).Q
    return columns.T.contiguous()


@lru_cache(maxsize=256)
def _pattern(rows: int, columns: int, device: torch.device) -> Tensor:
    """Small random integers, which unlike random floats are the same on every machine."""
    generator = torch.Generator("cpu").manual_seed(0)
    draws = torch.randint(4, (rows, columns), generator=generator, dtype=torch.int8, device="cpu")
    return (2 * draws - 3).to(device)
