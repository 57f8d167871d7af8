"""The default full-gradient method: AdaDQN that chooses its own stepsize, gossip and local steps.

The rules here are heuristics; the paper's proof does not cover them. docs/full-gradient.md measures each.
"""

import math
from dataclasses import dataclass
from typing import TypedDict

import torch
from torch import Tensor

from ..node import Node, Point
from ..vectors import dot, norm
from . import lbfgs
from .consensus import Mixer, Shared
from .pace import Evidence, Pace, first_pace, is_fast, next_pace
from .trust import Proposal, network_mean, search
from .trusted_steps import Budget, mismatch, trusted_steps

_LOCAL_STEPS = 5
_PROBE = 0.04  # the share of the loss that the first step aims to take off


class State(TypedDict):
    tracker: Tensor
    memory: lbfgs.Memory
    shared: Shared
    mismatch: float
    pace: Pace


@dataclass(frozen=True)
class SelfTuning:
    """None leaves a choice to the method. ``compression`` is a key of ``codecs.CODECS``."""

    max_local_steps: int | None = None
    gossip_rounds: int | None = None
    history: int | None = None
    trigger_threshold: float | None = None
    compression: str | None = None

    def start(self, node: Node, point: Point) -> State | None:
        """Nothing yet: if the nodes start apart they must move first, and only ``step`` may move them."""
        return None

    def step(self, node: Node, point: Point, state: State | None) -> tuple[Point, State]:
        shared = state["shared"] if state else Shared(x={}, tracker={})
        mixer = Mixer(node, shared, self.compression, self.gossip_rounds, self.trigger_threshold)
        if state is None:
            point, state = _begin(node, mixer, point)
        elif state["pace"]["repair"]:
            point, state = _repair(mixer, point, state)
        tracker, memory, pace = state["tracker"], state["memory"], state["pace"]
        history, budget = self.history or _history(point.x), self._budget(node, point, state)

        mixer.choose(pace["depth"], pace["contraction"])
        move = trusted_steps(node, point, tracker, memory, budget, history)
        proposal = Proposal(mixer.x(point.x, move.step, memory["diagonal"]), norm(move.step), move.evaluated)
        verdict = search(node, point, tracker, proposal, pace["radius"], pace["slack"], budget.terms)
        new = verdict.point
        new_tracker = mixer.tracker(tracker, point, new, memory["diagonal"])

        step, change, own_change = new.x - point.x, new_tracker - tracker, new.gradient - point.gradient
        own = dot(step, change), dot(step, own_change), _floor(new, memory["diagonal"])
        evidence = Evidence(*network_mean(node, *own, norm(new_tracker), norm(new.gradient), abs(new.loss)))
        pace = next_pace(pace, verdict, evidence, torch.finfo(step.dtype).eps)
        error = math.inf
        if evidence.is_clear(pace) and (learned := lbfgs.updated(memory, step, change, history)):
            memory = learned
            error = error if self.max_local_steps == 1 else mismatch(memory, step, own_change, change)
        elif node.lr and not pace["finished"] and evidence.shows_too_short(verdict):
            memory = lbfgs.lengthened(memory)
        node.report(
            disagreement=norm(proposal.x - point.x - move.step),
            tracker_norm=norm(new_tracker),
            step_fraction=verdict.fraction,
            trust_radius=pace["radius"],
            history=history,
            max_local_steps=self.max_local_steps or _LOCAL_STEPS,
        )
        return new, State(tracker=new_tracker, memory=memory, shared=mixer.shared, mismatch=error, pace=pace)

    def _budget(self, node: Node, point: Point, state: State) -> Budget:
        pace = state["pace"]
        steps, reason = self.max_local_steps or _LOCAL_STEPS, "budget"
        if steps > 1 and (is_fast(pace) or not node._network.weights):
            steps, reason = 1, "consensus"
        elif steps > 1 and pace["pause"]:
            steps, reason = 1, "paused"
        terms = min(pace["first_loss"], dot(point.x, point.x / state["memory"]["diagonal"]))
        return Budget(steps, reason, 0.0 if pace["finished"] else pace["radius"], state["mismatch"], terms)


def _begin(node: Node, mixer: Mixer, point: Point) -> tuple[Point, State]:
    if not mixer.adopt_if_common(point.x):
        point = mixer.agree_on_x(mixer.agree_on_x(point))
    tracker, slope = mixer.agree_on_tracker(point.gradient, point.gradient)
    loss, extent, gradient = network_mean(node, abs(point.loss), norm(point.x), norm(point.gradient))
    # The first step is a probe, the same in any units. Its pair then sets the scale.
    scale = _PROBE * (loss / slope if loss else extent or 1) / slope if slope else 1.0
    limits = torch.finfo(point.x.dtype)
    memory = lbfgs.empty(point.x, min(max(scale, limits.tiny), limits.max) if scale >= 0 else 1.0)
    pace = first_pace(extent or math.inf, loss, gradient)
    return point, State(tracker=tracker, memory=memory, shared=mixer.shared, mismatch=math.inf, pace=pace)


def _repair(mixer: Mixer, point: Point, state: State) -> tuple[Point, State]:
    """Remove the disagreement that got in a step's way, and on "rebuild" the trackers' rounding too."""
    moved = mixer.agree_on_x(point)
    tracker = moved.gradient
    if state["pace"]["repair"] != "rebuild":
        tracker = state["tracker"] + (moved.gradient - point.gradient)
    state = state.copy()
    state["tracker"], _ = mixer.agree_on_tracker(tracker, moved.gradient)
    return moved, state


def _history(x: Tensor) -> int:
    """100 pairs while they take little memory, and never fewer than 10."""
    return min(max(2**22 // len(x), 10), 100)


def _floor(point: Point, diagonal: Tensor) -> float:
    """The s.y of a step that is as small as the rounding of x, or of the gradient."""
    eps = torch.finfo(point.x.dtype).eps
    x, gradient = eps * point.x, eps * point.gradient
    return dot(x, x / diagonal) + dot(gradient, gradient * diagonal)
