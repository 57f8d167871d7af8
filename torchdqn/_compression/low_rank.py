"""Stacks of matrices as products of two thin factors, one of which all nodes know already.

This is PowerSGD (Vogels, Karimireddy and Jaggi, 2019) with its power iteration spread over two steps. The
message is the matrix times a shared basis. The nodes' sum of it, made orthonormal, is the next basis, for the
transposed matrix. So a step needs one sum over the network, not two.
"""

import math
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

_NOISE = 1e-3  # in a new basis, as a share of the factor that it is made from
_SHIFTS = (1e-5, 1e-7)  # in each round of Cholesky, as a share of the trace


class Factors(NamedTuple):
    """The matrices ``left.mT @ right``."""

    left: Tensor  # matrices x rank x rows
    right: Tensor  # matrices x rank x columns


class Mean(NamedTuple):
    """Matrices as the factor that was sent, and the orthonormal basis of their other side."""

    factor: Tensor
    basis: Tensor
    is_left: bool  # the factor


class Projection:
    """A basis for each side of each matrix. One side's is in use, and the factor for the other is sent."""

    def __init__(self, count: int, shape: tuple[int, int], rank: int, like: Tensor) -> None:
        """The same on all nodes. At full rank the basis is the identity, so the matrices travel whole."""
        rows, columns = self._shape = shape
        self.is_whole = rank == min(shape)
        self.sends_left = not self.is_whole or columns <= rows
        lengths = [rank * (length == rank) if self.is_whole else length for length in shape]
        self.bases = Factors(*(like.new_zeros(count, rank, length) for length in lengths))
        if self.is_whole:
            self.basis.diagonal(dim1=1, dim2=2).fill_(1)
        else:
            self.basis.copy_(orthonormal(self.basis[:1]))

    @property
    def basis(self) -> Tensor:
        return self.bases[self.sends_left]

    @property
    def factor_shape(self) -> tuple[int, int]:
        return self.basis.shape[1], self._shape[not self.sends_left]

    def project(self, members: slice, rows: slice, tile: Tensor, factor: Tensor) -> None:
        """Add to ``factor`` what these rows of these matrices give."""
        if self.sends_left:
            factor[members, :, rows] = torch.bmm(self.basis[members], tile.mT)
        else:
            factor[members].baddbmm_(self.basis[members, :, rows], tile)

    def factors(self, factor: Tensor) -> Factors:
        return Factors(factor, self.basis) if self.sends_left else Factors(self.basis, factor)

    def renew(self, factor: Tensor, sent: Tensor | None) -> None:
        """Make the other side's basis from the network's sum, for all matrices or for those ``sent``."""
        if self.is_whole:
            return
        old, new = self.bases[not self.sends_left], orthonormal(factor)
        if self.sends_left:
            # Rows without a gradient, such as unused tokens, must not move. The next step sees them again.
            new *= factor.abs().amax(dim=1, keepdim=True).sign_()
        old.copy_(new if sent is None else torch.where(sent, new, old))

    def turn(self) -> None:
        self.sends_left ^= not self.is_whole


def mean_length(shape: tuple[int, int], rank: int) -> float:
    """The values in a message, averaged over the two sides."""
    return math.prod(shape) if rank == min(shape) else rank * sum(shape) / 2


def choose_ranks(shapes: Sequence[tuple[int, int]], values: float, highest: int) -> list[int]:
    """The highest common rank at which a mean message has at most ``values``; what is left raises the small.

    Equal shapes get equal ranks. A matrix gets full rank once factors would save less than half of it.
    """
    counts = Counter(shapes)

    def rank_at(level: int, shape: tuple[int, int]) -> int:
        return min(shape) if level * sum(shape) >= math.prod(shape) else level

    def length_at(level: int, shape: tuple[int, int]) -> float:
        return counts[shape] * mean_length(shape, rank_at(level, shape))

    levels = dict.fromkeys(sorted(counts, key=sum), 1)
    left = values - sum(length_at(1, shape) for shape in levels)
    for level in range(2, highest + 1):
        for shape, present in levels.items():
            price = length_at(level, shape) - length_at(present, shape)
            if price <= left:
                levels[shape], left = level, left - price
    return [rank_at(levels[shape], shape) for shape in shapes]


def orthonormal(factors: Tensor) -> Tensor:
    """For each factor, orthonormal rows with nearly the span of its own.

    This is QR by two rounds of shifted Cholesky (Fukaya and others, 2020), which leaves a device no choice
    of signs. Without the noise, a factor of lower rank would be completed by rounding errors, which differ
    between processors, and a direction that the basis has once lost might never return.
    """
    _, rank, length = factors.shape
    rows = factors / largest(factors)
    size = torch.linalg.vector_norm(rows, dim=(1, 2), keepdim=True).clamp_(min=1)
    rows.addcmul_(_pattern(rank, length, rows.device), size, value=_NOISE / math.sqrt(rank * length))
    identity = torch.eye(rank, dtype=rows.dtype, device=rows.device)
    for shift in _SHIFTS:
        gram = torch.bmm(rows, rows.mT)
        diagonal = gram.diagonal(dim1=1, dim2=2)
        diagonal.add_(diagonal.sum(dim=1, keepdim=True), alpha=shift * torch.finfo(rows.dtype).eps / 2**-23)
        lower = torch.linalg.cholesky_ex(gram).L
        rows = torch.bmm(torch.linalg.solve_triangular(lower, identity, upper=False), rows)
    return rows


def largest(stack: Tensor) -> Tensor:
    """Each matrix's largest size, above 0. After a division by it no square overflows or vanishes."""
    return stack.abs().amax((1, 2), keepdim=True).clamp_(min=torch.finfo(stack.dtype).tiny)


@lru_cache(maxsize=256)
def _pattern(rows: int, columns: int, device: torch.device) -> Tensor:
    """Small random integers, which unlike random floats are the same on every machine."""
    generator = torch.Generator("cpu").manual_seed(0)
    draws = torch.randint(4, (rows, columns), generator=generator, dtype=torch.int8, device="cpu")
    return (2 * draws - 3).to(device)
