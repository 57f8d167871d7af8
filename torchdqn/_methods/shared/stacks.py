"""Matrices of one shape, worked on together. So a step's operations do not grow with a model's depth."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..minibatch import Slot
from .plan import Plan, matrix_shape

CPU_TILE = 1 << 20  # values that stay in the processor's cache

Mask = NDArray[np.bool_]


class Tile(NamedTuple):
    """Some of a stack's matrices, or some rows of one."""

    members: slice
    rows: slice
    weights: list[Tensor]
    scratch: Tensor  # members x rows x columns
    scratch_parts: Sequence[Tensor]

    def of(self, stack: Tensor) -> Tensor:
        return stack[self.members, self.rows]


class Stack:
    """On the CPU it is visited in tiles, so that several operations share one trip to memory.

    Elsewhere launching an operation costs more than the trip, so it is one tile.
    """

    def __init__(
        self, x: Tensor, slots: Sequence[Slot], indices: list[int], rank: int, cache: Tensor
    ) -> None:
        shape = matrix_shape(slots[indices[0]])
        assert shape is not None
        self.indices, self.shape, self.rank = indices, shape, rank
        self._weights = [x[slots[index].span].view(shape) for index in indices]
        self._cache = cache

    def new_zeros(self, *shape: int) -> Tensor:
        """A tensor of this shape for each matrix."""
        return self._cache.new_zeros(len(self.indices), *shape)

    def columns(self, *values: Any) -> Sequence[Tensor]:
        """Arrays with a number for each matrix, each as matrices x 1 x 1 on the device."""
        table = torch.from_numpy(np.array(values, np.float64)[..., None, None])
        return table.to(self._cache.dtype).to(self._cache.device, non_blocking=True).unbind()

    def tiles(self, wanted: Mask) -> Iterator[Tile]:
        """Those that hold any of the ``wanted`` matrices."""
        flags = wanted.tolist()
        if len(self._cache):
            yield from (tile for tile in self._cached_tiles if any(flags[tile.members]))
        elif any(flags):  # the scratch memory goes back to the device between two steps
            scratch = self._cache.new_empty(len(self.indices), *self.shape)
            yield Tile(slice(None), slice(None), self._weights, scratch, scratch.unbind())

    @cached_property
    def _cached_tiles(self) -> list[Tile]:
        rows, columns = self.shape
        height = -(-rows // -(-rows * columns // CPU_TILE))
        count, tiles = max(1, CPU_TILE // (rows * columns)), []
        for members in (slice(first, first + count) for first in range(0, len(self.indices), count)):
            for span in (slice(top, top + height) for top in range(0, rows, height)):
                weights = [matrix[span] for matrix in self._weights[members]]
                shape = len(weights), *weights[0].shape
                scratch = self._cache[: math.prod(shape)].view(shape)
                tiles.append(Tile(members, span, weights, scratch, scratch.unbind()))
        return tiles


def make_stacks(x: Tensor, slots: Sequence[Slot], plan: Plan) -> list[Stack]:
    """A stack for each shape and rank of the matrices that are sent as factors."""
    alike: dict[tuple[tuple[int, int], int], list[int]] = {}
    for index, (slot, rank) in enumerate(zip(slots, plan.ranks, strict=True)):
        if rank is not None and (shape := matrix_shape(slot)):
            alike.setdefault((shape, rank), []).append(index)
    widest = max((columns for (_, columns), _ in alike), default=0)
    cache = x.new_empty(min(len(x), CPU_TILE + widest) if is_tiled(x) else 0)
    return [Stack(x, slots, indices, rank, cache) for (_, rank), indices in alike.items()]


def is_tiled(x: Tensor) -> bool:
    return x.device.type == "cpu"
