"""What the two modes of training have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch.optim import Optimizer

from .._group.network import Network
from .flat import FlatParameters

Closure = Callable[[], Any]

FULL_GRADIENT, MINIBATCH = "full-gradient", "minibatch"


@dataclass
class Progress:
    iterations: int = 0
    steps: int = 0  # completed calls of step(), and those made up for a rank that ran out of batches
    gradient_evaluations: int = 0
    diagnostics: dict[str, Any] = field(default_factory=dict)


class Engine(ABC):
    """Drives a method over flat parameters."""

    def __init__(
        self, flat: FlatParameters, network: Network, progress: Progress, optimizer: Optimizer
    ) -> None:
        self.flat = flat
        self.network = network
        self.progress = progress
        self._optimizer = optimizer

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
        """Plain data that later steps do not change."""

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None: ...

    @abstractmethod
    def restart(self) -> None:
        """Forget all that depends on the neighbours. All nodes do so together."""
