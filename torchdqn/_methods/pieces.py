"""The flat vector of a process that may hold only some rows of each parameter."""

import functools
import zlib
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._group.shards import Held, Shards
from .minibatch import Slot
from .vectors import DEVICE_PIECES

_WIDTH = 4099  # a prime, so that no layer's rows line up with the checksum's
_CPU_ROWS = 127  # of the checksum's table, which stay in the processor's cache


def is_sharded(slots: Sequence[Slot]) -> bool:
    return any(slot.rows is not None for slot in slots)


def parts_of(x: Tensor, slots: Sequence[Slot]) -> list[Held]:
    return [slot.held(x[slot.span]) for slot in slots]


def whole_vector(x: Tensor, slots: Sequence[Slot], shards: Shards) -> Tensor:
    """On the first process, the vector as a node of one process has it."""
    if not is_sharded(slots):
        return x
    return torch.cat([part.cpu() for part in shards.joined(parts_of(x, slots))])


def fill_vector(x: Tensor, slots: Sequence[Slot], shards: Shards, whole: Tensor | None) -> None:
    """Overwrite each process's vector from the first one's ``whole_vector``."""
    if not is_sharded(slots):
        shards.fill(x, whole)
        return
    parts = [None] * len(slots) if whole is None else whole.split([slot.size for slot in slots])
    for held, part in zip(parts_of(x, slots), parts, strict=True):
        shards.fill(held, part)


class Sample:
    """Some entries of each slot, by their places in the whole parameter. All processes get the same bits."""

    def __init__(
        self, x: Tensor, slots: Sequence[Slot], shards: Shards, places: Sequence[NDArray[np.int64]]
    ) -> None:
        self.starts = np.cumsum([0, *map(len, places)])
        self._x, self._shards = x, shards if is_sharded(slots) else None
        found, sources = [], []
        for slot, own, start in zip(slots, places, self.starts, strict=False):
            piece = slot.piece if self._shards is None or slot.rows or not shards.index else slice(0, 0)
            found.append(start + (inside := np.flatnonzero((own >= piece.start) & (own < piece.stop))))
            sources.append(own[inside] - piece.start + slot.span.start)
        self._found, self._sources = (
            torch.from_numpy(np.concatenate([np.zeros(0, np.int64), *parts])).to(x.device)
            for parts in (found, sources)
        )

    def read(self) -> NDArray[np.floating]:
        values = self._x[self._sources]
        if self._shards is not None:
            values = values.new_zeros(self.starts[-1]).index_copy_(0, self._found, values)
            self._shards.complete(values)
        return values.cpu().numpy()


def checksum(x: Tensor) -> int:
    """A hash of the sums of the rows and of the columns, with the bits laid out as a table of integers.

    Integers add up alike on every device. A change shows unless it cancels in each row and in each column.
    """
    data = x.view(torch.uint8)
    whole = len(data) - len(data) % (8 * _WIDTH)
    table = data[:whole].view(torch.int64).view(-1, _WIDTH)
    last = torch.nn.functional.pad(data[whole:], (0, whole + 8 * _WIDTH - len(data))).view(torch.int64)
    tiles = [*(table.split(_CPU_ROWS) if x.is_cpu else [table]), last[None]]
    columns, rows = zip(*[(tile.sum(dim=0), tile.sum(dim=1)) for tile in tiles], strict=True)
    return _hash(torch.cat([functools.reduce(torch.add, columns), *rows]))


def node_checksum(x: Tensor, slots: Sequence[Slot], shards: Shards) -> tuple[int, bool]:
    """The ``checksum`` of the whole vector, and whether the processes' copies of any part of it differ."""
    if not is_sharded(slots):
        return shards.team.combined(checksum(x), lambda values: (values[0], len(set(values)) > 1))

    def combine(sums: list[list[Tensor]]) -> tuple[int, bool]:
        first = [(sums[0][0], sums[shards.holders[place]][1]) for place in shards.places]
        alike = all(all(map(torch.equal, own, other)) for own, other in zip(sums, first, strict=True))
        return _hash(sum((sums[holder][1] for holder in shards.holders), sums[0][0])), not alike

    return shards.team.combined([_sums(x, slots, of_pieces).cpu() for of_pieces in (False, True)], combine)


def _sums(x: Tensor, slots: Sequence[Slot], of_pieces: bool) -> Tensor:
    """What this process's pieces, or its whole parameters, add to the sums in ``checksum``."""
    width = 8 * _WIDTH // x.itemsize
    zeros, height = x.new_zeros(width), sum(slot.size for slot in slots) // width + 1
    sums = torch.zeros(_WIDTH + height, dtype=torch.int64, device=x.device)
    most = _CPU_ROWS if x.is_cpu else len(x) // width // DEVICE_PIECES + 1
    parts: list[Tensor] = []
    rows: list[int] = []

    def add() -> None:
        table = torch.cat(parts).view(torch.int64).view(-1, _WIDTH)
        sums[:_WIDTH] += table.sum(dim=0)
        sums[_WIDTH:].index_add_(0, torch.tensor(rows, device="cpu").to(x.device), table.sum(dim=1))
        del parts[:], rows[:]

    for start, values in _runs(x, slots, of_pieces, most * width):
        stop = start + len(values)
        parts += zeros[: start % width], values, zeros[: -stop % width]
        rows += range(start // width, -(-stop // width))
        if len(rows) >= most:
            add()
    if rows:
        add()
    return sums


def _runs(x: Tensor, slots: Sequence[Slot], of_pieces: bool, longest: int) -> Iterator[tuple[int, Tensor]]:
    """Parts of ``x``, each with its start in the whole vector."""
    start = 0
    for slot in slots:
        if (slot.rows is not None) == of_pieces:
            for offset in range(0, slot.span.stop - slot.span.start, longest):
                yield start + slot.piece.start + offset, x[slot.span][offset : offset + longest]
        start += slot.size


def _hash(sums: Tensor) -> int:
    return zlib.crc32(sums.cpu().numpy().data)
