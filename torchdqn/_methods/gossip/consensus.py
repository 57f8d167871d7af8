"""What a round of gossip does to a node's vectors, in place and piece by piece.

Each node broadcasts the change of its weights against its copy, ``d = x - copy``, and the mean ``a`` of its
tracked gradients since it last spoke. With ``L u = sum_j W_ij (u_j - u_i)`` over the decoded values:

    copy += d        pull += L d        x += gain pull        correction += gain L a

So ``pull`` is L applied to the copies, and no neighbour's copy is stored. L sums to zero over the network,
whatever the codec and the trigger do: the mean of x is kept, and the corrections sum to zero.
A round can leave out the weights, and then makes only the last of these four updates.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..minibatch import Slot
from ..vectors import dot
from .messages import longest_part
from .records import Origins, fill, split

_VECTORS = ("copy", "pull", "correction", "accumulated")


class Consensus:
    def __init__(self, x: Tensor) -> None:
        self.x = x
        self.copy = x.clone()  # all nodes start from one x, so the pull starts at zero
        self.pull = torch.zeros_like(x)
        self.correction = torch.zeros_like(x)
        self.accumulated = torch.zeros_like(x)  # the sum of ``count`` tracked gradients; undefined at 0
        self.count = 0
        self.has_copies = True
        self.link_lost = False
        self.squared_pull = 0.0
        self.squared_tracker = 0.0  # of the mean tracked gradient that was last sent
        self.workspace = x.new_empty(longest_part(x))

    def scratch(self, piece: slice) -> Tensor:
        return self.workspace[: piece.stop - piece.start]

    def correct(self, piece: slice, difference: Tensor, weight: float) -> None:
        """Take in ``a_j - a_i`` of one neighbour, whose ``weight`` includes the gain."""
        self.correction[piece].add_(difference, alpha=weight)
        if self.count:
            # Gradients not yet sent were tracked with the old correction, which would be made twice.
            self.accumulated[piece].add_(difference, alpha=weight * self.count)

    def follow_pull(self, piece: slice, gain: float) -> None:
        # The pull holds a lost neighbour's last copy, which cannot be taken out of the sum. So this node
        # does without until the survivors restart; its other neighbours still follow it.
        if not self.link_lost:
            pull = self.pull[piece]
            self.x[piece].add_(pull, alpha=gain)
            self.squared_pull = dot(pull, pull) + (self.squared_pull if piece.start else 0.0)

    def forget_copies(self) -> None:
        """The next round with weights sends them whole, and exactly."""
        self.copy.zero_()
        self.pull.zero_()
        self.has_copies, self.link_lost, self.squared_pull = False, False, 0.0

    def forget_corrections(self) -> None:
        self.correction.zero_()
        self.accumulated.zero_()
        self.count = 0

    def state_dict(self, slots: Sequence[Slot]) -> dict[str, Any]:
        return {
            **{name: split(getattr(self, name), slots) for name in _VECTORS},
            "count": self.count,
            "has_copies": self.has_copies,
            "squared_pull": self.squared_pull,
            "squared_tracker": self.squared_tracker,
        }

    def load_state_dict(self, state: dict[str, Any], slots: Sequence[Slot], origins: Origins) -> None:
        for name in _VECTORS:
            fill(getattr(self, name), slots, state[name], origins)
        self.count, self.has_copies = state["count"], state["has_copies"]
        self.squared_pull, self.squared_tracker = state["squared_pull"], state["squared_tracker"]
