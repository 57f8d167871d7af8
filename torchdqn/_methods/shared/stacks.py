"""Matrices of one shape, worked on together. So a step's operations do not grow with a model's depth."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..._group.shards import Held
from ..minibatch import Context
from ..pieces import is_sharded
from .plan import Plan, matrix_shape

CPU_TILE = 1 << 20  # values that stay in the processor's cache
ALIGNMENT = 16  # values. How a matrix product rounds can depend on its operands' addresses, modulo this.

Mask = NDArray[np.bool_]


class Block(NamedTuple):
    """Some of a stack's matrices, and some rows of each."""

    members: slice
    rows: slice

    @property
    def shape(self) -> tuple[int, int]:
        return self.members.stop - self.members.start, self.rows.stop - self.rows.start

    def within(self, outer: "Block") -> "Block":
        return Block(*(slice(a.start - b.start, a.stop - b.start) for a, b in zip(self, outer, strict=True)))

    def overlap(self, other: "Block") -> "Block | None":
        ends = [(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(self, other, strict=True)]
        return Block(*(slice(*pair) for pair in ends)) if all(start < stop for start, stop in ends) else None


class Tile(NamedTuple):
    """A block that this process holds."""

    members: slice
    rows: slice
    weights: list[Tensor]
    scratch: Tensor  # members x rows x columns
    scratch_parts: Sequence[Tensor]
    run: int  # its place in the result of ``new_matrices``
    place: Block
    outer: Block  # the tile of a node with whole matrices, of which this is a part

    def of(self, stack: Tensor) -> Tensor:
        return stack[self.members, self.rows]

    def own(self, matrices: Sequence[Tensor]) -> Tensor:
        return matrices[self.run][self.place]


class Stack:
    """On the CPU it is visited in tiles, so that several operations share one trip to memory.

    Elsewhere launching an operation costs more than the trip, so it is one tile. A sharded node splits its
    residuals and momenta by rows, and its curvature by matrices.
    """

    def __init__(self, context: Context, indices: list[int], rank: int, cache: Tensor, turn: int) -> None:
        self._slots = slots = [context.slots[index] for index in indices]
        shape = matrix_shape(slots[0])
        assert shape is not None
        self.indices, self.shape, self.rank = indices, shape, rank
        self.shards = context.shards if is_sharded(context.slots) else None
        self._cache, self._turn = cache, turn
        self._starts = np.cumsum([0, *(slot.size for slot in context.slots)])[indices]  # in a whole vector
        spans = [slice(slot.piece.start // shape[1], slot.piece.stop // shape[1]) for slot in slots]
        self._weights = [context.x[slot.span].view(-1, shape[1]) for slot in slots]
        self._runs: list[Block] = []  # of matrices of which this process holds the same rows
        for rows, alike in itertools.groupby(range(len(slots)), spans.__getitem__):
            members = list(alike)
            self._runs.append(Block(slice(members[0], members[-1] + 1), rows))

    def kept(self, *lengths: int) -> slice:
        """This shard's share of the matrices. Rows of these ``lengths`` stay aligned as in the whole."""
        count, unit = len(self.indices), ALIGNMENT // math.gcd(ALIGNMENT, *lengths)
        own = slice(0, count) if self.shards is None else self.shards.rows(-(-count // unit), self._turn)
        return slice(min(count, own.start * unit), min(count, own.stop * unit))

    def new_zeros(self, *shape: int) -> Tensor:
        """A tensor of this shape for each matrix."""
        return self._cache.new_zeros(len(self.indices), *shape)

    def new_matrices(self) -> list[Tensor]:
        """Zeros for this process's rows of all matrices."""
        return [self._cache.new_zeros(*run.shape, self.shape[1]) for run in self._runs]

    def each(self, matrices: Sequence[Tensor]) -> list[Held]:
        """Views of the result of ``new_matrices``, one for each slot."""
        views = (matrix for run in matrices for matrix in run)
        return [slot.held(view) for slot, view in zip(self._slots, views, strict=True)]

    def columns(self, *values: Any) -> Sequence[Tensor]:
        """Arrays with a number for each matrix, each as matrices x 1 x 1 on the device."""
        table = torch.from_numpy(np.array(values, np.float64)[..., None, None])
        return table.to(self._cache.dtype).to(self._cache.device, non_blocking=True).unbind()

    def tiles(self, wanted: Mask) -> Iterator[Tile]:
        """Those that hold any of the ``wanted`` matrices."""
        flags = wanted.tolist()
        if self._cache.numel():
            yield from (tile for tile in self._cached_tiles if any(flags[tile.outer.members]))
        else:  # the scratch memory goes back to the device between two steps
            for number, run in enumerate(self._runs):
                if any(flags[run.members]) and all(run.shape):
                    yield self._tile(number, run, run, self._cache.new_empty(*run.shape, self.shape[1]))

    def moved(self, wanted: Mask, momentum: Sequence[Tensor] | None) -> Iterator[tuple[Tile, Tensor]]:
        """The tiles whose weights are to change, each with its part of the ``momentum`` if that is given.

        A CPU rounds an entry by its place in the tile. So there a shard's rows move within a whole tile, and
        get the very bits that a node with whole matrices has.
        """
        for tile in self.tiles(wanted):
            past = tile.scratch if momentum is None else tile.own(momentum)
            if (block := Block(tile.members, tile.rows)) == tile.outer:
                yield tile, past
                continue
            start = int(self._starts[tile.outer.members.start]) + tile.outer.rows.start * self.shape[1]
            scratch, staged = self._cached(tile.outer), self._cached(tile.outer, 1)
            weights = self._cached(tile.outer, 2, start % ALIGNMENT)
            inner = block.within(tile.outer)
            own, copies = list(tile.weights), list(weights[inner])
            if momentum is not None:
                own, copies = [*own, past], [*copies, staged[inner]]
            torch._foreach_copy_(copies, own)
            yield Tile(*tile.outer, list(weights), scratch, scratch.unbind(), 0, inner, tile.outer), staged
            torch._foreach_copy_(own, copies)

    @cached_property
    def _cached_tiles(self) -> list[Tile]:
        rows, columns = self.shape
        height = -(-rows // -(-rows * columns // CPU_TILE))
        count, size = max(1, CPU_TILE // (rows * columns)), len(self.indices)
        outers = [
            Block(slice(first, min(size, first + count)), slice(top, min(rows, top + height)))
            for first in range(0, size, count)
            for top in range(0, rows, height)
        ]
        return [
            self._tile(number, block, outer, self._cached(block))
            for outer in outers
            for number, run in enumerate(self._runs)
            if (block := outer.overlap(run))
        ]

    def _cached(self, block: Block, buffer: int = 0, offset: int = 0) -> Tensor:
        shape = *block.shape, self.shape[1]
        return self._cache[buffer, offset : offset + math.prod(shape)].view(shape)

    def _tile(self, run: int, block: Block, outer: Block, scratch: Tensor) -> Tile:
        place, weights = block.within(self._runs[run]), self._weights[block.members]
        if block.rows != self._runs[run].rows:
            weights = [matrix[place.rows] for matrix in weights]
        return Tile(*block, weights, scratch, scratch.unbind(), run, place, outer)


def make_stacks(context: Context, plan: Plan) -> list[Stack]:
    """A stack for each shape and rank of the matrices that are sent as factors."""
    x, slots = context.x, context.slots
    alike: dict[tuple[tuple[int, int], int], list[int]] = {}
    for index, (slot, rank) in enumerate(zip(slots, plan.ranks, strict=True)):
        if rank is not None and (shape := matrix_shape(slot)):
            alike.setdefault((shape, rank), []).append(index)
    widest = max((columns for (_, columns), _ in alike), default=0)
    length = min(sum(slot.size for slot in slots), CPU_TILE + widest) + ALIGNMENT if is_tiled(x) else 0
    cache = x.new_zeros(3 if is_sharded(slots) else 1, length + -length % ALIGNMENT)
    return [Stack(context, own, rank, cache, turn) for turn, ((_, rank), own) in enumerate(alike.items())]


def is_tiled(x: Tensor) -> bool:
    return x.device.type == "cpu"
