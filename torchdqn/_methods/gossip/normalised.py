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
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..minibatch import Context, Options
from .batches import Batch, blocks_of
from .records import Origins, fill, split
from .tracker import Tracked

_MOMENTUM = 0.9
_DECAY_STEPS, _ENOUGH_NODES = 500, 8
_SIZE_INTERVAL = 8  # steps between measurements of the weights' rms
_SCALE_MEMORY = 0.999
_SCALE_FLOOR = 0.01  # of the mean s nearby, so that a nearly dead unit is not blown up to full speed


class _Places(NamedTuple):
    """Where a batch lies in the arrays for all blocks, and in that for all rows."""

    blocks: NDArray[np.intp]
    rows: NDArray[np.intp]
    heights: NDArray[np.intp]  # the rows of each block
    starts: NDArray[np.intp]  # each block's first row within the batch


class NormalisedStep:
    """The device measures and moves the rows. The few numbers for each row and block are on the CPU."""

    def __init__(self, context: Context) -> None:
        self._x, self._slots = context.x, context.slots
        nodes = len(context.network.membership.matrix)
        self._decay_steps = _DECAY_STEPS * min(1, nodes / _ENOUGH_NODES) ** 1.5
        self._mean = torch.zeros_like(self._x)
        self._blocks = blocks_of(self._slots)
        self._first_rows = np.cumsum([0, *(block.size // block.width for block in self._blocks)])
        self._gains = np.array(
            [min(0.25, 40 / math.prod(self._slots[b.slot].shape[1:])) for b in self._blocks]
        )
        # s of each row, times its length
        self._scales = np.zeros(self._first_rows[-1], f"float{8 * self._x.itemsize}")
        self._counts = np.zeros(len(self._blocks), int)
        self._sizes = np.ones(len(self._blocks))  # max(1, rms of the weights)
        self._clocks = np.zeros(len(self._blocks))  # t
        self._places: WeakKeyDictionary[Batch, _Places] = WeakKeyDictionary()

    def step(self, tracked: Tracked, options: Options) -> float:
        """Move the weights. Returns the length of the step."""
        with np.errstate(all="ignore"):  # the caller looks for inf and NaN in the length
            return math.sqrt(sum(self._move(b, v, float(options[b.group]["lr"])) for b, v in tracked))

    def state_dict(self) -> dict[str, Any]:
        blocks: list[dict[int, Any]] = [{} for _ in self._slots]  # by their offset in the slot
        for number, (index, span, _) in enumerate(self._blocks):
            if self._counts[number]:
                blocks[index][span.start - self._slots[index].span.start] = {
                    "scales": self._scales_of(number),
                    "count": int(self._counts[number]),
                    "size": float(self._sizes[number]),
                    "clock": float(self._clocks[number]),
                }
        return {"mean": split(self._mean, self._slots), "blocks": blocks}

    def load_state_dict(self, state: dict[str, Any], origins: Origins) -> None:
        """Into a new solver. The blocks that the state lacks stay fresh."""
        fill(self._mean, self._slots, state["mean"], origins)
        for number, (index, span, _) in enumerate(self._blocks):
            blocks = {} if (origin := origins[index]) is None else state["blocks"][origin]
            if saved := blocks.get(span.start - self._slots[index].span.start):
                self._scales_of(number).copy_(saved["scales"])
                self._counts[number], self._sizes[number] = saved["count"], saved["size"]
                self._clocks[number] = saved["clock"]

    def _move(self, batch: Batch, tracked: Tensor, lr: float) -> float:
        """Returns the squared length of this batch's step."""
        places = self._places.get(batch) or self._place(batch)
        blocks, _, heights, starts = places
        mean, weights = batch.read(self._mean).lerp_(tracked, 1 - _MOMENTUM), batch.read(self._x)
        batch.write(self._mean, mean)
        counts = self._counts[blocks] = self._counts[blocks] + 1
        is_due = counts % _SIZE_INTERVAL == 1
        vectors = [mean, tracked, weights] if is_due.any() else [mean, tracked]
        norms = [torch.linalg.vector_norm(vector.view(-1, batch.width), dim=1) for vector in vectors]
        squares = np.square(torch.stack(norms).cpu().numpy(), dtype=float)  # of m, v and w in each row

        signal, total, *measured = np.add.reduceat(squares, starts, axis=1)
        clocks = self._clocks[blocks] = self._clocks[blocks] + np.where(signal < total, 1 - signal / total, 0)
        if measured:
            self._sizes[blocks[is_due]] = np.sqrt(np.fmax(1, measured[0] / heights / batch.width))[is_due]
        rates = lr * self._gains[blocks] * np.sqrt(batch.width / (1 + clocks / self._decay_steps))
        rates *= self._sizes[blocks]
        factors = rates.repeat(heights) / self._divisors(places, counts, squares)

        column = torch.from_numpy(factors.astype(self._scales.dtype)[:, None]).to(self._x.device)
        weights.view(-1, batch.width).addcmul_(mean.view(-1, batch.width), column, value=-1)
        batch.write(self._x, weights)
        return float(np.sum(factors**2 * squares[0]))

    def _divisors(self, places: _Places, counts: NDArray[Any], squares: NDArray[Any]) -> NDArray[Any]:
        """Update s, and return max(sqrt(s), rms(m)) of each row, times the root of its length."""
        _, rows, heights, starts = places
        scales = self._scales[rows].astype(float)
        scales += ((1 - _SCALE_MEMORY) / (1 - _SCALE_MEMORY**counts)).repeat(heights) * (squares[1] - scales)
        self._scales[rows] = scales
        scales += (_SCALE_FLOOR * np.add.reduceat(scales, starts) / heights).repeat(heights)
        floors = np.maximum(squares[0], np.finfo(self._scales.dtype).tiny)
        divisors: NDArray[Any] = np.sqrt(np.maximum(scales, floors))
        return divisors

    def _place(self, batch: Batch) -> _Places:
        blocks = np.array(batch.numbers)
        heights = self._first_rows[blocks + 1] - self._first_rows[blocks]
        starts = heights.cumsum() - heights
        rows = np.arange(heights.sum()) + (self._first_rows[blocks] - starts).repeat(heights)
        return self._places.setdefault(batch, _Places(blocks, rows, heights, starts))

    def _scales_of(self, block: int) -> Tensor:
        return torch.from_numpy(self._scales[self._first_rows[block] : self._first_rows[block + 1], None])
