"""What a minibatch method is, and what it may use."""

import math
from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._group.network import Network
from .._group.shards import Held, Piece, Shards
from .share import Share

Options = list[dict[str, Any]]  # lr, weight_decay and the like of each parameter group, without "params"
Gradients = list[Tensor | None]  # one for each slot, as backward left it: perhaps sparse, perhaps bf16
LocalOptimizer = Callable[[list[dict[str, Any]]], Optimizer]


class Slot(NamedTuple):
    """Where one parameter lies in the flat vector: in the order of its own memory, so channels_last stays."""

    group: int
    span: slice
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    is_table: bool = False  # an embedding, whose rows are looked up rather than multiplied
    rows: slice | None = None  # of the first dimension, if this process holds only those

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def piece(self) -> slice:
        """Which of the whole parameter's values lie in ``span``."""
        start = 0 if self.rows is None else self.rows.start * self.strides[0]
        return slice(start, start + self.span.stop - self.span.start)

    def view(self, vector: Tensor) -> Tensor:
        """This parameter's part of a flat vector, in its shape."""
        shape = self.shape if self.rows is None else (self.rows.stop - self.rows.start, *self.shape[1:])
        return vector[self.span].as_strided(shape, self.strides)

    def held(self, values: Tensor) -> Held:
        """Values that are split between the processes as the parameter is."""
        return values if self.rows is None else Piece(values)

    def flatten(self, tensor: Tensor) -> Tensor:
        """A tensor of the parameter's shape in the vector's order; a view where it has that order already."""
        if tensor.layout != torch.strided:
            tensor = tensor.to_dense()
        if tensor.stride() != self.strides:
            tensor = tensor.new_empty_strided(tensor.shape, self.strides).copy_(tensor)
        return tensor.as_strided((tensor.numel(),), (1,))


@dataclass
class Progress:
    iterations: int = 0  # with minibatches, exchanges
    steps: int = 0  # completed calls of step(), and those made up for a rank that ran out of batches
    gradient_evaluations: int = 0
    diagnostics: dict[str, Any] = field(default_factory=dict)


class Context(NamedTuple):
    """What a method works on. It changes ``x`` in place, and counts steps and iterations in ``progress``."""

    x: Tensor  # all trainable parameters, in float32 or float64, on their device
    slots: Sequence[Slot]
    network: Network
    progress: Progress
    share: Share  # the factor on this node's gradient; the method renews it when it exchanges
    shards: Shards  # the node's processes, and how they split the parameters
    frozen: Set[int] = frozenset()  # slots that no longer require a gradient; the owner keeps it current


class MinibatchMethod(Protocol):
    """Made from a ``Context``, the groups' ``Options`` and the method's own settings."""

    def step(self, gradients: Gradients | None, scale: Tensor | float, options: Options) -> None:
        """One call of the optimizer's ``step()``, with gradients that carry the factor ``scale``.

        None stands for a gradient that must not be used, and a list of None for a rank that is out of data.
        Either way the node keeps its place in the exchanges. The method itself skips inf and NaN.
        """

    def settle(self) -> None:
        """Receive what is still on its way, without changing any result."""

    def on_membership_change(self) -> None:
        """Forget all that depends on who the other nodes are. All nodes do so at the same step."""

    def state_dict(self) -> dict[str, Any]:
        """Plain data. It may share memory with the method, so the caller copies it."""

    def load_state_dict(self, state: dict[str, Any]) -> None: ...


class SharedModelMethod(MinibatchMethod, Protocol):
    """A method whose nodes all hold the same ``x``.

    Its state has the keys "common", which is equal on all nodes, and "own". A state whose "own" is None loads
    on any rank of any world, provided that all nodes then call ``on_membership_change``.
    """

    def carry_over(self, state: dict[str, Any], origins: Sequence[int | None]) -> None:
        """Go on from the state of other slots: slot i was slot ``origins[i]`` there, or is new."""

    def pool_state(self) -> None:
        """Make each process's state the node's, without changing what the node computes."""
