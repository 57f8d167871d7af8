"""Error feedback: what a node has not sent yet stays with it, and is sent later.

Only ``absorb`` changes a residual, so a step can be given up at any time before it.
"""

import math
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..._compression.low_rank import Mean, Projection
from ..._group.shards import Held
from ..minibatch import Context
from ..pieces import is_sharded
from .gradients import Gradient
from .message import Layout
from .plan import CODECS, Plan
from .stacks import Mask, Stack, Tile, make_stacks

Origins = Sequence[int | None]


class Means(NamedTuple):
    """The network's mean gradient. What was not sent is zero."""

    vectors: dict[int, Tensor]  # by slot
    matrices: list[Mean]  # by stack


class Residuals:
    """Those of all slots. A message holds the vectors as they are, and then a factor for each stack.

    A node's residual is its processes' rows of it, or the mean of their own where each has the whole slot.
    """

    def __init__(self, context: Context, plan: Plan) -> None:
        x, slots, shards = context.x, context.slots, context.shards
        self.stacks = make_stacks(context, plan)
        # How many processes hold each value of a slot.
        self.copies = len(shards.places) // np.array([shards.count if slot.rows else 1 for slot in slots])
        self._x, self._slots, self._team, self._plan = x, slots, shards.team, plan
        self._matrices = [_Matrices(stack, x) for stack in self.stacks]
        self._vectors = [index for index, rank in enumerate(plan.ranks) if rank is None]
        self._weights = [x[slots[index].span] for index in self._vectors]
        self._dense = Layout([([index], slots[index].size) for index in self._vectors], CODECS[plan.codec])
        self._values = x.new_zeros(self._dense.length)
        self._is_sharded = is_sharded([slots[index] for index in self._vectors])

    def layout(self) -> Layout:
        """That of the next message."""
        runs = [(each.stack.indices, math.prod(each.projection.factor_shape)) for each in self._matrices]
        return Layout([*self._dense.runs, *runs], CODECS[self._plan.codec])

    def rows(self, layout: Layout) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Where each vector and each row of a factor begins in the next message, and the factor's side."""
        starts = layout.row_starts([1] * len(self._vectors) + [stack.rank for stack in self.stacks])
        sides = [0] * len(self._vectors) + [int(each.projection.sends_left) for each in self._matrices]
        return np.concatenate(starts), np.repeat(sides, [len(run) for run in starts])

    def propose(self, gradient: Gradient, sent: Mask, layout: Layout) -> Tensor:
        """The message for the residuals plus the gradient, with zeros for all but the slots ``sent``."""
        message = self._x.new_zeros(layout.length)
        self._write_vectors(gradient, message).add_(self._values)
        for matrices, factor in zip(self._matrices, self._factors(message, layout), strict=True):
            matrices.propose(gradient, sent[matrices.stack.indices], factor)
        if not sent.all():
            torch._foreach_zero_(layout.rooms(message, ~sent))
        return message

    def pooled(self, message: Tensor, layout: Layout) -> tuple[Tensor, Tensor | None]:
        """The node's message, and by how much this process's exceeds it in the slots that all hold whole."""
        if self._team.size == 1:
            return message, None
        is_whole = np.array([slot.rows is None for slot in self._slots])
        own = message.clone() if is_whole.any() else None
        self._team.sum(message)
        for copies in set(self.copies.tolist()) - {1}:
            torch._foreach_div_(layout.rooms(message, self.copies == copies), copies)
        if own is not None:
            own -= message
            if not is_whole.all():
                torch._foreach_zero_(layout.rooms(own, ~is_whole))
        return message, own

    def absorb(self, gradient: Gradient) -> None:
        """Add the gradient."""
        self._values += self._write_vectors(gradient, torch.zeros_like(self._values))
        for matrices in self._matrices:
            matrices.absorb(gradient)

    def exchange(self, gradient: Gradient, passed_on: Tensor, sent: Mask, layout: Layout) -> None:
        """Add the gradient, and take away what the network has got from this node."""
        change = self._write_vectors(gradient, torch.zeros_like(self._values))
        change -= passed_on[: len(change)]
        if self._is_sharded:
            torch._foreach_add_(self._own(self._values), self._own(change))
        else:
            self._values += change
        for matrices, factor in zip(self._matrices, self._factors(passed_on, layout), strict=True):
            matrices.absorb(gradient, factor, sent[matrices.stack.indices])

    def means(self, mean: Tensor, layout: Layout) -> Means:
        """What a message stands for."""
        factors = zip(self._matrices, self._factors(mean, layout), strict=True)
        vectors = dict(zip(self._vectors, self._dense.vectors(mean), strict=True))
        return Means(
            vectors, [Mean(f, each.projection.basis, each.projection.sends_left) for each, f in factors]
        )

    def turn(self, mean: Tensor, sent: Mask, layout: Layout, exchanges: int) -> None:
        """Take the next bases from the network's mean."""
        # A matrix that is used in every second step would else be seen from one side for ever.
        stays = zlib.crc32(str(exchanges).encode()) % 8 == 0
        for matrices, factor in zip(self._matrices, self._factors(mean, layout), strict=True):
            stack, projection = matrices.stack, matrices.projection
            if (own := sent[stack.indices]).any():
                projection.renew(factor, None if own.all() else stack.columns(own)[0] > 0)
                if own.all() or not stays:
                    projection.turn()

    def clear(self) -> None:
        for values in (self._values, *(run for matrices in self._matrices for run in matrices.values)):
            values.zero_()

    def values(self) -> list[Held]:
        """A view of each slot's residual."""
        vectors = zip(self._vectors, self._own(self._values), strict=True)
        found = {index: self._slots[index].held(values[:, None]) for index, values in vectors}
        for matrices in self._matrices:
            found.update(zip(matrices.stack.indices, matrices.stack.each(matrices.values), strict=True))
        return [found[index] for index in sorted(found)]

    def bases(self) -> list[dict[str, Any] | None]:
        """Views of each slot's bases; None for a vector."""
        found: list[dict[str, Any] | None] = [None] * len(self._plan.ranks)
        for matrices in self._matrices:
            bases, side = matrices.projection.bases, matrices.projection.sends_left
            for index, basis, other in zip(matrices.stack.indices, bases[side], bases[not side], strict=True):
                found[index] = {"basis": basis, "sends_left": side, "other_basis": other}
        return found

    def load_bases(self, saved: Sequence[dict[str, Any] | None]) -> None:
        """A slot with None, or with a basis of another rank, keeps its own."""
        for matrices in self._matrices:
            projection = matrices.projection
            for member, index in reversed(list(enumerate(matrices.stack.indices))):
                if (own := saved[index]) is not None and len(own["basis"]) == matrices.stack.rank:
                    side = projection.sends_left = own["sends_left"]
                    projection.bases[side][member].copy_(own["basis"])
                    other = projection.bases[not side][member]
                    other.zero_() if own["other_basis"] is None else other.copy_(own["other_basis"])

    def _write_vectors(self, gradient: Gradient, values: Tensor) -> Tensor:
        whole = values[: self._dense.length]
        gradient.write(self._vectors, slice(None), self._weights, whole, self._own(whole))
        return whole

    def _own(self, values: Tensor) -> list[Tensor]:
        """This process's part of each vector."""
        vectors = self._dense.vectors(values)
        if not self._is_sharded:
            return vectors
        return [own[self._slots[index].piece] for index, own in zip(self._vectors, vectors, strict=True)]

    def _factors(self, values: Tensor, layout: Layout) -> list[Tensor]:
        runs = enumerate(self._matrices, len(self._vectors))
        return [layout.run(values, run).unflatten(1, each.projection.factor_shape) for run, each in runs]


