"""Gradient tracking that mixes at other places than the paper's Algorithm 1 does."""

from dataclasses import dataclass
from typing import TypedDict

from torch import Tensor

from .._methods.node import Node, Point
from .._methods.paper.method import local_steps
from .._methods.vectors import norm
from ._schedule import Schedule


@dataclass(frozen=True)
class PartlyMixedTracking(Schedule):
    """GTA-1, ``x+ = W x - lr y``, or with ``mixes_step`` GTA-2, ``x+ = W (x - lr y)``; ``y+ = W y + dg``."""

    mixes_step: bool = False

    def start(self, node: Node, point: Point) -> Tensor:
        return point.gradient

    def step(self, node: Node, point: Point, state: Tensor) -> tuple[Point, Tensor]:
        local = local_steps(node, point, self.max_local_steps, state)
        if self.mixes_step:
            x = node.mix(local.x, self.gossip_rounds)
        else:
            x = node.mix(local.last.x, self.gossip_rounds) - node.lr * local.tracker
        new = node.evaluate(x)
        tracker = node.mix(local.tracker, self.gossip_rounds) + (new.gradient - local.last.gradient)
        node.report(tracker_norm=norm(tracker), gossip_rounds=self.gossip_rounds)
        return new, tracker


class LaggedState(TypedDict):
    tracker: Tensor
    mixing_is_due: bool


@dataclass(frozen=True)
class LaggedTracking(Schedule):
    """LSGT and FlexGT: local steps ``x -= lr y; y += dg``, then ``x = W x; y = W y``.

    They take no gradient at the mixed point. So an iteration ends before its mixing and the next one begins
    with it: the model is then at a point whose gradient is known, and none is spent on measuring the error.
    """

    def start(self, node: Node, point: Point) -> LaggedState:
        return LaggedState(tracker=point.gradient, mixing_is_due=False)

    def step(self, node: Node, point: Point, state: LaggedState) -> tuple[Point, LaggedState]:
        tracker = state["tracker"]
        if state["mixing_is_due"]:
            point = point._replace(x=node.mix(point.x, self.gossip_rounds))
            tracker = node.mix(tracker, self.gossip_rounds)
        local = local_steps(node, point, self.max_local_steps, tracker)
        new = node.evaluate(local.x)
        tracker = local.tracker + (new.gradient - local.last.gradient)
        node.report(tracker_norm=norm(tracker), gossip_rounds=self.gossip_rounds)
        return new, LaggedState(tracker=tracker, mixing_is_due=True)
