"""A node's share of the objective: its weight, on the scale where the members' mean is 1."""

import torch

from .._checks import require_number
from .._group.network import Network
from .._links.errors import DisagreementError
from .._topology.membership import Membership


class Share:
    """A method scales this node's gradient by ``value``, and then takes the plain mean over the members.

    So its state does not depend on the weights' unit, and only the weights' sum ever travels.
    """

    def __init__(self, weight: float | None = None) -> None:
        if weight is not None:
            require_number("weight", weight.tolist() if isinstance(weight, torch.Tensor) else weight)
        self.weight = None if weight is None else float(weight)
        self.value = 1.0
        self._membership: Membership | None = None

    def agree(self, network: Network, in_step: bool = True) -> None:
        """Renormalise if the members are new. All call this at the same point; a loss may show in it."""
        if self.weight is None or network.membership is self._membership:
            return
        membership = None
        while network.membership is not membership:  # a secure sum may still count a node that it has lost
            membership = network.membership
            total = float(network.reduce(torch.tensor(self.weight, dtype=torch.float64, device="cpu")))
        members = network.membership.members
        if total:
            self.value, self._membership = self.weight / total * len(members), network.membership
        elif in_step:  # before it, a node with data may still come
            if len(members) < len(network.membership.roster.members):
                network.pause("training needs a node whose weight is above 0")
            raise DisagreementError(
                f"every node that takes part has weight=0 ({network.endpoint.world.names(members)}), so "
                "there is nothing to train on: start a node with data, and give it weight=len(dataset)"
            )
