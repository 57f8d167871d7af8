"""The built-in step. Its length is in units of AdamW's stepsize, whatever the loss's scale."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..._compression.low_rank import Factors, Mean, largest
from ..minibatch import Slot
from . import curvature
from .curvature import Curvature
from .stacks import Mask, Stack

SECOND_MOMENT = 0.999
SETTLING = 0.1  # below this share of its usual size, a smaller gradient means a shorter step
FIRST_REFRESHES = (1, 4, 10)  # the steps of a matrix in which its curvature is refreshed out of turn
_FLATTENING_SHIFTS = (0.03, 0.6, 12)  # as curvature.SHIFTS


def response(stack: Stack, least_delayed: float) -> tuple[float, float]:
    """How far one gradient moves a matrix in all, in stepsizes, and the share of that which momentum delays.

    Both follow the share of the matrix that a message covers. Error feedback delays a direction by about the
    inverse of that share, so momentum need add less to it. And a step of low rank goes far in few directions.
    """
    rows, columns = stack.shape
    covered = min(1, stack.rank * (rows + columns) / (rows * columns))
    return min(1.7, max(1, 2.45 * covered**0.25)), least_delayed + covered / 4 if covered > 0.05 else 0


class VectorSteps:
    """Adam, with no absolute epsilon. Every shard keeps the whole state, which is small."""

    def __init__(self, x: Tensor, slots: dict[int, Slot]) -> None:
        self._weights = {index: x[slot.span] for index, slot in slots.items()}
        self._pieces = {index: slot.piece for index, slot in slots.items() if slot.rows}
        self._momenta = {index: x.new_zeros(slot.size) for index, slot in slots.items()}
        self._squares = {index: x.new_zeros(slot.size) for index, slot in slots.items()}

    def step(
        self, means: dict[int, Tensor], counts: Sequence[int], stepsizes: Sequence[float], momentum: float
    ) -> None:
        if not means:
            return
        gradients = list(means.values())
        weights, momenta, squares = (
            [own[i] for i in means] for own in (self._weights, self._momenta, self._squares)
        )
        torch._foreach_lerp_(
            momenta, gradients, [(1 - momentum) / (1 - momentum ** counts[i]) for i in means]
        )
        rates = [(1 - SECOND_MOMENT) / (1 - SECOND_MOMENT ** counts[i]) for i in means]
        torch._foreach_lerp_(squares, torch._foreach_mul(gradients, gradients), rates)
        divisors = torch._foreach_sqrt(squares)
        torch._foreach_maximum_(divisors, torch._foreach_abs(momenta))  # no step is longer than the stepsize
        torch._foreach_add_(divisors, torch.finfo(gradients[0].dtype).tiny)
        if self._pieces:
            pieces = [self._pieces.get(index, slice(None)) for index in means]
            momenta = [own[piece] for own, piece in zip(momenta, pieces, strict=True)]
            divisors = tuple(own[piece] for own, piece in zip(divisors, pieces, strict=True))
        torch._foreach_addcdiv_(weights, momenta, divisors, [-stepsizes[i] for i in means])

    def state_dicts(self) -> dict[int, dict[str, Any]]:
        """Views of each slot's state."""
        return {i: {"momentum": self._momenta[i], "squares": self._squares[i]} for i in self._weights}


