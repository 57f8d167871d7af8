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
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..minibatch import Context, Options
from ..vectors import PIECE
from .records import Origins, fill, split
from .tracker import Tracked

_MOMENTUM = 0.9
_DECAY_STEPS, _ENOUGH_NODES = 500, 8
_SIZE_INTERVAL = 8  # steps between measurements of the weights' rms
_SCALE_MEMORY = 0.999
_SCALE_FLOOR = 0.01  # of the mean s nearby, so that a nearly dead unit is not blown up to full speed


@dataclass
class _Block:
    """What the rule remembers of a piece of a parameter: some whole rows, or a part of one."""

    scales: Tensor  # s of each row, times its length
    count: int = 0
    size: float = 1.0  # max(1, rms of the weights)
    clock: float = 0.0  # t


class _Move(NamedTuple):
    """A block's step, all but its length, which needs ``sums`` read back from the device."""

    block: _Block
    weights: Tensor
    mean: Tensor
    factors: Tensor
    lr: float
    sums: tuple[Tensor, ...]  # of the squares of m, v, the direction, and the weights if they are measured


class NormalisedStep:
    def __init__(self, context: Context) -> None:
        self._x, self._slots = context.x, context.slots
        nodes = len(context.network.membership.matrix)
        self._decay_steps = _DECAY_STEPS * min(1, nodes / _ENOUGH_NODES) ** 1.5
        self._mean = torch.zeros_like(self._x)
        self._blocks: list[dict[int, _Block]] = [{} for _ in self._slots]  # by their offset in the slot
        # Blocks share a reading from the device. A CPU takes no more than its cache holds.
        self._batch = PIECE // 2 if self._x.is_cpu else math.inf

    def step(self, tracked: Tracked, options: Options) -> float:
        """Move the weights. Returns the length of the step."""
        moves: list[_Move] = []
        squared, waiting = 0.0, 0
        for index, pieces in tracked:
            lr = float(options[self._slots[index].group]["lr"])
            for piece, values in pieces:
                moves.append(self._plan(index, piece, values, lr))
                waiting += piece.stop - piece.start
                if waiting >= self._batch:
                    squared += self._carry_out(moves)
                    moves, waiting = [], 0
        return math.sqrt(squared + (self._carry_out(moves) if moves else 0.0))

    def state_dict(self) -> dict[str, Any]:
        blocks = [{offset: vars(block) for offset, block in slot.items()} for slot in self._blocks]
        return {"mean": split(self._mean, self._slots), "blocks": blocks}

    def load_state_dict(self, state: dict[str, Any], origins: Origins) -> None:
        fill(self._mean, self._slots, state["mean"], origins)
        self._blocks = [
            {
                offset: _Block(**{**block, "scales": block["scales"].to(self._x, copy=True)})
                for offset, block in ({} if origin is None else state["blocks"][origin]).items()
            }
            for origin in origins
        ]

    def _plan(self, index: int, piece: slice, tracked: Tensor, lr: float) -> _Move:
        slot, length = self._slots[index], piece.stop - piece.start
        inputs = math.prod(slot.shape[1:])
        width = min(inputs, length) if inputs > 1 else length
        mean = self._mean[piece].lerp_(tracked, 1 - _MOMENTUM).view(-1, width)
        squares = _row_norms(tracked.view(-1, width)).square_()
        block = self._blocks[index].setdefault(piece.start - slot.span.start, _Block(squares))
        block.count += 1
        scales = block.scales.lerp_(squares, (1 - _SCALE_MEMORY) / (1 - _SCALE_MEMORY**block.count))
        lengths = _row_norms(mean)
        sums: tuple[Tensor, ...] = (lengths.square().sum(), squares.sum())
        divisors = scales.add(scales.mean(), alpha=_SCALE_FLOOR).sqrt_().clamp_(min=lengths)
        factors = divisors.clamp_(min=math.sqrt(torch.finfo(mean.dtype).tiny)).reciprocal_()
        direction, weights = lengths.mul_(factors).view(-1), self._x[piece]
        sums += (torch.dot(direction, direction),)
        if block.count % _SIZE_INTERVAL == 1:
            sums += (torch.dot(weights, weights),)
        return _Move(block, weights.view(-1, width), mean, factors, lr * min(0.25, 40 / inputs), sums)

    def _carry_out(self, moves: list[_Move]) -> float:
        """Returns the squared length of these moves."""
        numbers = iter(torch.stack([number for move in moves for number in move.sums]).tolist())
        squared = 0.0
        for block, weights, mean, factors, lr, sums in moves:
            signal, total, direction, *measured = (next(numbers) for _ in sums)
            block.clock += 1 - signal / total if signal < total else 0.0
            if measured:
                block.size = math.sqrt(max(1.0, measured[0] / weights.numel()))
            rate = lr * math.sqrt(weights.shape[1] / (1 + block.clock / self._decay_steps)) * block.size
            weights.addcmul_(mean, factors, value=-rate)
            squared += (rate * math.sqrt(direction)) ** 2
        return squared


def _row_norms(matrix: Tensor) -> Tensor:
    norms: Tensor = torch.linalg.vector_norm(matrix, dim=1, keepdim=True)
    return norms
