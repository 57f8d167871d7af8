"""Algorithm 2 of Wu and Wang, with its line numbers in the comments. With parts left out it is Algorithm 1.

Algorithm 3 is in ``curvature.py``, and Algorithm 4 is ``mixing.gossip``.
"""

from dataclasses import dataclass
from typing import NamedTuple, TypedDict

from torch import Tensor

from ..._checks import require_count, require_number
from ..mixing import Round, at_least, gossip
from ..node import Node, Point
from ..vectors import norm
from .curvature import MemorylessBFGS, Pair, inverse_hessian_times


class TrackingState(TypedDict):
    tracker: Tensor  # v
    pair: Pair | None  # H
    disagreement: float  # Delta_1


@dataclass(frozen=True)
class Tracking:
    """Gradient tracking with local steps.

    Without ``curvature`` H = I. Without ``stopping`` all local steps are taken, and without ``trigger``
    every round broadcasts.
    """

    max_local_steps: int  # K_g
    gossip_rounds: int  # K_c
    curvature: MemorylessBFGS | None = None
    stopping: "StoppingRule | None" = None
    trigger: "DecayingTrigger | None" = None

    def __post_init__(self) -> None:
        require_count("max_local_steps", self.max_local_steps)
        require_count("gossip_rounds", self.gossip_rounds)

    def start(self, node: Node, point: Point) -> TrackingState:
        return TrackingState(tracker=point.gradient, pair=None, disagreement=0.0)  # line 1

    def step(self, node: Node, point: Point, state: TrackingState) -> tuple[Point, TrackingState]:
        rounds = [
            Round(at_least(self.trigger.threshold(node.iteration, index)) if self.trigger else None)
            for index in range(self.gossip_rounds)
        ]
        local = local_steps(  # lines 4 to 16
            node, point, self.max_local_steps, **state, curvature=self.curvature, stopping=self.stopping
        )
        x, _, last_move = gossip(node, local.x, rounds)  # line 17
        new = node.evaluate(x)
        tracker = local.tracker + (new.gradient - local.last.gradient)  # line 18
        tracker = gossip(node, tracker, rounds).value  # line 19
        pair = None
        if self.curvature is not None:  # lines 20 and 21
            pair = self.curvature.update(
                x - point.x, tracker - state["tracker"], new.gradient - point.gradient
            )
        # Line 6 wants the neighbours' x after mixing, which nobody has sent: the last round's copies serve.
        disagreement = norm(last_move)
        node.report(disagreement=disagreement, tracker_norm=norm(tracker), gossip_rounds=self.gossip_rounds)
        return new, TrackingState(tracker=tracker, pair=pair, disagreement=disagreement)


class LocalResult(NamedTuple):
    x: Tensor  # after the last step, where nothing has been evaluated
    last: Point  # before the last step
    tracker: Tensor  # at ``last``


def local_steps(
    node: Node,
    anchor: Point,
    budget: int,
    tracker: Tensor,
    pair: Pair | None = None,
    disagreement: float = 0.0,
    *,
    curvature: MemorylessBFGS | None = None,
    stopping: "StoppingRule | None" = None,
) -> LocalResult:
    """Up to ``budget`` steps ``x -= lr H v`` from ``anchor``, with ``v += g_new - g`` between them."""
    point, steps, reason = anchor, 1, None  # line 4
    gradient_step = node.lr * norm(tracker)
    step = node.lr * inverse_hessian_times(pair, tracker)
    while steps < budget:  # line 5
        if stopping is not None:
            drift = norm(point.x - anchor.x)  # line 6
            if reason := stopping.reason(norm(step), drift, disagreement, gradient_step):  # line 7
                break  # line 8 changes nothing, so line 7 would hold in every later pass
        moved = node.evaluate(point.x - step)  # line 10
        change = moved.gradient - point.gradient
        tracker = tracker + change  # line 11
        if curvature is not None:
            pair = curvature.update(moved.x - point.x, change, change)  # lines 12 and 13
        point, steps = moved, steps + 1
        step = node.lr * inverse_hessian_times(pair, tracker)
    x = point.x - step  # line 16
    node.report(local_steps=steps, stop_reason=reason or "budget", drift=norm(x - anchor.x))
    return LocalResult(x, point, tracker)


@dataclass(frozen=True)
class StoppingRule:
    """Line 7: when another local step would gain too little, or cost too much agreement."""

    consensus_ratio: float = 1.0  # epsilon
    min_step: float = 1e-14  # epsilon tilde
    max_drift: float = 100.0  # gamma

    def __post_init__(self) -> None:
        require_number("consensus_ratio", self.consensus_ratio)
        require_number("min_step", self.min_step)
        require_number("max_drift", self.max_drift, above=0, infinite=True)

    def reason(self, step: float, drift: float, disagreement: float, gradient_step: float) -> str | None:
        """Why the next step should be the last, if it should. All arguments are lengths."""
        if step < self.min_step:
            return "negligible"
        if step < self.consensus_ratio * disagreement:
            return "consensus"
        if drift > self.max_drift * gradient_step:
            return "drift"
        return None


@dataclass(frozen=True)
class DecayingTrigger:
    """The thresholds ``eta^t tau^s`` of lines 17 and 19."""

    trigger_scale: float = 1.0  # kappa
    trigger_decay: float = 0.25  # rho

    def __post_init__(self) -> None:
        require_number("trigger_scale", self.trigger_scale, infinite=True)
        require_number("trigger_decay", self.trigger_decay, above=0, at_most=1)

    def threshold(self, iteration: int, round_index: int) -> float:
        """``kappa rho^t rho^s``: the change that a broadcast in round s of iteration t needs."""
        return self.trigger_scale * self.trigger_decay ** (iteration + round_index)
