"""What ``solve`` and ``fit`` each supply to the job that trains on a network."""

from collections.abc import Callable
from typing import Any, Protocol

from torch import Tensor

from .peers import Peers


class Objective(Protocol):
    dimension: int

    @property
    def smoothness(self) -> float: ...

    def loss_and_gradient(self, x: Tensor) -> tuple[float, Tensor]: ...

    def closure(self, x: Tensor) -> Callable[[], Tensor]: ...


class Shard(Protocol):
    """One rank's part of the data."""

    @property
    def objective(self) -> Objective: ...

    @property
    def rows(self) -> int: ...

    @property
    def weight(self) -> float:
        """This rank's share in the mean of the losses."""

    def checksum(self) -> str:
        """Of the rows as they are trained on."""

    def scores(self, x: Tensor | None) -> dict[str, tuple[float, int]]:
        """For each accuracy in the result, the hits and the rows. Without ``x`` the hits may be NaN."""

    def description(self) -> dict[str, Any]:
        """The result's keys that describe the data."""

    def model(self, x: Tensor) -> dict[str, Any]:
        """What ``--save`` writes, but for the result."""


class Task(Protocol):
    """One object serves all the nodes of a simulation."""

    # The options that shape the problem, which all ranks must have alike.
    options: tuple[str, ...]
    tolerances: dict[str, float]  # the default --tol for each --dtype

    def load(self, peers: Peers) -> Shard: ...

    def summary(self, result: dict[str, Any]) -> list[tuple[str, str]]:
        """The summary's last lines."""
