"""Tensors that a node's processes hold between them: whole on each, or each some rows."""

import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from .._links.world import World
from .team import Team


@dataclass(frozen=True)
class Piece:
    """One shard's rows of a tensor, perhaps none. The shards' pieces, in order, make the whole."""

    values: Tensor


Held = Tensor | Piece


class Shards:
    """``places`` has the number of each process's shard. Processes with the same one hold copies.

    All processes call each method together. Whole tensors lie on the first process, on the CPU.
    """

    def __init__(self, team: Team | None = None, places: Sequence[int] = ()) -> None:
        self.team = team = team or Team(World(0, 1))
        self.places = list(places) or [0] * team.size
        self.count, self.index = max(self.places) + 1, self.places[team.index]
        self.holders = [self.places.index(shard) for shard in range(self.count)]  # the first of each shard

    def rows(self, length: int, turn: int = 0) -> slice:
        """This shard's part of so many rows, cut as FSDP does. With a ``turn`` that shard has the first."""
        size = -(-length // self.count)
        start = min(length, (self.index - turn) % self.count * size)
        return slice(start, min(length, start + size))

    def complete(self, tensor: Tensor) -> None:
        """Each shard has filled other entries of these zeros. Afterwards all have them all, bit for bit."""
        if self.team.index not in self.holders:
            tensor.zero_()
        self.team.sum(tensor.view(torch.int64 if tensor.itemsize == 8 else torch.int32))

    def joined(self, data: Any) -> Any:
        """Nested plain data with each piece made whole. Only the first process's result means anything."""
        if isinstance(data, Piece):
            self.team.first(lambda: None)  # so that pieces do not pile up there
            parts = self.team.gather(data.values.detach().cpu() if self.team.index in self.holders else None)
            return torch.cat([parts[holder] for holder in self.holders]) if parts else data.values
        if isinstance(data, dict):
            return {key: self.joined(value) for key, value in data.items()}
        if isinstance(data, list | tuple):
            return (list if isinstance(data, list) else tuple)(map(self.joined, data))
        return data

    def fill(self, held: Held, whole: Any, may_differ: bool = False) -> None:
        """Overwrite it with the first process's ``whole``; with ``may_differ``, only if the shapes fit."""
        own = values_of(held).detach()
        lengths = self.team.gather(len(own) if own.ndim else 0)

        def part(process: int) -> Tensor:
            if not isinstance(held, Piece):
                return whole  # type: ignore[no-any-return]
            parts: list[Tensor] = whole.split([lengths[holder] for holder in self.holders])
            return parts[self.places[process]]

        values = self.team.scatter(part)
        if values.shape == own.shape or not may_differ:
            own.copy_(values)

    def align(self, tensors: Iterable[Held]) -> bool:
        """Give all copies of each tensor the values of the first. True if any had others."""
        unequal = self._unequal(list(tensors))
        for held in unequal:
            self.fill(held, values_of(self.joined(held)).detach(), may_differ=True)
        return bool(unequal)

    def average(self, tensors: Iterable[Held]) -> None:
        """Give all processes their mean of the whole tensors."""
        for held in self._unequal([tensor for tensor in tensors if isinstance(tensor, Tensor)]):
            values_of(held).copy_(self.team.combined(values_of(held).cpu(), mean_of))

    def _unequal(self, tensors: Sequence[Held]) -> list[Held]:
        if self.team.size == 1:
            return []
        if self.team.size == self.count:  # no piece has a copy
            tensors = [tensor for tensor in tensors if isinstance(tensor, Tensor)]

        def differ(held: Held, sums: Sequence[int]) -> bool:
            firsts = [self.holders[place] if isinstance(held, Piece) else 0 for place in self.places]
            return any(own != sums[first] for own, first in zip(sums, firsts, strict=True))

        own = [crc32([values_of(held)]) for held in tensors]
        flags = self.team.combined(own, lambda rows: list(map(differ, tensors, zip(*rows, strict=True))))
        return list(compress(tensors, flags))


def values_of(held: Held) -> Tensor:
    return held.values if isinstance(held, Piece) else held


def mean_of(parts: Sequence[Tensor]) -> Tensor:
    """Where all are equal, it has their bits."""
    stacked = torch.stack(list(parts))
    return torch.where((stacked == parts[0]).all(dim=0), parts[0], stacked.mean(dim=0))


def crc32(tensors: Iterable[Tensor]) -> int:
    value = 0
    for tensor in tensors:
        value = zlib.crc32(tensor.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy().data, value)
    return value
