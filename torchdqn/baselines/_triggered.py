"""Reconstructions of three event-triggered methods. Their copies last from one iteration to the next."""

from dataclasses import dataclass
from typing import TypedDict

from torch import Tensor

from .._checks import require_number
from .._methods.mixing import at_least
from .._methods.node import Copies, Node, Point
from .._methods.paper.method import DecayingTrigger
from .._methods.vectors import norm


class TriggeredState(TypedDict):
    tracker: Tensor
    x_copies: Copies
    tracker_copies: Copies
    move: float  # the length of this node's last change of x


class _TriggeredTracking:
    def start(self, node: Node, point: Point) -> TriggeredState:
        return TriggeredState(tracker=point.gradient, x_copies={}, tracker_copies={}, move=0.0)

    def _finish(
        self, node: Node, move: Tensor, tracker: Tensor, x_copies: Copies, tracker_copies: Copies
    ) -> TriggeredState:
        node.report(tracker_norm=norm(tracker))
        return TriggeredState(
            tracker=tracker, x_copies=x_copies, tracker_copies=tracker_copies, move=norm(move)
        )


@dataclass(frozen=True)
class DETNO(_TriggeredTracking):
    """``x+ = x - beta Lap xh - lr y`` and ``y+ = y - beta Lap yh + dg``, with thresholds ``gamma S^k``.

    beta is ``link_weight``. Without it the links have the weights of W, which are stable on every graph.
    """

    trigger: DecayingTrigger
    link_weight: float | None = None

    def __post_init__(self) -> None:
        _check_link_weight(self.link_weight)

    def step(self, node: Node, point: Point, state: TriggeredState) -> tuple[Point, TriggeredState]:
        trigger = at_least(self.trigger.threshold(node.iteration, 0))
        x_copies = node.broadcast(point.x, state["x_copies"], trigger)
        copies = node.broadcast(state["tracker"], state["tracker_copies"], trigger)
        new = node.evaluate(point.x + node.pull(x_copies, self.link_weight) - node.lr * state["tracker"])
        tracker = state["tracker"] + node.pull(copies, self.link_weight) + (new.gradient - point.gradient)
        return new, self._finish(node, new.x - point.x, tracker, x_copies, copies)


@dataclass(frozen=True)
class ETDOGT(_TriggeredTracking):
    """``z = x - lr y`` and ``x+ = z - (I - W) zh``, and the same for ``y + dg``.

    A vector is sent when its change reaches the node's last move in x divided by eta, ``trigger_ratio``.
    """

    trigger_ratio: float = 1.5

    def __post_init__(self) -> None:
        require_number("trigger_ratio", self.trigger_ratio, above=0, infinite=True)

    def step(self, node: Node, point: Point, state: TriggeredState) -> tuple[Point, TriggeredState]:
        trigger = at_least(state["move"] / self.trigger_ratio)
        x = point.x - node.lr * state["tracker"]
        x_copies = node.broadcast(x, state["x_copies"], trigger)
        new = node.evaluate(x + node.pull(x_copies))
        tracker = state["tracker"] + (new.gradient - point.gradient)
        copies = node.broadcast(tracker, state["tracker_copies"], trigger)
        return new, self._finish(node, new.x - point.x, tracker + node.pull(copies), x_copies, copies)


@dataclass(frozen=True)
class DETSGRAD:
    """``x+ = x - b_k Lap xh - a_k g``; x is sent when its change reaches ``trigger_scale a_k`` in the 1-norm.

    With ``d = 1 + decay_rate k``, ``a_k = lr / d^lr_power`` and ``b_k = link_weight / d^mixing_power``.
    Without ``link_weight`` the links start from the weights of W.
    """

    trigger_scale: float = 1.0
    link_weight: float | None = None
    decay_rate: float = 0.1
    lr_power: float = 1.0
    mixing_power: float = 0.1

    def __post_init__(self) -> None:
        _check_link_weight(self.link_weight)
        require_number("trigger_scale", self.trigger_scale)
        require_number("decay_rate", self.decay_rate)
        require_number("lr_power", self.lr_power, at_most=1)
        require_number("mixing_power", self.mixing_power, at_most=self.lr_power)

    def start(self, node: Node, point: Point) -> Copies:
        return {}

    def step(self, node: Node, point: Point, state: Copies) -> tuple[Point, Copies]:
        decay = 1 + self.decay_rate * node.iteration
        lr = node.lr / decay**self.lr_power
        trigger = at_least(self.trigger_scale * lr, lambda change: float(change.abs().sum()))
        copies = node.broadcast(point.x, state, trigger)
        mixing = node.pull(copies, self.link_weight) / decay**self.mixing_power
        return node.evaluate(point.x + mixing - lr * point.gradient), copies


def _check_link_weight(weight: float | None) -> None:
    if weight is not None:
        require_number("link_weight", weight, above=0)
