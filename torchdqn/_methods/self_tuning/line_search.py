"""How long a step may be: a test on the network's loss, and a trust radius. All nodes decide alike."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..node import Node, Point
from ..vectors import dot, is_finite, norm

_TRIALS = 8
_SUFFICIENT_DECREASE = 1e-4
_MAX_REACH = 50


class SearchResult(NamedTuple):
    """What became of a step. All but ``point`` is the same on every node."""

    point: Point
    fraction: float  # of the step that was kept; 0 if it was taken back
    descent: float  # the fall of the loss that the slope at the start promised
    radius: float  # for the next step
    local: bool  # whether any node took local steps


def network_mean(node: Node, *values: float) -> list[float]:
    """The nodes' mean of a few scalars, with the same bits on every node."""
    means: list[float] = node.all_reduce(torch.tensor(values, dtype=torch.float64, device="cpu")).tolist()
    return means


def is_usable(point: Point) -> bool:
    return math.isfinite(point.loss) and is_finite(point.gradient)


def loss_rounding(point: Point, step: Tensor, loss_scale: float) -> float:
    """The change of the loss along ``step`` that may be rounding alone: a generous bound.

    A loss near zero may be the difference of terms as large as ``loss_scale``. And a closure may work in
    float32 on float64 weights, which matters only near the end, where steps are short.
    """
    eps = torch.finfo(point.x.dtype).eps
    coarsest = torch.finfo(torch.float32).eps if norm(step) < norm(point.x) / 100 else eps
    return math.pow(coarsest, 2 / 3) * abs(point.loss) + 10 * eps * loss_scale


class Proposal(NamedTuple):
    x: Tensor  # after mixing
    length: float  # of this node's own step, before mixing and rounding
    local: bool  # whether this node took local steps


def line_search(
    node: Node,
    start: Point,
    tracker: Tensor,
    proposal: Proposal,
    radius: float,
    slack: float,
    loss_scale: float,
) -> SearchResult:
    """Go to the proposed point, or back towards ``start`` until the network's loss falls.

    Nodes stand at different points, so their mean loss differs at first order from the loss at their mean.
    That of the surrogates ``f_i(x) + (v_i - g_i).x`` differs at second order, which ``slack`` allows for.
    Where the change may be rounding, the slopes at the two ends decide.
    """
    correction = tracker - start.gradient
    fraction, refused = 1.0, math.inf
    for trial in range(_TRIALS):
        point = node.evaluate(proposal.x if trial == 0 else start.x.lerp(proposal.x, fraction))
        step = point.x - start.x
        rise = point.loss - start.loss + dot(correction, step) if is_usable(point) else math.inf
        slopes = dot(tracker, step), dot(point.gradient + correction, step)
        own_length = max(norm(step), fraction * proposal.length)
        rise, before, after, length, local, level = network_mean(
            node, rise, *slopes, own_length, proposal.local, loss_rounding(start, step, loss_scale)
        )
        finite = math.isfinite(rise + before + after)
        if abs(rise) <= level:
            rise = (before + after) / 2
        if finite and rise <= _SUFFICIENT_DECREASE * min(before, 0) + slack:
            if 0 < length < math.inf:
                radius = _next_radius(radius, length, before, after, refused)
            return SearchResult(point, fraction, -before, radius, local > 0)
        if 0 < length < math.inf:
            refused = length
        if before >= 0:
            break
        # To the lowest point of the parabola; a second miss means that the scale itself is wrong.
        lowest = -before / (2 * (rise - before)) if finite and rise > before else 0.0
        fraction *= min(max(lowest, 0.01 if trial else 0.1), 0.5)
    return SearchResult(start, 0.0, 0.0, refused / 2 if refused < math.inf else radius, local > 0)


def _next_radius(radius: float, length: float, before: float, after: float, refused: float) -> float:
    # The slopes say how many such steps away the lowest point on this line is.
    reach = min(before / (before - after), _MAX_REACH) if before < after else _MAX_REACH
    if refused < math.inf:
        return max(2 * length, min(reach * length, refused / 2))
    return max(2 * max(reach, 2) * length, radius / 2 if radius < math.inf else 0.0)
