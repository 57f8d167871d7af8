"""Event-triggered gossip with Chebyshev acceleration, against copies that last from one call to the next."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._compression.codecs import CODECS
from ..._group.network import Network
from ..mixing import Copies, pull, share
from ..vectors import dot

# A codec's largest error, as a share of the largest value that it is given.
_CODEC_ERROR = {None: 0.0, "bf16": 2.0**-9, "int8": 1 / 254, "int4": 1 / 14}


class Trigger(NamedTuple):
    """A node broadcasts when it is further than ``threshold`` from its copy, in the norm with ``weights``."""

    threshold: float
    weights: Tensor

    def fires(self, change: Tensor) -> bool:
        return not size(change, self.weights) <= self.threshold


def size(vector: Tensor, weights: Tensor) -> float:
    return math.sqrt(dot(vector, weights * vector))


class Chebyshev:
    """Mixing by the polynomial in W that shrinks disagreement most for its degree. It keeps the mean."""

    def __init__(self, network: Network, compression: str | None = None) -> None:
        self._network = network
        self._codec = CODECS[compression]
        self._error = _CODEC_ERROR[compression]
        smallest, second = network.membership.spectrum
        low, high = 1 - second, 1 - smallest
        # Momentum amplifies a codec's errors in the fastest modes, without bound for int4 on a path of 10.
        # Aiming at a wider spectrum damps those modes. The margin is a heuristic.
        high *= 1 + self._error * (1 + math.sqrt(high / low))
        self._centre = (high + low) / 2
        self._radius = (high - low) / (high + low)
        # A stale copy's error is amplified likewise, so thresholds shrink by this factor.
        self.tolerance = math.sqrt(low / high)

    def rounds(self, shrink: float) -> int:
        """The fewest rounds that multiply any disagreement by at most ``shrink``."""
        if not self._network.weights and len(self._network.membership.members) == 1:
            return 0
        mixing = math.acosh(1 / shrink) / math.acosh(1 / max(self._radius, 1e-12))
        # A round's coding error is itself disagreement, so it takes two rounds to gain that factor.
        coding = 2 * math.log(shrink) / math.log(self._error) if self._error else 1
        return math.ceil(max(mixing, coding))

    def mix(
        self, value: Tensor, copies: Copies, rounds: int, trigger: Trigger | None = None
    ) -> tuple[Tensor, Copies]:
        """The mixed value and the new copies. Without copies or trigger, the node broadcasts."""
        network, squared = self._network, self._radius**2
        move, gain = torch.zeros_like(value), 1.0
        for index in range(rounds):
            fires = (
                trigger is None or network.rank not in copies or trigger.fires(value - copies[network.rank])
            )
            copies = share(network, value, copies, 0.0 if fires else math.inf, self._codec)
            if index:
                gain = 1 / (1 - squared * gain / (2 if index == 1 else 4))
            move.mul_(gain - 1).add_(pull(network, copies), alpha=gain / self._centre)
            value = value + move
        return value, copies