class _Matrices:
    def __init__(self, stack: Stack, like: Tensor) -> None:
        self.stack = stack
        self.values = stack.new_matrices()
        self.projection = Projection(len(stack.indices), stack.shape, stack.rank, like)

    def propose(self, gradient: Gradient, sent: Mask, factor: Tensor) -> None:
        for tile in self.stack.tiles(sent):
            total = torch.add(self._formed(gradient, tile), tile.own(self.values), out=tile.scratch)
            self.projection.project(tile.members, tile.rows, total, factor)

    def absorb(self, gradient: Gradient, factor: Tensor | None = None, sent: Mask | None = None) -> None:
        wanted = gradient.present[self.stack.indices]
        taken = None if factor is None else self.projection.factors(factor)
        for tile in self.stack.tiles(wanted if sent is None else wanted | sent):
            values = tile.own(self.values).add_(self._formed(gradient, tile))
            if taken is not None:
                values.baddbmm_(
                    taken.left[tile.members, :, tile.rows].mT, taken.right[tile.members], alpha=-1
                )

    def _formed(self, gradient: Gradient, tile: Tile) -> Tensor:
        indices, columns, rows = self.stack.indices[tile.members], self.stack.shape[1], tile.place.rows
        span, first = slice(rows.start * columns, rows.stop * columns), gradient.values[indices[0]]
        is_ready = len(indices) == 1 and gradient.multiplier == 1 and not gradient.decays[indices[0]]
        if is_ready and first is not None and first.dtype == tile.scratch.dtype:
            return first[span].view_as(tile.scratch)
        gradient.write(indices, span, tile.weights, tile.scratch, tile.scratch_parts)
        return tile.scratch
