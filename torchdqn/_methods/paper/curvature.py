"""Memoryless BFGS (the paper's Algorithm 3): an inverse Hessian from one pair of vectors."""

import math
from dataclasses import dataclass
from typing import TypedDict

from torch import Tensor

from ..._checks import require_number
from ..vectors import dot


class Pair(TypedDict):
    """A step s, the change y of the gradient along it, and their products. None stands for H = I."""

    s: Tensor
    y: Tensor
    sy: float
    yy: float


@dataclass(frozen=True)
class MemorylessBFGS:
    eigenvalue_bounds: tuple[float, float] = (1e-4, 1e4)
    damping: float = 0.05

    def __post_init__(self) -> None:
        bounds = self.eigenvalue_bounds
        if not isinstance(bounds, tuple | list) or len(bounds) != 2 or not 0 < bounds[0] <= bounds[1]:
            raise ValueError(
                f"eigenvalue_bounds must be (lower, upper) with 0 < lower <= upper, not {bounds!r}"
            )
        require_number("damping", self.damping, above=0)

    def update(self, s: Tensor, candidate: Tensor, gradient_change: Tensor) -> Pair | None:
        """The pair (s, candidate) if its matrix is within the bounds, else a damped one that is safe."""
        ss = dot(s, s)
        if ss == 0:
            return None
        pair = _pair(s, candidate)
        if pair is not None:
            smallest, largest = extreme_eigenvalues(ss, pair["sy"], pair["yy"])
            if self.eigenvalue_bounds[0] <= smallest and largest <= self.eigenvalue_bounds[1]:
                return pair
        shift = self.damping + max(-dot(s, gradient_change) / ss, 0.0)
        return _pair(s, gradient_change.add(s, alpha=shift))


def _pair(s: Tensor, y: Tensor) -> Pair | None:
    sy, yy = dot(s, y), dot(y, y)
    return Pair(s=s, y=y, sy=sy, yy=yy) if 0 < sy < math.inf and 0 < yy < math.inf else None


def extreme_eigenvalues(ss: float, sy: float, yy: float) -> tuple[float, float]:
    """``(s.s / s.y) (1 -/+ sin(angle))``. The smaller would cancel, so it comes from their product."""
    largest = ss / sy * (1 + math.sqrt(max(0.0, 1 - (sy / ss) * (sy / yy))))
    return ss / yy / largest, largest


def inverse_hessian_times(pair: Pair | None, v: Tensor) -> Tensor:
    """``H v`` for ``H = (s.y / y.y) I - (s y' + y s') / y.y + 2 s s' / s.y``, in O(p)."""
    if pair is None:
        return v
    s, y, sy, yy = pair["s"], pair["y"], pair["sy"], pair["yy"]
    sv, yv = dot(s, v), dot(y, v)
    return (v * (sy / yy)).add_(s * (2 * sv / sy - yv / yy)).sub_(y * (sv / yy))
