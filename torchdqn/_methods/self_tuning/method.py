"""The default full-gradient method: AdaDQN that chooses its own stepsize, gossip and local steps.

The rules here are heuristics; the paper's proof does not cover them. docs/full-gradient.md measures each.
"""

import math
from dataclasses import dataclass, replace
from typing import TypedDict

import torch
from torch import Tensor

from ..node import Node, Point
from ..vectors import dot, norm
from . import lbfgs
from .consensus import Consensus, LastSent
from .line_search import Proposal, line_search, network_mean
from .local_steps import Limits, local_steps, mismatch
from .tuning import Tuning, first_tuning, is_fast, measure, next_tuning

_LOCAL_STEPS = 5
_PROBE = 0.04  # the share of the loss that the first step aims to take off


class State(TypedDict):
    """Checkpoints hold these keys, and those of the records within: a new name needs a migration."""

    tracker: Tensor
    memory: lbfgs.Memory
    last_sent: LastSent
    mismatch: float  # of this node's curvature with the network's, along the last step
    tuning: Tuning


@dataclass(frozen=True)
class SelfTuning:
    """None leaves a choice to the method. ``compression`` is a key of ``codecs.CODECS``."""

    max_local_steps: int | None = None
    gossip_rounds: int | None = None
    history: int | None = None
    trigger_threshold: float | None = None
    compression: str | None = None

    def resolved(self, size: int) -> "SelfTuning":
        """With the choices filled in that stay fixed for a model of ``size`` parameters."""
        steps, history = self.max_local_steps or _LOCAL_STEPS, self.history or _history(size)
        return replace(self, max_local_steps=steps, history=history)

    def start(self, node: Node, point: Point) -> State | None:
        """Nothing yet: if the nodes start apart they must move first, and only ``step`` may move them."""
        return None

    def step(self, node: Node, point: Point, state: State | None) -> tuple[Point, State]:
        sent = state["last_sent"] if state else LastSent(x={}, tracker={})
        consensus = Consensus(node, sent, self.compression, self.gossip_rounds, self.trigger_threshold)
        if state is None:
            point, state = _first_state(node, consensus, point)
        elif state["tuning"]["repair"]:
            point, state = _repair(consensus, point, state)
        tracker, memory, tuning = state["tracker"], state["memory"], state["tuning"]
        history, limits = self.history or _history(len(point.x)), self._limits(node, point, state)
        consensus.plan(tuning["depth"], tuning["contraction"])

        # Step on this node's own data, then mix x.
        local = local_steps(node, point, tracker, memory, limits, history)
        x = consensus.mix_x(point.x, local.step, memory["diagonal"])

        # Shorten the step until the network's loss falls, then track the gradient there.
        proposal = Proposal(x, norm(local.step), local.evaluated)
        search = line_search(
            node, point, tracker, proposal, tuning["radius"], tuning["slack"], limits.loss_scale
        )
        new = search.point
        new_tracker = consensus.mix_tracker(tracker, point, new, memory["diagonal"])

        # Judge the step by sums over the network, so that all nodes tune alike.
        step, change, own_change = new.x - point.x, new_tracker - tracker, new.gradient - point.gradient
        means = measure(node, new, new_tracker, step, change, own_change, memory["diagonal"])
        tuning = next_tuning(tuning, search, means, torch.finfo(step.dtype).eps)

        # Learn the curvature along the step, unless noise hid it.
        own_mismatch = math.inf
        if means.show_curvature(tuning) and (learned := lbfgs.updated(memory, step, change, history)):
            memory = learned
            if self.max_local_steps != 1:
                own_mismatch = mismatch(memory, step, own_change, change)
        elif node.lr and not tuning["finished"] and means.show_short_step(search):
            memory = lbfgs.lengthened(memory)

        node.report(
            disagreement=norm(x - point.x - local.step),
            tracker_norm=norm(new_tracker),
            step_fraction=search.fraction,
            trust_radius=tuning["radius"],
            history=history,
            max_local_steps=self.max_local_steps or _LOCAL_STEPS,
        )
        return new, State(
            tracker=new_tracker, memory=memory, last_sent=consensus.sent, mismatch=own_mismatch, tuning=tuning
        )

    def _limits(self, node: Node, point: Point, state: State) -> Limits:
        tuning = state["tuning"]
        steps, reason = self.max_local_steps or _LOCAL_STEPS, "budget"
        if steps > 1 and (is_fast(tuning) or not node.neighbours):
            steps, reason = 1, "consensus"
        elif steps > 1 and tuning["pause"]:
            steps, reason = 1, "paused"
        radius = 0.0 if tuning["finished"] else tuning["radius"]
        loss_scale = min(tuning["first_loss"], dot(point.x, point.x / state["memory"]["diagonal"]))
        return Limits(steps, reason, radius, state["mismatch"], loss_scale)


def _first_state(node: Node, consensus: Consensus, point: Point) -> tuple[Point, State]:
    """The answer to the start, and to every change of membership. If the nodes' x differ, they are mixed."""
    if not consensus.adopt_if_common(point.x):
        point = consensus.agree_on_x(consensus.agree_on_x(point))
    tracker, slope = consensus.agree_on_tracker(point.gradient, point.gradient)
    loss, extent, gradient = network_mean(node, abs(point.loss), norm(point.x), norm(point.gradient))
    # The first step is a probe, the same in any units. Its pair then sets the scale.
    scale = _PROBE * (loss / slope if loss else extent or 1) / slope if slope else 1.0
    limits = torch.finfo(point.x.dtype)
    memory = lbfgs.empty(point.x, min(max(scale, limits.tiny), limits.max) if scale >= 0 else 1.0)
    tuning = first_tuning(extent or math.inf, loss, gradient)
    return point, State(
        tracker=tracker, memory=memory, last_sent=consensus.sent, mismatch=math.inf, tuning=tuning
    )


def _repair(consensus: Consensus, point: Point, state: State) -> tuple[Point, State]:
    """Remove the disagreement that got in a step's way, and on "rebuild" the trackers' rounding too."""
    moved = consensus.agree_on_x(point)
    tracker = moved.gradient
    if state["tuning"]["repair"] != "rebuild":
        tracker = state["tracker"] + (moved.gradient - point.gradient)
    state = state.copy()
    state["tracker"], _ = consensus.agree_on_tracker(tracker, moved.gradient)
    return moved, state


def _history(size: int) -> int:
    """100 pairs while they take little memory, and never fewer than 10."""
    return min(max(2**22 // size, 10), 100)
