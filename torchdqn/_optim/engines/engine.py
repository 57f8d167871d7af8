"""What the two modes of training have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from torch.optim import Optimizer

from ..._group.network import Network
from ..._methods.minibatch import Progress as Progress
from ..._methods.share import Share
from ..replica.flat import FlatParameters

Closure = Callable[[], Any]

FULL_GRADIENT, MINIBATCH = "full-gradient", "minibatch"


class Engine(ABC):
    """Drives a method over flat parameters."""

    rejoinable = False  # whether a node can enter the running network with a neighbour's ``common_state``

    def __init__(
        self, flat: FlatParameters, network: Network, progress: Progress, optimizer: Optimizer, share: Share
    ) -> None:
        self.flat = flat
        self.network = network
        self.progress = progress
        self._optimizer = optimizer
        self._share = share

    @property
    def groups(self) -> list[dict[str, Any]]:
        return self._optimizer.param_groups  # loading a checkpoint replaces the list

    @abstractmethod
    def idle(self) -> None:
        """Make up one step, because other ranks have taken more."""

    @abstractmethod
    def settle(self) -> None:
        """Receive what is still on its way, without changing any result."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """Plain data on the CPU that later steps do not change. Shards are joined on the first process."""

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None: ...

    @abstractmethod
    def restart(self) -> None:
        """Forget all that depends on the neighbours. All nodes do so together."""

    def carry_over(self, state: dict[str, Any], origins: Sequence[int | None]) -> None:
        """Go on from the state of other slots: slot i was slot ``origins[i]`` there, or is new.

        By default nothing is kept, and the method starts afresh from the present weights.
        """
        self.restart()

    def pool_state(self) -> None:
        """Make the state of each of the node's processes the node's."""
        return

    def common_state(self) -> Any:
        """What a node that rejoins needs besides the weights, as plain data on its first process."""
        raise NotImplementedError

    def adopt(self, common: Any) -> None:
        """Take over a neighbour's ``common_state``. All nodes then ``restart``."""
        raise NotImplementedError
