"""The event trigger: which tensors a node has something to say about."""

from typing import NamedTuple

import torch
from torch import Tensor

THRESHOLD = 0.05
_MEMORY = 0.9


class Trigger(NamedTuple):
    """A node is silent on a tensor while its unsent gradients are below a share of their usual size.

    Silence loses nothing: the gradients stay in the residual, and add up until they pass the threshold.
    """

    unsent: Tensor  # for each tensor, the summed norms of the gradients since it last spoke
    usual: Tensor  # a running mean of one gradient's norm

    @classmethod
    def first(cls, tensors: int, like: Tensor) -> "Trigger":
        return cls(like.new_zeros(tensors), like.new_zeros(tensors))

    def observed(self, norms: Tensor) -> "Trigger":
        return Trigger(self.unsent + norms, torch.lerp(self.usual, norms, 1 - _MEMORY))

    def fires(self, threshold: float) -> Tensor:
        return self.unsent > threshold * self.usual

    def after(self, fired: Tensor) -> "Trigger":
        return Trigger(self.unsent * ~fired, self.usual)
