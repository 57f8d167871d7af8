"""Gradient clipping that keeps the direction of the ranks' mean gradient."""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn.utils import get_total_norm

from .._optim.contract.adadqn import AdaDQN
from .._optim.contract.trainers import weight_of
from .._optim.replica.sharding import is_distributed, local, whole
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
        gradients = [p.grad for p in parameters if p.grad is not None]
        kinds = [[g for g in gradients if is_distributed(g) == is_sharded] for is_sharded in (False, True)]
        norms = [whole(get_total_norm(alike, norm_type)).float() for alike in kinds if alike]
        own = norms[0] if len(norms) == 1 else get_total_norm(norms, norm_type)
        if self._calls % self._period == 0:
            # A gradient that has overflowed or has weight 0 is dropped, so it must not shrink the others.
            self._agreed = self._largest(own.nan_to_num(nan=0.0, posinf=0.0) * self._counts)
        self._calls += 1
        norm = torch.maximum(own, self._agreed.to(own))
        if gradients:
            with torch.no_grad():
                torch._foreach_mul_(list(map(local, gradients)), (max_norm / (norm + 1e-6)).clamp(max=1))
        return norm

    def _largest(self, own: Tensor) -> Tensor:
        if not self._optimizer.settings.get("secure_sum"):
            return self._ranks.reduce(own, "max")
        # Only sums can be masked. This is within the eighth root of the number of ranks of the largest.
        return own.new_tensor(self._optimizer.all_reduce(float(own) ** 8, "sum") ** (1 / 8))
