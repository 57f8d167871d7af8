"""How the self-tuning method mixes x and the tracker: for how many rounds, and when a node stays silent."""

import math
import zlib
from typing import TypedDict

import torch
from torch import Tensor

from ..mixing import at_least
from ..node import Copies, Node, Point, Trigger
from ..vectors import dot, norm
from .chebyshev import Chebyshev
from .line_search import is_usable, network_mean

# By how much an ordinary iteration shrinks disagreement. The tracker's spoils the pairs, so it gets more.
_SHRINK_X, _SHRINK_TRACKER = 0.1, 0.04
_THRESHOLD = 0.1
_DEEP_SHRINK = 0.003
_MAX_DEEP_CYCLES = 8


class LastSent(TypedDict):
    """What this node and its neighbours last broadcast. It lasts from one iteration to the next."""

    x: Copies
    tracker: Copies


class Consensus:
    """One node's gossip during one iteration. ``rounds`` and ``threshold`` override the automatic choices."""

    def __init__(
        self, node: Node, sent: LastSent, compression: str | None, rounds: int | None, threshold: float | None
    ) -> None:
        self.sent = sent.copy()
        self._node = node
        self._gossip = Chebyshev(node, compression)
        self._rounds = rounds
        self._threshold = threshold

    def plan(self, depth: float, contraction: float) -> None:
        """Choose the rounds and the threshold of ``mix_x`` and ``mix_tracker``.

        ``depth`` multiplies the rounds. The next step should be ``contraction`` times as long as this one.
        """
        x, tracker = (round(depth * self._gossip.rounds(shrink)) for shrink in (_SHRINK_X, _SHRINK_TRACKER))
        self._rounds_x, self._rounds_tracker = self._rounds or x, self._rounds or tracker
        automatic = _THRESHOLD * self._gossip.threshold_factor * contraction * _SHRINK_X ** (depth - 1)
        self._relative = automatic if self._threshold is None else self._threshold
        self._node.report(
            gossip_rounds=self._rounds_x,
            tracker_rounds=self._rounds_tracker,
            trigger_threshold=self._relative,
        )

    def mix_x(self, x: Tensor, step: Tensor, diagonal: Tensor) -> Tensor:
        """Mix ``x + step``."""
        return self._mix_x(x + step, self._rounds_x, self._trigger(x, diagonal.reciprocal(), step))

    def mix_tracker(self, tracker: Tensor, old: Point, new: Point, diagonal: Tensor) -> Tensor:
        """Add this node's change of gradient, and mix."""
        trigger = self._trigger(new.gradient, diagonal, tracker)
        return self._mix_tracker(tracker + (new.gradient - old.gradient), self._rounds_tracker, trigger)

    def agree_on_x(self, point: Point) -> Point:
        """Bring the nodes close together. Their mean stays where it is, so this needs no test of the loss."""
        trigger = self._trigger(point.x, torch.ones_like(point.x))
        moved = self._node.evaluate(self._mix_x(point.x, self._gossip.rounds(_DEEP_SHRINK), trigger))
        return point if self._node.all_reduce(float(not is_usable(moved))) else moved

    def agree_on_tracker(self, tracker: Tensor, gradient: Tensor) -> tuple[Tensor, float]:
        """Mix until the disagreement is small beside the mean, however small that is. Also the mean norm."""
        trigger = self._trigger(gradient, torch.ones_like(gradient))
        rounds, before = self._gossip.rounds(_DEEP_SHRINK), norm(tracker)
        for _ in range(_MAX_DEEP_CYCLES):
            tracker = self._mix_tracker(tracker, rounds, trigger)
            before, after = network_mean(self._node, before, norm(tracker))
            if not after < before / 3:
                break
            before = after
        return tracker, after

    def adopt_if_common(self, x: Tensor) -> bool:
        """Whether all nodes hold this very ``x``. Then it serves as their copies, and need not be sent."""
        node, checksum = self._node, zlib.crc32(x.cpu().contiguous().numpy().data)
        highest, minus_lowest = node.all_reduce(
            torch.tensor([checksum, -checksum], device="cpu"), "max"
        ).tolist()
        if highest != -minus_lowest:
            return False
        self.sent["x"] = dict.fromkeys([node.rank, *node.neighbours], x)
        return True

    def _mix_x(self, x: Tensor, rounds: int, trigger: Trigger | None) -> Tensor:
        x, self.sent["x"], _ = self._gossip.mix(x, self.sent["x"], rounds, trigger)
        return x

    def _mix_tracker(self, tracker: Tensor, rounds: int, trigger: Trigger | None) -> Tensor:
        tracker, self.sent["tracker"], _ = self._gossip.mix(tracker, self.sent["tracker"], rounds, trigger)
        return tracker

    def _trigger(self, whole: Tensor, metric: Tensor, progress: Tensor | None = None) -> Trigger | None:
        """Fires on a change beyond the rounding of ``whole``, and beyond a share of ``progress``.

        Lengths are measured with the diagonal matrix ``metric``, so that they do not depend on the units.
        """
        if self._threshold == 0:
            return None
        metric = metric / metric.max()

        def length(vector: Tensor) -> float:
            return math.sqrt(dot(vector, metric * vector))

        threshold = torch.finfo(whole.dtype).eps * length(whole)
        if progress is not None and progress.any():
            threshold = max(threshold, self._relative * length(progress))
        # Strictly beyond, so that a node whose vector stays at zero is silent.
        return at_least(math.nextafter(threshold if threshold < math.inf else 0.0, math.inf), length)
