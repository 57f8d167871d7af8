"""How each tensor travels: its shape as a matrix, its rank and the codec, chosen to fit a budget."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._compression.codecs import EXACT, Cast, Codec, Quantised
from ..._compression.low_rank import choose_ranks
from ..minibatch import Slot
from .settings import SharedSettings

LONG_SIDE = 1024
LARGE = 500_000  # parameters, above which the default trades some progress for a cheaper step
CODECS: dict[str, Codec] = {
    "exact": EXACT,
    "bf16": Cast(torch.bfloat16),
    "int8": Quantised(8, block=64, scale_dtype=torch.bfloat16),
    "int4": Quantised(4, block=64, scale_dtype=torch.bfloat16),
}


class Plan(NamedTuple):
    codec: str
    ranks: list[int | None]  # for each slot; None if it is sent as a vector
    long_side: int  # a longer side of a matrix has small blocks of curvature


def make_plan(x: Tensor, slots: Sequence[Slot], settings: SharedSettings) -> Plan:
    size = sum(slot.size for slot in slots)
    budget = message_budget(size, settings)
    long_side = LONG_SIDE * (8 if settings.like_adamw else 1)
    fitting = [name for name in ("exact", "int8") if _dense_size(x, slots, CODECS[name]) <= budget]
    if settings.local_optimizer is not None:
        # Adam and its like divide coordinate by coordinate, so they need each one, and more than 4 bits.
        return Plan(settings.compression or [*fitting, "int8"][0], [None] * len(slots), long_side)
    shapes = [matrix_shape(slot) for slot in slots]
    vectors = [slot for slot, shape in zip(slots, shapes, strict=True) if shape is None]
    matrices = [shape for shape in shapes if shape is not None]
    int4 = CODECS["int4"]
    block_bytes = int4.size(x.new_empty(int4.block))
    blocks = (budget - _dense_size(x, vectors, int4)) / block_bytes - len(matrices) / 2
    ranks = iter(choose_ranks(matrices, blocks * int4.block, highest_rank(size, settings)))
    codec = settings.compression or [*fitting, "int4"][0]
    return Plan(codec, [None if shape is None else next(ranks) for shape in shapes], long_side)


def message_budget(parameters: int, settings: SharedSettings) -> float:
    """The bytes for one message.

    A sum over a tree sends 2 (n - 1) messages, and ring all-reduce as many float32 copies of the model. So
    this is 1/44 of all-reduce at 50,000 parameters and 1/204 from a million on. Smaller models get what fits
    into a few packets anyway. Fine-tuning, with ``adamw_lr``, has few steps to make up for a low rank.
    """
    generous = parameters / 11
    if not settings.like_adamw:
        generous = min(generous, max(parameters, 1e6) / 51)
    return max(generous, 4500) * math.sqrt(settings.max_local_steps)


def highest_rank(parameters: int, settings: SharedSettings) -> int:
    """Each unit of rank costs 6 operations a parameter and exchange, as a row of the batch does in a step."""
    if settings.like_adamw:
        return 64
    return 16 if parameters > LARGE and settings.max_local_steps == 1 else 32


def matrix_shape(slot: Slot) -> tuple[int, int] | None:
    """The rows and columns of a parameter in the order of its memory, or None for a vector.

    The first dimension makes the rows, unless another cut gives far shorter factors, as for stacked experts.
    """
    sizes = [size for _, size in sorted(zip(slot.strides, slot.shape, strict=True), reverse=True) if size > 1]
    cuts = [(math.prod(sizes[:cut]), math.prod(sizes[cut:])) for cut in range(1, len(sizes))]
    return min(cuts, key=lambda cut: sum(cut) * (1 if cut is cuts[0] else 4), default=None)


def padded(length: int, codec: Codec) -> int:
    """A tensor's room in a message: whole blocks, so that no scale serves two tensors."""
    return length + -length % codec.block


def _dense_size(x: Tensor, slots: Sequence[Slot], codec: Codec) -> int:
    length = sum(padded(slot.size, codec) for slot in slots)
    return codec.size(torch.empty(length, dtype=x.dtype, device="meta"))