class MatrixSteps:
    """Curvature on both sides of the gradient, then equal singular values, then momentum."""

    def __init__(self, stack: Stack, long_side: int, least_delayed: float) -> None:
        self.stack = stack
        self._response = response(stack, least_delayed)
        self._sides = [Curvature(stack, side, long_side) for side in (0, 1)]
        self._momentum = stack.new_matrices()
        self._momentum_square = stack.new_zeros(1, 1)
        self._sizes = stack.new_zeros(2, 1)  # the gradient's recent and usual norm

    def step(
        self,
        mean: Mean,
        moving: Mask,
        counts: NDArray[np.int64],
        stepsizes: NDArray[np.float64],
        momentum: float,
        refresh: bool,
    ) -> None:
        """Move the matrices that are ``moving``. ``counts`` includes this step."""
        refresh |= any(count in FIRST_REFRESHES for count in counts[moving].tolist())
        damping = self.stack.columns(curvature.damping(counts))[0] if refresh else None
        if not moving.any():
            if damping is not None:
                for side in self._sides:
                    side.refresh(damping)
            return
        distance, delayed = self._response
        carried = (1 - momentum) * delayed / (1 - delayed)  # the old momentum's weight beside the direction's
        gain = distance * (1 - delayed) * math.sqrt(1 + carried**2 / (1 - momentum**2))
        first = 1 / np.maximum(counts, 1)
        on, stepsize, kept, memory, recent_rate, usual_rate = self.stack.columns(
            moving,
            moving * stepsizes * gain,
            np.where(moving, momentum, 1),
            np.where(moving, curvature.MEMORY, 1),
            moving * np.maximum(0.2, first),
            moving * np.maximum(1 - SECOND_MOMENT, first),
        )
        whitened, norms = self._whitened(mean, on, None if moving.all() else memory, damping)
        direction = _flattened(whitened)
        stepsize = stepsize * self._settling(norms, recent_rate, usual_rate)
        stepsize *= (self._sides[0].active * self._sides[1].active).sqrt_()
        if carried:
            # Divide by the norm of what is stepped along, were the new direction orthogonal to the momentum.
            stepsize *= (self._momentum_square * carried**2).add_(1).rsqrt_()
            self._momentum_square.mul_(kept).mul_(kept).add_(on)
            self._move_with_momentum(direction, moving, stepsize, kept, carried / momentum)
        else:
            self._move(direction, moving, stepsize)

    def state_dicts(self) -> dict[int, dict[str, Any]]:
        """Views of each slot's state."""
        momenta = self.stack.each(self._momentum)
        return {
            index: {
                "momentum": momenta[member],
                "momentum_square": self._momentum_square[member, 0, 0],
                "sizes": self._sizes[member, :, 0],
                "curvature": [side.state_dict(member) for side in self._sides],
            }
            for member, index in enumerate(self.stack.indices)
        }

    def _whitened(
        self, mean: Mean, on: Tensor, memory: Tensor | None, damping: Tensor | None
    ) -> tuple[Factors, Tensor]:
        """The gradients at unit norm, after curvature on both sides; and their norms."""
        unit = mean.factor / (size := largest(mean.factor))
        norms = torch.linalg.vector_norm(unit, dim=(1, 2), keepdim=True)
        unit *= on / norms.clamp(min=1e-10)
        own, other = self._sides if mean.is_left else reversed(self._sides)
        # The basis is orthonormal, so it has no part in the norm, or in the Gram matrix of the factor's side.
        factor = own.whitened(unit, None, memory, damping)
        basis = other.whitened(mean.basis, torch.bmm(unit, unit.mT), memory, damping)
        return Factors(factor, basis) if mean.is_left else Factors(basis, factor), norms.mul_(size)

    def _settling(self, norms: Tensor, recent_rate: Tensor, usual_rate: Tensor) -> Tensor:
        """1, until the gradient vanishes. Steps of a fixed length would circle round a minimum for ever."""
        recent, usual = self._sizes[:, :1], self._sizes[:, 1:]
        recent.lerp_(norms, recent_rate)
        usual.lerp_(norms, usual_rate)
        return (recent / (SETTLING * usual).clamp_(min=torch.finfo(norms.dtype).tiny)).clamp_(max=1)

    def _move(self, direction: Factors, moving: Mask, stepsize: Tensor) -> None:
        left, right = direction.left.mT, direction.right * stepsize
        for tile, _ in self.stack.moved(moving, None):
            if len(tile.weights) == 1:
                tile.weights[0][None].baddbmm_(tile.of(left), right[tile.members], alpha=-1)
            else:
                torch.bmm(tile.of(left), right[tile.members], out=tile.scratch)
                torch._foreach_sub_(tile.weights, list(tile.scratch_parts))

    def _move_with_momentum(
        self, direction: Factors, moving: Mask, stepsize: Tensor, kept: Tensor, share: float
    ) -> None:
        for tile, past in self.stack.moved(moving, self._momentum):
            new = torch.bmm(tile.of(direction.left.mT), direction.right[tile.members], out=tile.scratch)
            torch.addcmul(new, past, kept[tile.members], out=past)
            new.lerp_(past, share)
            if len(tile.weights) == 1:
                tile.weights[0][None].addcmul_(new, stepsize[tile.members], value=-1)
            else:
                new.mul_(stepsize[tile.members])
                torch._foreach_sub_(tile.weights, list(tile.scratch_parts))


def _flattened(matrices: Factors) -> Factors:
    """With nearly equal singular values, as under Muon (Jordan and others, 2024), and a norm of 1 or 0.

    Curvature magnifies a direction that it has not seen yet, which would else take the whole step.
    """
    is_tall = matrices.left.shape[2] > matrices.right.shape[2]
    long, short = matrices if is_tall else matrices[::-1]
    long_gram, short_gram = torch.bmm(long, long.mT), torch.bmm(short, short.mT)
    product = torch.bmm(short_gram, long_gram)  # its eigenvalues are the squares of the singular values
    product /= product.diagonal(dim1=1, dim2=2).mean(dim=1).clamp_(min=1e-30)[:, None, None]
    shifts, weights = _shifts(product.shape[1], product.dtype, product.device)
    mix = torch.linalg.inv_ex(product + shifts).inverse.mul_(weights).sum(dim=0)
    square = (mix @ short_gram @ mix.mT).mul_(long_gram).sum((1, 2), keepdim=True)
    short = torch.bmm(mix.mul_(square.clamp_(min=1e-30).rsqrt_()), short)
    return Factors(long, short) if is_tall else Factors(short, long)


@lru_cache(maxsize=256)
def _shifts(size: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    shifts = torch.tensor(_FLATTENING_SHIFTS, dtype=dtype, device="cpu").view(-1, 1, 1, 1)
    return (shifts * torch.eye(size, dtype=dtype, device="cpu")).to(device), shifts.sqrt().to(device)
