"""From the parameters' gradients to the tracked gradient ``v = g + correction``, batch by batch."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..minibatch import Context, Gradients, Options
from ..vectors import PIECE
from .batches import Batch, batches_of, blocks_of, joined
from .consensus import Consensus

# The parameters in use, with their tracked gradients. Each tensor is valid until the next.
Tracked = Iterator[tuple[Batch, Tensor]]


class Tracker:
    """With ``weight_decay``, each group's is added to its gradients."""

    def __init__(self, context: Context, consensus: Consensus, weight_decay: bool) -> None:
        self._context = context
        self._consensus = consensus
        self._weight_decay = weight_decay
        self._blocks = blocks_of(context.slots)
        self._kinds: dict[int, torch.dtype | None] = {}  # the gradients' dtypes, for the slots in use
        self._batches: list[Batch] = []
        self._scratch = context.x.new_empty(0)

    def flatten(self, gradients: Gradients) -> Gradients:
        """The form in which the other functions here take the gradients."""
        pairs = zip(self._context.slots, gradients, strict=True)
        return [None if gradient is None else slot.flatten(gradient) for slot, gradient in pairs]

    def are_finite(self, gradients: Gradients) -> bool:
        """Whether even the squares are finite, which the local solvers need."""
        x, given = self._context.x, [gradient for gradient in gradients if gradient is not None]
        if not given:
            return True
        if x.is_cpu:
            parts = (part.to(x.dtype) for gradient in given for part in gradient.split(PIECE))
            return bool(torch.stack([torch.dot(part, part) for part in parts]).isfinite().all())
        alike = ([g for g in given if g.dtype == dtype] for dtype in {g.dtype for g in given})
        norms = [norm for tensors in alike for norm in torch._foreach_norm(tensors, 2, dtype=x.dtype)]
        return bool(torch.stack(norms).square().isfinite().all())

    def accumulate(self, gradients: Gradients, scale: float, options: Options) -> None:
        """Only add v to the sum for the next exchange."""
        for _ in self.tracked(gradients, scale, options, accumulate=True):
            pass

    def tracked(self, gradients: Gradients, scale: float, options: Options, accumulate: bool) -> Tracked:
        """v, from gradients that carry the factor ``scale``. With ``accumulate`` it also joins the sum."""
        state, slots = self._consensus, self._context.slots
        begins_sum = accumulate and state.count == 0
        state.count += accumulate
        idle = self._idle(gradients)
        if idle and begins_sum:
            torch._foreach_zero_([state.accumulated[slots[index].span] for index in idle])
        for batch in self._batched(gradients, idle):
            correction = batch.read(state.correction)
            if len(batch.spans) > 1:
                v = correction  # a copy already
            else:
                v = batch.read(state.accumulated) if begins_sum else self._scratch[: correction.numel()]
            parts = [
                gradient[span.start - slots[index].span.start : span.stop - slots[index].span.start]
                for index, span in batch.spans
                if (gradient := gradients[index]) is not None
            ]
            if parts:
                torch.add(correction, joined(parts), alpha=1 / scale, out=v)
            else:
                v.copy_(correction)
            if self._weight_decay and (decay := options[batch.group]["weight_decay"]):
                v.add_(batch.read(state.x), alpha=decay)
            if begins_sum:
                batch.write(state.accumulated, v)
            elif accumulate:
                batch.add(state.accumulated, v)
            yield batch, v

    def _batched(self, gradients: Gradients, idle: set[int]) -> list[Batch]:
        kinds = {i: None if g is None else g.dtype for i, g in enumerate(gradients) if i not in idle}
        if kinds != self._kinds:
            x, slots = self._context.x, self._context.slots
            self._kinds, self._batches = kinds, batches_of(self._blocks, slots, kinds, x)
            longest = max((b.views(x)[0].numel() for b in self._batches if len(b.spans) == 1), default=0)
            self._scratch = x.new_empty(longest)
        return self._batches

    def _idle(self, gradients: Gradients) -> set[int]:
        """As in ``torch.optim``, a parameter without a gradient rests, unless other nodes use it."""
        idle, slots = set(self._context.frozen), self._context.slots
        if unused := [index for index, gradient in enumerate(gradients) if gradient is None]:
            sizes = torch._foreach_norm([self._consensus.correction[slots[i].span] for i in unused], 1)
            idle.update(i for i, size in zip(unused, torch.stack(sizes).tolist(), strict=True) if not size)
        return idle
