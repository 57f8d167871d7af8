"""Local L-BFGS steps, taken only as far as a node's own data can stand in for the network's."""

import math
from typing import NamedTuple

from torch import Tensor

from ..node import Node, Point
from ..vectors import dot, is_finite, norm
from . import lbfgs
from .line_search import is_usable, loss_rounding

_MAX_MISMATCH = 0.3


class Limits(NamedTuple):
    """What ends the local steps of one iteration."""

    steps: int
    reason: str  # why there are no more
    radius: float  # the trust radius
    mismatch: float  # along the last step; see the function of that name
    loss_scale: float  # see ``loss_rounding``


class LocalResult(NamedTuple):
    step: Tensor  # all local steps together; nothing has been evaluated at its end
    evaluated: bool  # whether the closure was called on the way


def mismatch(memory: lbfgs.Memory, step: Tensor, own_change: Tensor, network_change: Tensor) -> float:
    """The error of a node's change of gradient along a step, relative to the network's, in the norm of H."""
    error = own_change - network_change
    squared = dot(error, lbfgs.times(memory, error)) / dot(step, network_change)
    return math.sqrt(squared) if squared >= 0 else math.inf


def local_steps(
    node: Node, anchor: Point, tracker: Tensor, memory: lbfgs.Memory, limits: Limits, history: int
) -> LocalResult:
    """Steps ``x -= lr H v`` on the surrogate ``f_i(x) + (v - g_i).x``, within the trust radius."""
    point, slope, steps, evaluated = anchor, tracker, 1, False
    step = -node.lr * lbfgs.times(memory, tracker)
    if not is_finite(step):
        step = anchor.x * 0
    length, reason = norm(step), None
    if length > limits.radius:
        step, reason = step * (limits.radius / length), "drift"
    elif limits.steps > 1 and limits.mismatch > _MAX_MISMATCH:
        reason = "mismatch"
    while reason is None and steps < limits.steps:
        moved, evaluated = node.evaluate(point.x + step), True
        change = moved.gradient - point.gradient
        rise = moved.loss - point.loss + dot(slope - point.gradient, step)
        learned = None
        if is_usable(moved) and rise <= loss_rounding(point, step, limits.loss_scale):
            learned = lbfgs.updated(memory, moved.x - point.x, change, history)
        if learned is None:
            step, reason = step / 2, "worse"
            break
        point, slope, memory = moved, slope + change, learned
        step, drift = -node.lr * lbfgs.times(memory, slope), point.x - anchor.x
        if not norm(drift + step) <= 2 * limits.radius:
            step, reason = anchor.x * 0, "drift"
            break
        steps += 1
        # The surrogate's gradient is off by about the mismatch times the way come: below that it is noise.
        if -dot(step, slope) < limits.mismatch**2 * -dot(drift, tracker):
            reason = "mismatch"
    step = point.x - anchor.x + step
    node.report(local_steps=steps, stop_reason=reason or limits.reason, drift=norm(step))
    return LocalResult(step, evaluated)
