"""The paper's Robust Inexact Algorithm: gradient tracking around any local solver."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypedDict

import torch
from torch import Tensor

from .._checks import require_choice, require_count
from .._methods.node import Node, Point
from .._methods.vectors import dot, norm

# A descent of fewer units in the last place of the loss than this is mostly rounding.
_RESOLUTION = 1000


class Surrogate:
    """One node's local problem, ``phi(z) = f(z) + (v - g).(z - x)``, where g is f's gradient at x.

    Attributes:
        lr: The optimizer's stepsize, for the solver to use or ignore.
    """

    def __init__(self, node: Node, point: Point, tracker: Tensor) -> None:
        self.lr = node.lr
        self._node = node
        self._start = self._latest = Point(point.x, point.loss, tracker)
        self._correction = tracker - point.gradient

    @property
    def start(self) -> Point:
        """A copy of the current x, with phi and its gradient there, which is the tracker v. It is free."""
        return _copy(self._start)

    def evaluate(self, z: Tensor) -> Point:
        """phi and its gradient at ``z``: one call of the closure, unless ``z`` is x or the latest point."""
        z = self._checked(z, "evaluate takes")
        if torch.equal(z, self._start.x):
            return self.start
        if not torch.equal(z, self._latest.x):
            own = self._node.evaluate(z.clone())
            loss = own.loss + dot(self._correction, z - self._start.x)
            self._latest = Point(own.x, loss, own.gradient + self._correction)
        return _copy(self._latest)

    def _checked(self, z: Tensor, what: str) -> Tensor:
        x = self._start.x
        if not isinstance(z, Tensor) or z.shape != x.shape:
            given = f"one of shape {tuple(z.shape)}" if isinstance(z, Tensor) else type(z).__name__
            raise TypeError(f"{what} a tensor of shape {tuple(x.shape)}, like surrogate.start.x, not {given}")
        return z.detach().to(x)


def _copy(point: Point) -> Point:
    """Solvers such as those of ``torch.optim`` work in place, which must not reach the method's state."""
    return Point(point.x.clone(), point.loss, point.gradient.clone())


class RIAState(TypedDict):
    tracker: Tensor
    extremes: dict[str, float]


@dataclass(frozen=True)
class RIA:
    """``x+ = W^K solver(phi)`` and ``v+ = W^K (v + dg)``: a ``method`` for ``DecentralizedOptimizer``.

    With ``measure``, ``stats`` holds the constants of the paper's two conditions for the point z that the
    solver returned: ``descent``, which is ``(phi(x) - phi(z)) / |v|^2``, and ``deviation``, which is
    ``|z - x|^2 / |v|^2``; and over the run, ``least_descent`` (gamma_1) and ``largest_deviation`` (gamma_2).
    That costs one gradient an iteration, unless the solver's last evaluation was at z. A figure is left out
    of an iteration in which rounding would decide it.
    """

    solver: Callable[[Surrogate], Tensor]
    gossip_rounds: int = 5
    measure: bool = False

    def __post_init__(self) -> None:
        if not callable(self.solver):
            raise TypeError(
                f"solver must be a function from a Surrogate to the new x, not {type(self.solver).__name__}"
            )
        require_count("gossip_rounds", self.gossip_rounds)
        require_choice("measure", self.measure, (False, True))

    def start(self, node: Node, point: Point) -> RIAState:
        return RIAState(tracker=point.gradient, extremes={})

    def step(self, node: Node, point: Point, state: RIAState) -> tuple[Point, RIAState]:
        surrogate = Surrogate(node, point, state["tracker"])
        z = surrogate._checked(self.solver(surrogate), "the solver must return")
        extremes = dict(state["extremes"])
        if self.measure:
            for name, value in _conditions(surrogate, z).items():
                key, worst = ("least_descent", min) if name == "descent" else ("largest_deviation", max)
                extremes[key] = worst(extremes.get(key, value), value)
                node.report(**{name: value})
        new = node.evaluate(node.mix(z, self.gossip_rounds))
        tracker = node.mix(state["tracker"] + (new.gradient - point.gradient), self.gossip_rounds)
        node.report(tracker_norm=norm(tracker), gossip_rounds=self.gossip_rounds, **extremes)
        return new, RIAState(tracker=tracker, extremes=extremes)


def _conditions(surrogate: Surrogate, z: Tensor) -> dict[str, float]:
    x, loss, tracker = surrogate._start
    size, move = norm(tracker), norm(z - x)
    noise = _RESOLUTION * torch.finfo(x.dtype).eps
    if not 0 < size**2 < math.inf or move < noise * norm(x):
        return {}
    descent = loss - surrogate.evaluate(z).loss
    conditions = {"deviation": (move / size) ** 2}
    if move * size >= noise * abs(loss):
        conditions["descent"] = descent / size**2
    return conditions
