"""What a full-gradient method is, and what it may use."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

from torch import Tensor

from .._group.network import Network
from .mixing import gossip

State = TypeVar("State")


class Point(NamedTuple):
    """Flat parameters, with this node's loss and gradient there."""

    x: Tensor
    loss: float
    gradient: Tensor


class Node:
    """One node during one iteration: its objective, its links, and the stepsize."""

    def __init__(
        self, network: Network, evaluate: Callable[[Tensor], Point], lr: float, iteration: int
    ) -> None:
        self.lr = lr
        self.iteration = iteration  # counted from 0
        self._network = network
        self._evaluate = evaluate
        self._diagnostics: dict[str, float | str] = {}

    def evaluate(self, x: Tensor) -> Point:
        """Call the closure at ``x``. Nodes may do so different numbers of times."""
        return self._evaluate(x)

    def mix(self, vector: Tensor, rounds: int = 1) -> Tensor:
        """This node's row of ``W ** rounds`` times the nodes' vectors. All nodes must call it alike."""
        return gossip(self._network, vector, rounds).value

    def report(self, **diagnostics: float | str) -> None:
        """Put figures into ``optimizer.stats``."""
        self._diagnostics.update(diagnostics)


class Method(Protocol[State]):
    """An iteration, written from one node's view.

    The state is plain data (tensors, numbers, strings, None, and lists and dicts of them), so that
    checkpoints can hold it. Neither function may change a tensor in place: a result counts only once the
    whole iteration has succeeded.
    """

    def start(self, node: Node, point: Point) -> State:
        """The state before the first iteration. Called again after a node is lost."""

    def step(self, node: Node, point: Point, state: State) -> tuple[Point, State]:
        """One iteration: the new point, as ``node.evaluate`` gave it, and the new state."""


AnyMethod = Method[Any]
