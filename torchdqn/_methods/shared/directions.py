"""The built-in step for one tensor. Its length is in units of AdamW's stepsize, whatever the loss's scale."""

from typing import Any

import torch
from torch import Tensor

from ..._compression.low_rank import Factors
from .curvature import Curvature
from .tiles import Tiles, squared_norm

SECOND_MOMENT = 0.999
REFRESH_INTERVAL = 20
SETTLING = 0.1  # below this share of its usual size, a smaller gradient means a shorter step


class VectorStep:
    """Adam, with no absolute epsilon."""

    def __init__(self, weights: Tensor) -> None:
        self._weights = weights
        self._momentum, self._squares = torch.zeros_like(weights), torch.zeros_like(weights)
        self._count = 0

    def step(self, gradient: Tensor, stepsize: Tensor, momentum: float) -> None:
        self._count += 1
        self._momentum.lerp_(gradient, max(1 - momentum, 1 / self._count))
        self._squares.lerp_(gradient.square(), (1 - SECOND_MOMENT) / (1 - SECOND_MOMENT**self._count))
        divisor = self._squares.sqrt().add_(torch.finfo(gradient.dtype).tiny)
        self._weights.addcmul_((self._momentum / divisor).clamp_(-1, 1), stepsize, value=-1)

    def state_dict(self) -> dict[str, Any]:
        return {"count": self._count, "momentum": self._momentum, "squares": self._squares}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._count = state["count"]
        self._momentum.copy_(state["momentum"])
        self._squares.copy_(state["squares"])


class MatrixStep:
    """Nesterov momentum on the gradient, after curvature on both sides and scaling to unit norm."""

    def __init__(self, weights: Tensor, tiles: Tiles, damping: float) -> None:
        rows, columns = weights.shape
        self._weights, self._tiles = weights, tiles
        self._sides = Curvature(rows, columns, weights, damping), Curvature(columns, rows, weights, damping)
        self._momentum = torch.zeros_like(weights)
        self._momentum_square = weights.new_zeros(())
        self._sizes = weights.new_zeros(2)  # the gradient's recent and usual norm
        self._count = 0

    def step(self, gradient: Factors, stepsize: Tensor, momentum: float) -> None:
        self._count += 1
        unit, norm = _normalised(gradient)
        direction, _ = _normalised(self._preconditioned(unit))
        # The norm of what is stepped along, if the new direction is orthogonal to the momentum.
        length = (momentum**4 * self._momentum_square + (1 + momentum) ** 2).sqrt_()
        entries = self._sides[0].active * self._sides[1].active
        factor = stepsize * self._settling(norm) * entries.sqrt_() / length
        squares = []
        for rows, new, (weights, past) in self._tiles.of(self._weights, self._momentum):
            torch.mm(direction.left[:, rows].T, direction.right, out=new)
            torch.add(new, past, alpha=momentum, out=past)
            squares.append(squared_norm(past))
            weights.addcmul_(new.add_(past, alpha=momentum), factor, value=-1)
        self._momentum_square = torch.stack(squares).sum()

    def state_dict(self) -> dict[str, Any]:
        return {
            "count": self._count,
            "momentum": self._momentum,
            "momentum_square": self._momentum_square,
            "sizes": self._sizes,
            "curvature": [side.state_dict() for side in self._sides],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._count = state["count"]
        self._momentum.copy_(state["momentum"])
        self._momentum_square.copy_(state["momentum_square"])
        self._sizes.copy_(state["sizes"])
        for side, saved in zip(self._sides, state["curvature"], strict=True):
            side.load_state_dict(saved)

    def _preconditioned(self, gradient: Factors) -> Factors:
        rows, columns = self._sides
        rows.observe(gradient.left, gradient.right)
        columns.observe(gradient.right, gradient.left)
        if self._count in (1, 3, 8) or self._count % REFRESH_INTERVAL == 0:
            rows.refresh()
            columns.refresh()
        return Factors(rows.apply(gradient.left), columns.apply(gradient.right))

    def _settling(self, norm: Tensor) -> Tensor:
        """1, until the gradient vanishes. Steps of a fixed length would circle round a minimum for ever."""
        recent, usual = self._sizes.unbind()
        recent.lerp_(norm, max(0.2, 1 / self._count))
        usual.lerp_(norm, max(1 - SECOND_MOMENT, 1 / self._count))
        return (recent / (SETTLING * usual).clamp_(min=torch.finfo(norm.dtype).tiny)).clamp_(max=1)


def _normalised(matrix: Factors) -> tuple[Factors, Tensor]:
    """The matrix divided by its norm, and that norm. No square overflows or vanishes on the way."""
    tiny = torch.finfo(matrix.left.dtype).tiny
    sizes = [factor.abs().amax().clamp_(min=tiny) for factor in matrix]
    left, right = matrix.left / sizes[0], matrix.right / sizes[1]
    norm = Factors(left, right).norm()
    return Factors(left.div_(norm.clamp(min=1e-10)), right), norm * sizes[0] * sizes[1]
