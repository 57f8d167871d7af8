"""How the self-tuning method mixes x and the tracker: how deeply, and when a node stays silent."""

import math
import zlib
from typing import TypedDict

import torch
from torch import Tensor

from ..mixing import Copies
from ..node import Node, Point
from ..vectors import norm
from .chebyshev import Chebyshev, Trigger, size
from .trust import is_usable, network_mean

# By how much an ordinary iteration shrinks disagreement. The tracker's spoils the pairs, so it gets more.
_SHRINK_X, _SHRINK_TRACKER = 0.1, 0.04
_THRESHOLD = 0.1
_DEEP_SHRINK = 0.003
_MAX_DEEP_CYCLES = 8


class Shared(TypedDict):
    """The copies that both ends of each link keep."""

    x: Copies
    tracker: Copies


class Mixer:
    """One node's gossip during one iteration. ``rounds`` and ``threshold`` override the automatic choices."""

    def __init__(
        self, node: Node, shared: Shared, compression: str | None, rounds: int | None, threshold: float | None
    ) -> None:
        self.shared = Shared(x=shared["x"], tracker=shared["tracker"])
        self._node = node
        self._gossip = Chebyshev(node._network, compression)
        self._rounds = rounds
        self._threshold = threshold

    def choose(self, depth: float, contraction: float) -> None:
        """``depth`` multiplies the rounds; the next step should be ``contraction`` times as long as this."""
        x, tracker = (round(depth * self._gossip.rounds(shrink)) for shrink in (_SHRINK_X, _SHRINK_TRACKER))
        self._rounds_x, self._rounds_tracker = self._rounds or x, self._rounds or tracker
        automatic = _THRESHOLD * self._gossip.tolerance * contraction * _SHRINK_X ** (depth - 1)
        self._relative = automatic if self._threshold is None else self._threshold
        self._node.report(
            gossip_rounds=self._rounds_x,
            tracker_rounds=self._rounds_tracker,
            trigger_threshold=self._relative,
        )

    def x(self, x: Tensor, step: Tensor, diagonal: Tensor) -> Tensor:
        """Mix ``x + step``."""
        trigger = self._trigger(step, x, _normalised(diagonal.reciprocal()))
        mixed, self.shared["x"] = self._gossip.mix(x + step, self.shared["x"], self._rounds_x, trigger)
        return mixed

    def tracker(self, tracker: Tensor, old: Point, new: Point, diagonal: Tensor) -> Tensor:
        """Add this node's change of gradient, and mix."""
        trigger = self._trigger(tracker, new.gradient, _normalised(diagonal))
        tracker = tracker + (new.gradient - old.gradient)
        return self._mix_tracker(tracker, self._rounds_tracker, trigger)

    def agree_on_x(self, point: Point) -> Point:
        """Bring the nodes close together. Their mean stays where it is, so this needs no test of the loss."""
        trigger = self._trigger(point.x * 0, point.x, torch.ones_like(point.x))
        rounds = self._gossip.rounds(_DEEP_SHRINK)
        x, self.shared["x"] = self._gossip.mix(point.x, self.shared["x"], rounds, trigger)
        moved = self._node.evaluate(x)
        return point if network_mean(self._node, not is_usable(moved))[0] else moved

    def agree_on_tracker(self, tracker: Tensor, gradient: Tensor) -> tuple[Tensor, float]:
        """Mix until the disagreement is small beside the mean, however small that is. Also the mean norm."""
        trigger = self._trigger(gradient * 0, gradient, torch.ones_like(gradient))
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
        network = self._node._network
        checksum = zlib.crc32(x.cpu().contiguous().numpy().data)
        highest, minus_lowest = network.reduce(torch.tensor([checksum, -checksum]), torch.maximum).tolist()
        if highest != -minus_lowest:
            return False
        self.shared["x"] = dict.fromkeys([network.rank, *network.weights], x)
        return True

    def _mix_tracker(self, tracker: Tensor, rounds: int, trigger: Trigger | None) -> Tensor:
        tracker, self.shared["tracker"] = self._gossip.mix(tracker, self.shared["tracker"], rounds, trigger)
        return tracker

    def _trigger(self, progress: Tensor, whole: Tensor, weights: Tensor) -> Trigger | None:
        """Relative to ``progress``, but never so fine that the rounding of ``whole`` is sent."""
        if self._threshold == 0:
            return None
        threshold = torch.finfo(whole.dtype).eps * size(whole, weights)
        if progress.any():
            threshold = max(threshold, self._relative * size(progress, weights))
        return Trigger(threshold if threshold < math.inf else 0.0, weights)


def _normalised(weights: Tensor) -> Tensor:
    return weights / weights.max()
