"""Gradient tracking with local steps: the paper's Algorithm 2 and, with parts left out, its Algorithm 1."""

from dataclasses import dataclass
from functools import partial
from typing import TypedDict

from torch import Tensor

from ..._checks import require_count, require_number
from ..mixing import gossip
from ..node import Node, Point
from ..vectors import norm
from .curvature import MemorylessBFGS, Pair
from .local_steps import StoppingRule, local_steps


@dataclass(frozen=True)
class DecayingTrigger:
    trigger_scale: float = 1.0
    trigger_decay: float = 0.25

    def __post_init__(self) -> None:
        require_number("trigger_scale", self.trigger_scale, infinite=True)
        require_number("trigger_decay", self.trigger_decay, above=0, at_most=1)

    def threshold(self, iteration: int, round_index: int) -> float:
        """``kappa rho^t rho^s``: the change that a broadcast in round s of iteration t needs."""
        return self.trigger_scale * self.trigger_decay ** (iteration + round_index)


class TrackingState(TypedDict):
    tracker: Tensor
    pair: Pair | None
    disagreement: float


@dataclass(frozen=True)
class Tracking:
    """Without ``curvature`` H = I; without ``stopping`` or ``trigger`` the steps or broadcasts are fixed."""

    max_local_steps: int
    gossip_rounds: int
    curvature: MemorylessBFGS | None = None
    stopping: StoppingRule | None = None
    trigger: DecayingTrigger | None = None

    def __post_init__(self) -> None:
        require_count("max_local_steps", self.max_local_steps)
        require_count("gossip_rounds", self.gossip_rounds)

    def start(self, node: Node, point: Point) -> TrackingState:
        return TrackingState(tracker=point.gradient, pair=None, disagreement=0.0)

    def step(self, node: Node, point: Point, state: TrackingState) -> tuple[Point, TrackingState]:
        threshold = partial(self.trigger.threshold, node.iteration) if self.trigger else None
        local = local_steps(
            node,
            point,
            state["tracker"],
            self.max_local_steps,
            pair=state["pair"],
            curvature=self.curvature,
            rule=self.stopping,
            disagreement=state["disagreement"],
        )
        # Line 6 wants the neighbours' x after mixing, which nobody has sent: the last round's copies serve.
        x, disagreement = gossip(node._network, local.x, self.gossip_rounds, threshold)
        new = node.evaluate(x)
        tracker = local.tracker + (new.gradient - local.last.gradient)
        tracker = gossip(node._network, tracker, self.gossip_rounds, threshold).value
        pair = None
        if self.curvature is not None:
            pair = self.curvature.update(
                x - point.x, tracker - state["tracker"], new.gradient - point.gradient
            )
        node.report(disagreement=disagreement, tracker_norm=norm(tracker), gossip_rounds=self.gossip_rounds)
        return new, TrackingState(tracker=tracker, pair=pair, disagreement=disagreement)
