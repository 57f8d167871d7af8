"""What the self-tuning method concludes from the network's sums. It is the same on every node."""

import math
from typing import NamedTuple, TypedDict

from .trust import Verdict

_MAX_DEPTH = 4.0
_MAX_PAUSE = 64
_SMOOTHING = 0.3
_FAST = 0.4


class Pace(TypedDict):
    radius: float
    depth: float  # the gossip's rounds, as a multiple of the usual
    curvature: float  # s.y of the last step
    contraction: float  # of the steps' lengths, smoothed
    slack: float  # the share of the last change of loss that was due to disagreement
    pause: int  # iterations to go without local steps
    next_pause: int
    first_loss: float
    peak_gradient: float  # since the trackers were built: their sum is exact to its rounding
    repair: str  # what the next iteration does first: "", "agree" or "rebuild"
    finished: bool  # the loss is as good as zero


class Evidence(NamedTuple):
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

    def is_clear(self, pace: Pace) -> bool:
        """Whether the tracker changed because of the step, and not of disagreement or rounding."""
        # A fast run has good pairs already, and a rough one would set it back; a slow run needs them all.
        return self.slack <= (0.05 if is_fast(pace) else 1.0) * self.curvature and not self.is_rounding

    def shows_too_short(self, verdict: Verdict) -> bool:
        """Whether a whole step left the slope nearly as steep as it was."""
        return verdict.fraction == 1 and self.tracker > 0 and self.curvature <= verdict.descent / 4


def is_fast(pace: Pace) -> bool:
    """Whether steps shrink about as fast as gossip removes disagreement: more work would be wasted."""
    return pace["contraction"] < _FAST


def first_pace(radius: float, loss: float, gradient: float) -> Pace:
    return Pace(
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


def next_pace(old: Pace, verdict: Verdict, evidence: Evidence, eps: float) -> Pace:
    pace = old.copy()
    curvature, slack = evidence.curvature, evidence.slack
    pace["radius"], pace["slack"], pace["curvature"] = verdict.radius, slack, curvature
    if math.isfinite(curvature) and abs(old["curvature"]) > 0:
        ratio = min(max(math.sqrt(abs(curvature / old["curvature"])), 0.03), 3.0)
        pace["contraction"] = min(old["contraction"] ** (1 - _SMOOTHING) * ratio**_SMOOTHING, 1.0)
    pace["depth"] = min(max(old["depth"] + _deepening(evidence, pace), 1.0), _MAX_DEPTH)

    # Local steps that led to a shortened step are left out for a while, and for longer each time.
    pace["pause"] = max(old["pause"] - 1, 0)
    if verdict.local and verdict.fraction < 1:
        pace["pause"], pace["next_pause"] = old["next_pause"], min(2 * old["next_pause"], _MAX_PAUSE)
    elif verdict.local:
        pace["next_pause"] = max(old["next_pause"] - 1, 2)

    # A shortened step also undoes mixing, so disagreement that blocks steps would never go away by itself.
    crowded = verdict.fraction < 1 and slack > abs(curvature) and not evidence.is_rounding
    pace["repair"] = "agree" if crowded or verdict.fraction == 0 else ""
    peak = pace["peak_gradient"] = max(old["peak_gradient"], evidence.gradient)
    if evidence.tracker < 10 * eps * peak and evidence.gradient < peak / 100:
        pace["repair"], pace["peak_gradient"] = "rebuild", evidence.gradient

    # On separable data the loss falls for ever while x runs away, and the nodes would never come to agree.
    pace["finished"] = max(evidence.loss, verdict.descent) < eps**3 * min(old["first_loss"], 1.0)
    return pace


def _deepening(evidence: Evidence, pace: Pace) -> float:
    if evidence.is_rounding or evidence.slack < 1e-4 * abs(evidence.curvature):
        return -0.5
    if evidence.slack > 0.1 * abs(evidence.curvature):
        return 0.0 if is_fast(pace) else 0.5
    return -0.1 if evidence.slack < 0.02 * abs(evidence.curvature) else 0.0
