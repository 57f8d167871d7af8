"""The event trigger: which tensors a node has something to say about."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

THRESHOLD = 0.05
_MEMORY = 0.9


class Trigger(NamedTuple):
    """A node is silent on a tensor while its unsent gradients are below a share of their usual size.

    Silence loses nothing: the gradients stay in the residual, and add up until they pass the threshold.
    """

    unsent: NDArray[np.floating]  # for each tensor, the summed norms of the gradients since it last spoke
    usual: NDArray[np.floating]  # a running mean of one gradient's norm

    @classmethod
    def first(cls, tensors: int, like: Tensor) -> "Trigger":
        return cls(*torch.zeros(2, tensors, dtype=like.dtype, device="cpu").numpy())

    def observed(self, norms: NDArray[np.float64]) -> "Trigger":
        own = norms.astype(self.usual.dtype)
        return Trigger(self.unsent + own, self.usual + (1 - _MEMORY) * (own - self.usual))

    def fires(self, threshold: float) -> NDArray[np.bool_]:
        return self.unsent > threshold * self.usual

    def after(self, fired: NDArray[np.bool_]) -> "Trigger":
        return Trigger(self.unsent * ~fired, self.usual)
