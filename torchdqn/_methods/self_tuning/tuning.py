"""How the self-tuning method adapts its settings to sums over the network. All nodes decide alike."""

import math
from typing import NamedTuple, TypedDict

import torch
from torch import Tensor

from ..node import Node, Point
from ..vectors import dot, norm
from .line_search import SearchResult, network_mean

_MAX_DEPTH = 4.0
_MAX_PAUSE = 64
_SMOOTHING = 0.3
_FAST = 0.4


class Tuning(TypedDict):
    """The settings for the next iteration, and what is remembered in order to choose them."""

    radius: float  # the trust radius
    depth: float  # the gossip's rounds, as a multiple of the usual
    curvature: float  # s.y of the last step
    contraction: float  # of the steps' lengths, smoothed
    slack: float  # the share of the last change of loss that was due to disagreement
    pause: int  # iterations to go without local steps
    next_pause: int  # the length of the next such pause
    first_loss: float
    peak_gradient: float  # since the trackers were built: their sum is exact to its rounding
    repair: str  # what the next iteration does first: "", "agree" or "rebuild"
    finished: bool  # the loss is as good as zero


class StepMeans(NamedTuple):
    """Means over the nodes, after a step s."""

    curvature: float  # s.(change of tracker)
    own_curvature: float  # s.(change of gradient)
    floor: float  # what the rounding of x and of the gradient alone would add to these
    tracker: float  # norms
    gradient: float
    loss: float

    @property
    def slack(self) -> float:
        """By how much the nodes' steps differed, squared, in the Hessian's norm and so in any units."""
        slack = abs(self.own_curvature - self.curvature)
        return slack if math.isfinite(slack) else 0.0

    @property
    def is_rounding(self) -> bool:
        return not max(abs(self.curvature), abs(self.own_curvature)) > 10 * self.floor

    def show_curvature(self, tuning: Tuning) -> bool:
        """Whether the tracker changed because of the step, and not of disagreement or rounding."""
        # A fast run has good pairs already, and a rough one would set it back; a slow run needs them all.
        return self.slack <= (0.05 if is_fast(tuning) else 1.0) * self.curvature and not self.is_rounding

    def show_short_step(self, search: SearchResult) -> bool:
        """Whether a whole step left the slope nearly as steep as it was."""
        return search.fraction == 1 and self.tracker > 0 and self.curvature <= search.descent / 4


def measure(
    node: Node,
    new: Point,
    tracker: Tensor,
    step: Tensor,
    change: Tensor,
    own_change: Tensor,
    diagonal: Tensor,
) -> StepMeans:
    """``step`` led to ``new``. It changed the tracker by ``change``, and the gradient by ``own_change``."""
    eps = torch.finfo(step.dtype).eps
    x, gradient = eps * new.x, eps * new.gradient
    floor = dot(x, x / diagonal) + dot(gradient, gradient * diagonal)
    own = StepMeans(
        dot(step, change), dot(step, own_change), floor, norm(tracker), norm(new.gradient), abs(new.loss)
    )
    return StepMeans(*network_mean(node, *own))


def is_fast(tuning: Tuning) -> bool:
    """Whether steps shrink about as fast as gossip removes disagreement: more work would be wasted."""
    return tuning["contraction"] < _FAST


def first_tuning(radius: float, loss: float, gradient: float) -> Tuning:
    return Tuning(
        radius=radius,
        depth=1.0,
        curvature=0.0,
        contraction=0.04,
        slack=0.0,
        pause=0,
        next_pause=2,
        first_loss=loss,
        peak_gradient=gradient,
        repair="",
        finished=False,
    )


def next_tuning(old: Tuning, search: SearchResult, means: StepMeans, eps: float) -> Tuning:
    tuning = old.copy()
    curvature, slack = means.curvature, means.slack
    tuning["radius"], tuning["slack"], tuning["curvature"] = search.radius, slack, curvature
    if math.isfinite(curvature) and abs(old["curvature"]) > 0:
        ratio = min(max(math.sqrt(abs(curvature / old["curvature"])), 0.03), 3.0)
        tuning["contraction"] = min(old["contraction"] ** (1 - _SMOOTHING) * ratio**_SMOOTHING, 1.0)
    tuning["depth"] = min(max(old["depth"] + _deepening(means, tuning), 1.0), _MAX_DEPTH)

    # Local steps that led to a shortened step are left out for a while, and for longer each time.
    tuning["pause"] = max(old["pause"] - 1, 0)
    if search.local and search.fraction < 1:
        tuning["pause"], tuning["next_pause"] = old["next_pause"], min(2 * old["next_pause"], _MAX_PAUSE)
    elif search.local:
        tuning["next_pause"] = max(old["next_pause"] - 1, 2)

    # A shortened step also undoes mixing, so disagreement that blocks steps would never go away by itself.
    crowded = search.fraction < 1 and slack > abs(curvature) and not means.is_rounding
    tuning["repair"] = "agree" if crowded or search.fraction == 0 else ""
    peak = tuning["peak_gradient"] = max(old["peak_gradient"], means.gradient)
    if means.tracker < 10 * eps * peak and means.gradient < peak / 100:
        tuning["repair"], tuning["peak_gradient"] = "rebuild", means.gradient

    # On separable data the loss falls for ever while x runs away, and the nodes would never come to agree.
    tuning["finished"] = max(means.loss, search.descent) < eps**3 * min(old["first_loss"], 1.0)
    return tuning


def _deepening(means: StepMeans, tuning: Tuning) -> float:
    if means.is_rounding or means.slack < 1e-4 * abs(means.curvature):
        return -0.5
    if means.slack > 0.1 * abs(means.curvature):
        return 0.0 if is_fast(tuning) else 0.5
    return -0.1 if means.slack < 0.02 * abs(means.curvature) else 0.0
