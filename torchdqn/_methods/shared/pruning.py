"""A warning for weights that were pruned by masking their gradient. Low-rank steps fill them in again."""

import logging
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..minibatch import Context
from .gradients import Gradient
from .plan import matrix_shape

_SAMPLES = 64  # of each matrix
_log = logging.getLogger("torchdqn")


class PruningAlarm:
    """It samples the weights in each step, and looks closely at one matrix when new zeros appear."""

    def __init__(self, context: Context, indices: Sequence[int]) -> None:
        self._context, generator = context, np.random.default_rng(0)
        self._indices = [index for index in indices if context.x[context.slots[index].span].numel()]
        spans = [context.slots[index].span for index in self._indices]
        places = np.array([generator.integers(span.start, span.stop, _SAMPLES) for span in spans], np.int64)
        self._places = torch.from_numpy(places).to(context.x.device)
        self._zeros = np.zeros(len(spans))

    def observe(self, gradient: Gradient) -> None:
        if not self._indices:
            return
        zeros = (self._context.x[self._places].cpu().numpy() == 0).sum(axis=1)
        doubts = (zeros > self._zeros) * np.minimum(zeros, _SAMPLES - zeros) * gradient.present[self._indices]
        self._zeros, index = zeros, self._indices[doubts.argmax()]
        if doubts.any() and (values := gradient.values[index]) is not None and self._is_masked(index, values):
            self._indices = []
            _log.warning(
                "%s: a parameter of shape %s has zeros whose gradient is masked, and the built-in step "
                "will not keep them at zero. Prune with torch.nn.utils.prune, which masks the weights in the "
                "forward pass, or pass a local_optimizer",
                *(self._context.network.name(), self._context.slots[index].shape),
            )

    def _is_masked(self, index: int, values: Tensor) -> bool:
        """Whole rows without a gradient stay as they are, so those do not count."""
        slot = self._context.slots[index]
        shape = -1, (matrix_shape(slot) or [len(values)])[-1]
        zero, pushed = self._context.x[slot.span].view(shape) == 0, values.view(shape) != 0
        return bool((zero & pushed.any(dim=1, keepdim=True)).any() & ~(zero & pushed).any())
