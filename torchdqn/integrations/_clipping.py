"""Gradient clipping that keeps the direction of the ranks' mean gradient."""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn.utils import clip_grads_with_norm_, get_total_norm

from .._optim.contract.adadqn import AdaDQN
from .._optim.contract.trainers import weight_of
from ._ranks import Ranks


class CommonClipping:
    """Scales every rank's gradient by one factor, the one that the largest of them needs.

    DDP clips the mean gradient, which no rank knows here before the step. Clipping each rank's own would
    give ranks with large gradients less weight. On skewed data those gradients stay large at the optimum,
    so training would end somewhere else.

    The ranks agree once for each of the longest exchanges, so that clipping spares round trips as those do.
    In between, a gradient that has outgrown the agreed norm is clipped by its own.
    """

    def __init__(self, ranks: Ranks, optimizer: AdaDQN) -> None:
        self._ranks, self._optimizer = ranks, optimizer
        self._period = int(optimizer.settings["max_local_steps"] or 1)
        self._counts = weight_of(optimizer) != 0
        self._calls = 0
        self._agreed = torch.zeros(())

    def restart(self) -> None:
        """Agree at the next call, as a run that resumes from here will."""
        self._calls = 0

    def clip(self, parameters: Iterable[Tensor], max_norm: float, norm_type: float = 2.0) -> Tensor:
        """Like ``clip_grad_norm_``. Returns the norm that set the factor."""
        parameters = list(parameters)
        own = get_total_norm([p.grad for p in parameters if p.grad is not None], norm_type).float()
        if self._calls % self._period == 0:
            # A gradient that has overflowed or has weight 0 is dropped, so it must not shrink the others.
            self._agreed = self._largest(own.nan_to_num(nan=0.0, posinf=0.0) * self._counts)
        self._calls += 1
        norm = torch.maximum(own, self._agreed.to(own))
        clip_grads_with_norm_(parameters, max_norm, norm)
        return norm

    def _largest(self, own: Tensor) -> Tensor:
        if not self._optimizer.settings.get("secure_sum"):
            return self._ranks.reduce(own, "max")
        # Only sums can be masked. This is above the largest by at most the eighth root of the ranks.
        return own.new_tensor(self._optimizer.all_reduce(float(own) ** 8, "sum") ** (1 / 8))
