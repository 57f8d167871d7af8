"""What a full-gradient method is, and all that it may use. Ours and a user's get the same."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Literal, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from .._checks import require_choice
from .._compression.codecs import CODECS
from .._group.network import REDUCTIONS, Network
from .vectors import is_finite

State = TypeVar("State")
Value = TypeVar("Value", float, Tensor)

# What this node and each neighbour last broadcast, by rank. Both ends of a link hold the same values.
Copies = dict[int, Tensor]
# Whether to broadcast, given how far the vector is from this node's copy.
Trigger = Callable[[Tensor], bool]


class Point(NamedTuple):
    """Flat parameters, with this node's loss and gradient there."""

    x: Tensor
    loss: float
    gradient: Tensor


class Node:
    """One node during one iteration: its objective, its links, and the stepsize. The optimizer makes it.

    All nodes must call ``mix``, ``broadcast`` and ``all_reduce`` in the same order, with the same shapes.

    Attributes:
        lr: The optimizer's stepsize.
        iteration: Counted from 0.
        rank: This node's number in the topology.
    """

    def __init__(
        self,
        network: Network,
        evaluate: Callable[[Tensor], Point],
        lr: float,
        iteration: int,
        diagnostics: dict[str, Any] | None = None,
    ) -> None:
        self.lr = lr
        self.iteration = iteration
        self.rank = network.rank
        self._network = network
        self._evaluate = evaluate
        self._diagnostics = {} if diagnostics is None else diagnostics

    @property
    def members(self) -> tuple[int, ...]:
        """The ranks that take part now."""
        return self._network.membership.members

    @property
    def neighbours(self) -> Mapping[int, float]:
        """Each neighbour's rank, and its weight in this node's row of the mixing matrix W."""
        return MappingProxyType(self._network.weights)

    @property
    def spectrum(self) -> tuple[float, float]:
        """The smallest and the second largest eigenvalue of W. Both are 0 for a node that is alone."""
        return self._network.membership.spectrum

    def evaluate(self, x: Tensor) -> Point:
        """Call the closure at ``x``. Nodes may do so different numbers of times."""
        return self._evaluate(x)

    def mix(self, vector: Tensor, rounds: int = 1) -> Tensor:
        """This node's row of ``W ** rounds`` times the nodes' vectors."""
        for _ in range(rounds):
            vector = vector + self.pull(self.broadcast(vector))
        return vector

    def broadcast(
        self,
        vector: Tensor,
        copies: Copies | None = None,
        trigger: Trigger | None = None,
        compression: str | None = None,
    ) -> Copies:
        """One round with the neighbours. Returns what this node and each of them last sent, by rank.

        Args:
            vector: What to send.
            copies: The result of the last call for this vector. Without it the node always sends.
            trigger: The node stays silent unless ``trigger(vector - copies[rank])`` is true.
            compression: None, "bf16", "int8" or "int4", the same on all nodes. What travels is then the
                change against the copy, so that later rounds make up for the rounding.
        """
        require_choice("compression", compression, CODECS)
        if not is_finite(vector):
            raise FloatingPointError(
                f"{self._network.name()} would send inf or NaN to its neighbours: the method has diverged "
                "(lower lr), or the loss has no finite gradient here"
            )
        network, codec, copies = self._network, CODECS[compression], copies or {}
        as_change = compression is not None and bool(copies)
        payload, size = None, codec.size(vector)
        if not copies or trigger is None or trigger(vector - copies[self.rank]):
            payload = network.buffer(size)
            codec.encode((vector - copies[self.rank] if as_change else vector).contiguous(), payload)
        network.count(sent=payload is not None, skipped=payload is None)

        updated = {}
        for rank, received in {self.rank: payload, **network.exchange(payload, size)}.items():
            if received is not None:
                decoded = codec.decode(received, vector)
                updated[rank] = copies[rank] + decoded if as_change else decoded
            elif rank in copies:
                updated[rank] = copies[rank]
            else:
                raise ValueError(
                    f"{network.name(rank)} stayed silent, but {network.name()} has no copy of its vector: "
                    "pass the result of the last broadcast as copies on every rank, or on none"
                )
        # A neighbour that was just lost gets this node's copy, so it pulls nowhere.
        return {rank: updated.get(rank, updated[self.rank]) for rank in (self.rank, *network.weights)}

    def pull(self, copies: Copies, link_weight: float | None = None) -> Tensor:
        """``sum_j W_ij (copies[j] - copies[i])``, or the same with ``link_weight`` in place of every W_ij.

        It sends nothing. Its sum over the nodes is zero, so adding it keeps their mean.
        """
        own = copies[self.rank]
        total = torch.zeros_like(own)
        for peer, weight in self.neighbours.items():
            total.add_(copies[peer] - own, alpha=weight if link_weight is None else link_weight)
        return total

    def all_reduce(self, value: Value, op: Literal["mean", "sum", "max", "min"] = "mean") -> Value:
        """A number or a tensor combined over all members, along a spanning tree. All get the same bits."""
        require_choice("op", op, REDUCTIONS)
        values = (
            value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64, device="cpu")
        )
        result = self._network.reduce(values, REDUCTIONS[op])
        if op == "mean":
            result = result / len(self.members)
        return result if isinstance(value, Tensor) else float(result)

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
        """The state before the first iteration. Called again on all nodes whenever one leaves or returns."""

    def step(self, node: Node, point: Point, state: State) -> tuple[Point, State]:
        """One iteration: the new point, as ``node.evaluate`` gave it, and the new state."""


AnyMethod = Method[Any]


@dataclass(frozen=True)
class NamedMethod:
    """A method with the ``settings`` that the optimizer shows, compares between ranks and saves.

    They are plain data, and the key "method" holds the name. Other methods go by their class and fields.
    """

    method: AnyMethod
    settings: Mapping[str, Any]

    def start(self, node: Node, point: Point) -> Any:
        return self.method.start(node, point)

    def step(self, node: Node, point: Point, state: Any) -> tuple[Point, Any]:
        return self.method.step(node, point, state)
