"""How many gradients to gather for one exchange.

Gathering costs no progress while the mean gradient is mostly noise (McCandlish and others, 2018, "An
empirical model of large-batch training"). Each node watches a few coordinates of its gradients. Their sum
over the network gives the signal, and their scatter in time on each node gives the noise, in which skewed
data plays no part.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..minibatch import Context, Slot
from .gradients import Gradient

COORDINATES = 128
NOISE_RATIO = 1.0  # gather until the noise of the mean is this share of the signal's square
MEMORY = 0.8
GROWTH = 4  # exchanges for each further gradient that a period may have


class Noise(NamedTuple):
    """One node's view of the watched coordinates in the current period, on the CPU."""

    total: Tensor
    last: Tensor
    scatter: Tensor  # half the squared differences of successive gradients, summed
    count: int  # type: ignore[assignment]

    @classmethod
    def first(cls, like: Tensor, budget: int) -> "Noise":
        zeros = torch.zeros(COORDINATES if budget > 1 else 0, dtype=like.dtype, device="cpu")
        return cls(zeros, zeros, zeros.new_zeros(()), 0)

    def observed(self, context: Context, gradient: Gradient, copies: NDArray[np.int64], salt: int) -> "Noise":
        if not len(self.total) or not gradient.present.any():
            return self
        own = _sample(context.slots, gradient, copies, salt)
        sample = context.shards.team.combined(own, lambda parts: torch.stack(parts).sum(dim=0)).to(self.total)
        scatter = self.scatter + (sample - self.last).square().sum() / 2 if self.count else self.scatter
        return Noise(self.total + sample, sample, scatter, self.count + 1)

    def evidence(self) -> NDArray[np.float32]:
        """The period's mean, and the variance of one gradient."""
        if not len(self.total):
            return np.zeros(0, np.float32)
        variance = self.scatter / max(1, self.count - 1)
        return torch.cat([self.total / max(1, self.count), variance[None]]).float().numpy()


class Period(NamedTuple):
    """The same on all nodes: it is computed from the same bytes, by arithmetic that is exactly rounded."""

    length: int = 1
    noise_share: float = 0.0  # of one step's squared mean gradient, a running mean
    exchanges: int = 0

    def following(self, evidence: NDArray[np.float32], budget: int) -> "Period":
        if budget == 1:
            return self._replace(exchanges=self.exchanges + 1)
        *mean, noise = evidence.tolist()
        share, square = self.noise_share, math.fsum(value * value for value in mean)
        if self.length > 1 and 0 < square + noise < math.inf:
            share += (1 - MEMORY) * (noise / (square + noise * (1 - 1 / self.length)) - share)
        safe = budget if share >= 1 else share / (1 - share) / NOISE_RATIO
        # Noise shows only between two gradients at the same weights, so some periods must have two.
        least = 2 if self.exchanges % 4 == 0 else 1
        length = min(budget, max(least, min(math.ceil(safe), 1 + (self.exchanges + 1) // GROWTH)))
        return Period(length, share, self.exchanges + 1)


def _sample(slots: Sequence[Slot], gradient: Gradient, copies: NDArray[np.int64], salt: int) -> Tensor:
    """Scattered coordinates of every tensor, folded into one short vector. ``salt`` picks others."""
    lengths = np.array([slot.size for slot in slots])
    strides = lengths // (4 * COORDINATES) | 1
    counts = lengths // strides
    weights = np.repeat(np.sqrt(strides) * gradient.multiplier / copies, counts)
    sample = np.zeros(len(weights) + -len(weights) % COORDINATES)
    picks, places = [], []
    for slot, values, stride, count, end in zip(
        slots, gradient.values, strides.tolist(), counts.tolist(), counts.cumsum().tolist(), strict=True
    ):
        if values is not None:
            first, offset = divmod(salt % stride - slot.piece.start, stride)  # ``-first`` picks lie before
            picks.append(values[offset::stride][: max(0, count + first)])
            places.append(end - count - first + np.arange(len(picks[-1])))
    if picks:
        sample[np.concatenate(places)] = torch.cat(picks).cpu().double().numpy()
    generator = torch.Generator("cpu").manual_seed(salt)
    signs = torch.randint(2, weights.shape, generator=generator, dtype=torch.int8, device="cpu") * 2 - 1
    sample[: len(weights)] *= weights * signs.numpy()
    return torch.from_numpy(sample.reshape(-1, COORDINATES).sum(axis=0))
