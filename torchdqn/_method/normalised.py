"""The default minibatch step: a running mean of the tracked gradient, scaled tensor by tensor.

For a tensor w with tracked gradient v, running means m of v and s of mean(v^2), and f inputs per unit:

    w -= lr * min(1/4, 40/f) * max(1, rms(w)) * m / max(sqrt(s), rms(m))

The rule is a heuristic. Dividing by sqrt(s) makes it independent of the loss's scale, as in Adam. But one
number per tensor does not reweight the coordinates differently on each node, which on skewed data costs
Adam two points of accuracy. The 1/f keeps a unit's output from changing faster in a wide layer than in a
narrow one, rms(w) lets weights that must become large get there, and rms(m) bounds the step after a spike.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .vectors import dot

MOMENTUM = 0.9
_SCALE_MEMORY = 0.999


class NormalisedStep:
    def __init__(self, x: Tensor, spans: Sequence[slice], shapes: Sequence[Sequence[int]]) -> None:
        self._x = x
        self._spans = spans
        self._rates = [min(0.25, 40 / math.prod(shape[1:])) for shape in shapes]
        self._mean = torch.zeros_like(x)
        self._squares = [0.0] * len(spans)  # of v, summed over the tensor
        self._counts = [0] * len(spans)
        self._sums = [0.0, 0.0, 0.0]  # the squares of v, m and w in the tensor being absorbed

    def absorb(self, piece: slice, tracked: Tensor) -> None:
        """Take in one piece of the current tensor's tracked gradient."""
        mean = self._mean[piece].lerp_(tracked, 1 - MOMENTUM)
        for index, vector in enumerate((tracked, mean, self._x[piece])):
            self._sums[index] += dot(vector, vector)

    def move(self, index: int, lr: float) -> None:
        """Step the tensor whose pieces have just been absorbed."""
        span, (tracked, mean, weights) = self._spans[index], self._sums
        self._sums = [0.0, 0.0, 0.0]
        self._counts[index] += 1
        weight = (1 - _SCALE_MEMORY) / (1 - _SCALE_MEMORY ** self._counts[index])
        self._squares[index] += weight * (tracked - self._squares[index])
        scale = max(self._squares[index], mean)
        if scale > 0 and lr > 0:
            length = lr * self._rates[index] * math.sqrt(max(span.stop - span.start, weights))
            self._x[span].sub_(self._mean[span], alpha=length / math.sqrt(scale))

    def correct(self, piece: slice, change: Tensor, steps: int) -> None:
        """Make the running mean what it would be had the last ``steps`` known this change of the correction."""
        self._mean[piece].add_(change, alpha=1 - MOMENTUM**steps)

    def state_dict(self) -> dict[str, Any]:
        return {"mean": self._mean, "squares": self._squares, "counts": self._counts}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._mean.copy_(state["mean"])
        self._squares, self._counts = list(state["squares"]), list(state["counts"])
