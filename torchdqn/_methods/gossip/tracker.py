"""From the parameters' gradients to the tracked gradient ``v = g + correction``, piece by piece."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..minibatch import Context, Gradients, Options
from ..vectors import PIECE, pieces
from .consensus import Consensus

# For each parameter in use, its index and the pieces of its tracked gradient, each valid until the next.
Tracked = Iterator[tuple[int, Iterator[tuple[slice, Tensor]]]]


class Tracker:
    """With ``weight_decay``, each group's is added to its gradients."""

    def __init__(self, context: Context, consensus: Consensus, weight_decay: bool) -> None:
        self._context = context
        self._consensus = consensus
        self._weight_decay = weight_decay
        self._scratch = context.x.new_empty(min(PIECE, len(context.x)))
        self._pieces = [pieces(slot.span, math.prod(slot.shape[1:])) for slot in context.slots]

    def flatten(self, gradients: Gradients) -> Gradients:
        """The form in which the other functions here take the gradients."""
        pairs = zip(self._context.slots, gradients, strict=True)
        return [None if gradient is None else slot.flatten(gradient) for slot, gradient in pairs]

    def are_finite(self, gradients: Gradients) -> bool:
        """Whether even the squares are finite, which the local solvers need."""
        parts = (part.to(self._scratch.dtype) for g in gradients if g is not None for part in g.split(PIECE))
        squares = [torch.dot(part, part) for part in parts]
        return not squares or bool(torch.stack(squares).isfinite().all())

    def accumulate(self, gradients: Gradients, scale: float, options: Options) -> None:
        """Only add v to the sum for the next exchange."""
        for _, parts in self.tracked(gradients, scale, options, accumulate=True):
            for _ in parts:
                pass

    def tracked(self, gradients: Gradients, scale: float, options: Options, accumulate: bool) -> Tracked:
        """v, from gradients that carry the factor ``scale``. With ``accumulate`` it also joins the sum."""
        state, slots = self._consensus, self._context.slots
        begins_sum = accumulate and state.count == 0
        state.count += accumulate

        def parts(index: int, gradient: Tensor | None) -> Iterator[tuple[slice, Tensor]]:
            slot = slots[index]
            decay = options[slot.group]["weight_decay"] if self._weight_decay else 0
            for piece in self._pieces[index]:
                v = state.accumulated[piece] if begins_sum else self._scratch[: piece.stop - piece.start]
                if gradient is None:
                    v.copy_(state.correction[piece])
                else:
                    part = gradient[piece.start - slot.span.start : piece.stop - slot.span.start]
                    torch.add(state.correction[piece], part, alpha=1 / scale, out=v)
                if decay:
                    v.add_(state.x[piece], alpha=decay)
                if accumulate and not begins_sum:
                    state.accumulated[piece].add_(v)
                yield piece, v

        resting = self._resting(gradients)
        for index, gradient in enumerate(gradients):
            if index not in resting:
                yield index, parts(index, gradient)
            elif begins_sum:
                state.accumulated[slots[index].span].zero_()

    def _resting(self, gradients: Gradients) -> set[int]:
        """As in ``torch.optim``, a parameter without a gradient rests, unless other nodes use it."""
        resting, slots = set(self._context.frozen), self._context.slots
        if unused := [index for index, gradient in enumerate(gradients) if gradient is None]:
            used_elsewhere = torch.stack([self._consensus.correction[slots[i].span].any() for i in unused])
            resting.update(i for i, used in zip(unused, used_elsewhere.tolist(), strict=True) if not used)
        return resting
