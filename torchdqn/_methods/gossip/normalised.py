"""The default minibatch step: a running mean of the tracked gradient, scaled row by row.

A row w is the f weights of one unit, or a whole vector such as a bias (then f = 1). With v its tracked
gradient, and running means m of v and s of mean(v^2):

    w -= lr / sqrt(1 + t/T) * min(1/4, 40/f) * max(1, rms of the weights) * m / max(sqrt(s), rms(m))

The rule is a heuristic. Dividing by sqrt(s) makes it independent of the loss's scale, as in Adam, but needs
no second vector and suffers less from skewed data. The 1/f keeps a unit's output from changing faster in a
wide layer than in a narrow one, the weights' rms lets weights that must become large get there, and rms(m)
bounds the step after a spike. Steps of a fixed length would never settle, so they shrink with t. As in
Kesten's rule, t counts steps as far as they are noise: each adds max(0, 1 - |m|^2 / |v|^2). Fewer nodes
average away less noise, so their steps shrink sooner: T = 500 min(1, n/8)^1.5 for n nodes.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..vectors import dot, norm

_MOMENTUM = 0.9
_DECAY_STEPS, _ENOUGH_NODES = 500, 8
_SIZE_INTERVAL = 8  # steps between measurements of the weights' rms
_SCALE_MEMORY = 0.999
_SCALE_FLOOR = 0.01  # of the mean s nearby, so that a nearly dead unit is not blown up to full speed


class NormalisedStep:
    def __init__(self, x: Tensor, nodes: int) -> None:
        self._x = x
        self._decay_steps = _DECAY_STEPS * min(1, nodes / _ENOUGH_NODES) ** 1.5
        self._mean = torch.zeros_like(x)
        # By the start of each piece:
        self._scales: dict[int, Tensor] = {}
        self._counts: dict[int, int] = {}
        self._sizes: dict[int, float] = {}
        self._clocks: dict[int, float] = {}

    def move(self, piece: slice, tracked: Tensor, shape: Sequence[int], lr: float) -> float:
        """Step one piece, of whole rows or of part of one row, of a parameter of this ``shape``.

        Returns the step's squared length.
        """
        inputs = math.prod(shape[1:])
        width = min(inputs, len(tracked)) if inputs > 1 else len(tracked)
        mean = self._mean[piece].lerp_(tracked, 1 - _MOMENTUM).view(-1, width)
        squares = _row_norms(tracked.view(-1, width)).square_()
        count = self._counts[piece.start] = self._counts.get(piece.start, 0) + 1
        scales = self._scales.setdefault(piece.start, squares)
        scales.lerp_(squares, (1 - _SCALE_MEMORY) / (1 - _SCALE_MEMORY**count))
        lengths = _row_norms(mean)
        signal, total = float(lengths.square().sum()), float(squares.sum())
        noise = 1 - signal / total if signal < total else 0.0
        clock = self._clocks[piece.start] = self._clocks.get(piece.start, 0.0) + noise
        divisors = scales.add(scales.mean(), alpha=_SCALE_FLOOR).sqrt_().clamp_(min=lengths)
        factors = divisors.clamp_(min=math.sqrt(torch.finfo(mean.dtype).tiny)).reciprocal_()
        weights = self._x[piece]
        if count % _SIZE_INTERVAL == 1:
            self._sizes[piece.start] = math.sqrt(max(1.0, dot(weights, weights) / len(weights)))
        rate = lr * min(0.25, 40 / inputs) * math.sqrt(width / (1 + clock / self._decay_steps))
        rate *= self._sizes[piece.start]
        weights.view(-1, width).addcmul_(mean, factors, value=-rate)
        return (rate * norm(lengths.mul_(factors).view(-1))) ** 2

    def state_dict(self) -> dict[str, Any]:
        return {
            "mean": self._mean,
            "scales": self._scales,
            "counts": self._counts,
            "sizes": self._sizes,
            "clocks": self._clocks,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._mean.copy_(state["mean"])
        self._scales = {start: scales.to(self._x, copy=True) for start, scales in state["scales"].items()}
        self._counts, self._sizes, self._clocks = (
            dict(state[name]) for name in ("counts", "sizes", "clocks")
        )


def _row_norms(matrix: Tensor) -> Tensor:
    norms: Tensor = torch.linalg.vector_norm(matrix, dim=1, keepdim=True)
    return norms
