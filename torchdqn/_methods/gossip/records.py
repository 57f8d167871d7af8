"""Flat vectors in a saved state, where each is a list with a tensor for each parameter."""

from collections.abc import Sequence

from torch import Tensor

from ..minibatch import Slot

Origins = Sequence[int | None]  # for each slot, its place in the state, or None if it is new


def split(vector: Tensor, slots: Sequence[Slot]) -> list[Tensor]:
    return [slot.view(vector) for slot in slots]


def fill(vector: Tensor, slots: Sequence[Slot], saved: Sequence[Tensor], origins: Origins) -> Tensor:
    """Write the saved tensors into the vector, and return it. The parts of new slots stay as they are."""
    for slot, origin in zip(slots, origins, strict=True):
        if origin is not None:
            slot.view(vector).copy_(saved[origin])
    return vector
