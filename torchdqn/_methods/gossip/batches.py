"""The parameters cut into blocks of rows, and like blocks in batches that one operation handles together."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..minibatch import Slot
from ..vectors import piece_length, pieces


class Block(NamedTuple):
    """Some whole rows of a parameter, or a part of one. A vector such as a bias is one row."""

    slot: int
    span: slice  # in the flat vector
    width: int

    @property
    def size(self) -> int:
        return int(self.span.stop - self.span.start)


def blocks_of(slots: Sequence[Slot]) -> list[Block]:
    """They are the same on every device, since saved states hold numbers for each."""
    blocks = []
    for index, slot in enumerate(slots):
        inputs = math.prod(slot.shape[1:])
        for span in pieces(slot.span, inputs):
            size = span.stop - span.start
            blocks.append(Block(index, span, min(inputs, size) if inputs > 1 else size))
    return blocks


class Batch:
    """Blocks of one width and parameter group. It keeps views of the vectors that it is used on."""

    def __init__(self, blocks: Sequence[Block], numbers: list[int], slots: Sequence[Slot]) -> None:
        self.numbers = numbers  # places in ``blocks``
        first = blocks[numbers[0]]
        self.width, self.group = first.width, slots[first.slot].group
        self.spans: list[tuple[int, slice]] = []  # with their slots; neighbours in one slot are joined
        for slot, span, _ in (blocks[number] for number in numbers):
            joins = self.spans and self.spans[-1][0] == slot and self.spans[-1][1].stop == span.start
            self.spans.append((slot, slice(self.spans.pop()[1].start, span.stop) if joins else span))
        self._sizes = [span.stop - span.start for _, span in self.spans]
        self._views: dict[int, list[Tensor]] = {}

    def views(self, vector: Tensor) -> list[Tensor]:
        if id(vector) not in self._views:
            self._views[id(vector)] = [vector[span] for _, span in self.spans]
        return self._views[id(vector)]

    def read(self, vector: Tensor) -> Tensor:
        """The batch's values, as a view if possible. After changing them, ``write`` them."""
        return joined(self.views(vector))

    def write(self, vector: Tensor, values: Tensor) -> None:
        if (views := self.views(vector))[0] is not values:
            torch._foreach_copy_(views, values.split(self._sizes))

    def add(self, vector: Tensor, values: Tensor) -> None:
        torch._foreach_add_(self.views(vector), values.split(self._sizes))


def joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def batches_of(
    blocks: Sequence[Block], slots: Sequence[Slot], kinds: Mapping[int, Hashable], x: Tensor
) -> list[Batch]:
    """Batches of the slots in ``kinds``, each of one kind. A CPU joins only what is cheap to copy."""
    limit = piece_length(x) // 4 if x.is_cpu else piece_length(x)
    members: list[list[int]] = []
    filling: dict[Hashable, tuple[list[int], int]] = {}
    for number, block in enumerate(blocks):
        if block.slot in kinds:
            key = block.width, slots[block.slot].group, kinds[block.slot]
            numbers, size = filling.get(key, ([], limit))
            if size + block.size > limit:
                members.append(numbers := [])
                size = 0
            numbers.append(number)
            filling[key] = numbers, size + block.size
    return [Batch(blocks, numbers, slots) for numbers in members]
