"""From the parameters' gradients to the tracked gradient ``v = g + correction``, piece by piece."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._methods.gossip.streaming import StreamingGossip
from .._methods.vectors import PIECE, dot, pieces
from .flat import FlatParameters
from .local_solvers import Groups, Tracked

Gradients = list[Tensor | None]  # flat, one for each parameter


class Tracker:
    """With ``weight_decay``, each group's is added to its gradients."""

    def __init__(self, flat: FlatParameters, gossip: StreamingGossip, weight_decay: bool) -> None:
        self._flat = flat
        self._gossip = gossip
        self._weight_decay = weight_decay
        self._scratch = flat.x.new_empty(min(PIECE, len(flat.x)))
        self._pieces = [pieces(slot.span, math.prod(slot.parameter.shape[1:])) for slot in flat.slots]

    def gradients(self) -> Gradients:
        return [None if (g := slot.parameter.grad) is None else slot.flatten(g) for slot in self._flat.slots]

    def are_finite(self, gradients: Gradients) -> bool:
        """Whether even the squares are finite, which the local solvers need."""
        parts = (part.to(self._scratch.dtype) for g in gradients if g is not None for part in g.split(PIECE))
        return math.isfinite(sum(dot(part, part) for part in parts))

    def accumulate(self, gradients: Gradients, scale: float, groups: Groups) -> None:
        """Only add v to the sum for the next exchange."""
        for _, parts in self.tracked(gradients, scale, groups, accumulate=True):
            for _ in parts:
                pass

    def tracked(self, gradients: Gradients, scale: float, groups: Groups, accumulate: bool) -> Tracked:
        """v, from gradients that carry the factor ``scale``. With ``accumulate`` it also joins the sum."""
        gossip = self._gossip
        begins_sum = accumulate and gossip.count == 0
        gossip.count += accumulate

        def parts(index: int, gradient: Tensor | None) -> Iterator[tuple[slice, Tensor]]:
            slot = self._flat.slots[index]
            decay = groups[slot.group]["weight_decay"] if self._weight_decay else 0
            for piece in self._pieces[index]:
                v = gossip.accumulated[piece] if begins_sum else self._scratch[: piece.stop - piece.start]
                if gradient is None:
                    v.copy_(gossip.correction[piece])
                else:
                    part = gradient[piece.start - slot.span.start : piece.stop - slot.span.start]
                    torch.add(gossip.correction[piece], part, alpha=1 / scale, out=v)
                if decay:
                    v.add_(self._flat.x[piece], alpha=decay)
                if accumulate and not begins_sum:
                    gossip.accumulated[piece].add_(v)
                yield piece, v

        for index, (slot, gradient) in enumerate(zip(self._flat.slots, gradients, strict=True)):
            # As in torch.optim, a parameter without a gradient rests, unless other nodes use it.
            in_use = gradient is not None or bool(gossip.correction[slot.span].any())
            if in_use and slot.parameter.requires_grad:
                yield index, parts(index, gradient)
            elif begins_sum:
                gossip.accumulated[slot.span].zero_()
