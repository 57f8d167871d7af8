"""Local steps on the surrogate, and the rule by which they stop (Algorithm 2, lines 5 to 16)."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ..._checks import require_number
from ..node import Node, Point
from ..vectors import norm
from .curvature import MemorylessBFGS, Pair, inverse_hessian_times


@dataclass(frozen=True)
class StoppingRule:
    consensus_ratio: float = 1.0
    min_step: float = 1e-14
    max_drift: float = 100.0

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


class LocalResult(NamedTuple):
    x: Tensor  # after the last step, where nothing has been evaluated
    last: Point  # before the last step
    tracker: Tensor  # at ``last``


def local_steps(
    node: Node,
    anchor: Point,
    tracker: Tensor,
    budget: int,
    *,
    pair: Pair | None = None,
    curvature: MemorylessBFGS | None = None,
    rule: StoppingRule | None = None,
    disagreement: float = 0.0,
) -> LocalResult:
    """Up to ``budget`` steps ``x -= lr H v``, with ``v += g_new - g`` between them."""
    point, steps, reason = anchor, 1, None
    gradient_step = node.lr * norm(tracker)
    while True:
        step = node.lr * inverse_hessian_times(pair, tracker)
        if steps == budget:
            reason = "budget"
        elif rule is not None:
            reason = rule.reason(norm(step), norm(point.x - anchor.x), disagreement, gradient_step)
        if reason is not None:
            x = point.x - step
            node.report(local_steps=steps, stop_reason=reason, drift=norm(x - anchor.x))
            return LocalResult(x, point, tracker)
        moved = node.evaluate(point.x - step)
        change = moved.gradient - point.gradient
        tracker = tracker + change
        if curvature is not None:
            pair = curvature.update(moved.x - point.x, change, change)
        point, steps = moved, steps + 1
