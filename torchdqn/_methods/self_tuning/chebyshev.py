"""Gossip with Chebyshev acceleration: the polynomial in W that shrinks disagreement most for its degree."""

import math
from collections.abc import Iterator

from torch import Tensor

from ..._compression.codecs import CODECS
from ..mixing import Mixed, Round, gossip
from ..node import Copies, Node, Trigger


class Chebyshev:
    def __init__(self, node: Node, compression: str | None = None) -> None:
        self._node = node
        self._compression = compression
        self._error = CODECS[compression].error
        smallest, second = node.spectrum
        low, high = 1 - second, 1 - smallest
        # Momentum amplifies a codec's errors in the fastest modes, without bound for int4 on a path of 10.
        # Aiming at a wider spectrum damps those modes. The margin is a heuristic.
        high *= 1 + self._error * (1 + math.sqrt(high / low))
        self._centre = (high + low) / 2
        self._radius = (high - low) / (high + low)
        # A stale copy's error is amplified likewise, so thresholds shrink by this factor.
        self.threshold_factor = math.sqrt(low / high)

    def rounds(self, shrink: float) -> int:
        """The fewest rounds that multiply any disagreement by at most ``shrink``."""
        if not self._node.neighbours:
            return 0
        mixing = math.acosh(1 / shrink) / math.acosh(1 / max(self._radius, 1e-12))
        # A round's coding error is itself disagreement, so it takes two rounds to gain that factor.
        coding = 2 * math.log(shrink) / math.log(self._error) if self._error else 1
        return math.ceil(max(mixing, coding))

    def mix(self, value: Tensor, copies: Copies, rounds: int, trigger: Trigger | None = None) -> Mixed:
        return gossip(self._node, value, self._schedule(rounds, trigger), copies, self._compression)

    def _schedule(self, rounds: int, trigger: Trigger | None) -> Iterator[Round]:
        """The rounds of the Chebyshev semi-iteration, whose relaxation factor is omega."""
        omega = 1.0
        for index in range(rounds):
            if index:
                omega = 1 / (1 - self._radius**2 * omega / (2 if index == 1 else 4))
            yield Round(trigger, momentum=omega - 1, gain=omega / self._centre)
