"""A node's gradient as it enters the exchange: measured, left out if not finite, and bounded if a spike."""

import logging
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..._group.network import Network
from ..._group.team import Team
from .stacks import Mask

SPIKE = 10  # times the largest recent norm
_MEMORY = 0.999
_GROWTH = 4  # of the bound after a spike, so that a lasting change of scale soon passes
_log = logging.getLogger("torchdqn")


class Gradient(NamedTuple):
    """For each slot ``factor * values + decay * weights``, which is never formed whole.

    In a node of several processes only ``values`` and ``unscale`` are this one's own.
    """

    values: Sequence[Tensor | None]  # flat, in the parameter's dtype
    factor: float
    norms: NDArray[np.float64]  # of the values
    decays: NDArray[np.float64]
    present: Mask
    unscale: float = 1.0  # a further factor on the values, which the norms include

    @classmethod
    def measured(cls, values: Sequence[Tensor | None], factor: float, like: Tensor) -> "Gradient":
        present = np.array([own is not None for own in values])
        return cls(values, factor, norms_of(values, like), np.zeros(len(values)), present)

    def pooled(self, team: Team, copies: NDArray[np.int64], is_usable: bool) -> "Gradient | None":
        """As a part of the node's gradient, the mean over each slot's ``copies``. None if any is unusable.

        Of copies that differ, as without DDP, the norm is their norms' root mean square.
        """

        def combine(parts: list[Any]) -> Any:
            usable, present, squares = zip(*parts, strict=True)
            return all(usable), np.any(present, axis=0).tolist(), np.sum(squares, axis=0).tolist()

        with np.errstate(over="ignore", invalid="ignore"):
            own = (self.norms * self.factor) ** 2 / copies
        usable, present, squares = team.combined([is_usable, self.present.tolist(), own.tolist()], combine)
        pooled = Gradient(self.values, 1.0, np.sqrt(squares), self.decays, np.array(present), self.factor)
        return pooled if usable else None

    @property
    def norm(self) -> float:
        return abs(self.factor) * math.hypot(*self.norms)

    @property
    def multiplier(self) -> float:
        """Of this process's values."""
        return self.factor * self.unscale

    def only(self, kept: Mask) -> "Gradient":
        values = [values if is_kept else None for values, is_kept in zip(self.values, kept, strict=True)]
        norms, decays, present = np.where(kept, self.norms, 0), self.decays * kept, self.present & kept
        return Gradient(values, self.factor, norms, decays, present, self.unscale)

    def write(
        self,
        indices: Sequence[int],
        span: slice,
        weights: Sequence[Tensor],
        whole: Tensor,
        parts: Sequence[Tensor],
    ) -> None:
        """Form this span of these slots in ``parts``, which lie in ``whole``."""
        given = [
            (part, v) for part, i in zip(parts, indices, strict=True) if (v := self.values[i]) is not None
        ]
        if len(given) < len(parts):
            whole.zero_()
        # A GPU makes one launch for a list only if its tensors have one dtype.
        for dtype in {values.dtype for _, values in given}:
            alike = [(part, values) for part, values in given if values.dtype == dtype]
            torch._foreach_copy_([part for part, _ in alike], [v[span].view_as(part) for part, v in alike])
        if self.multiplier != 1:
            whole.mul_(self.multiplier)
        decays = self.decays[indices].tolist()
        for decay in set(decays) - {0}:
            pairs = [(p, w) for p, w, own in zip(parts, weights, decays, strict=True) if own == decay]
            torch._foreach_add_(*zip(*pairs, strict=True), alpha=decay)


class Screen(NamedTuple):
    """One node's guard against bad batches.

    A spike must not reach the residual, which would feed it into the steps for a long time.
    """

    peak: float = 0.0  # the largest recent norm; 0 before the first gradient
    skipped: int = 0
    bounded: int = 0

    def passed(self, gradient: Gradient) -> tuple[Gradient, "Screen"]:
        """What may be used of the gradient, and the screen after it."""
        if not math.isfinite(norm := gradient.norm):
            nothing = gradient.only(np.zeros(len(gradient.values), bool))._replace(factor=1.0, unscale=1.0)
            return nothing, self._replace(skipped=self.skipped + 1)
        if 0 < SPIKE * self.peak < norm:
            after = self._replace(peak=_GROWTH * self.peak, bounded=self.bounded + 1)
            return gradient._replace(factor=gradient.factor * self.peak / norm), after
        return gradient, self._replace(peak=max(norm, _MEMORY * self.peak)) if norm else self

    def calibrated(self, network: Network, norm: float) -> "Screen | None":
        """A node without a past takes its measure from the other nodes' norms. None if no node has one."""
        own = [math.log(norm), 1] if 0 < norm < math.inf else [0, 0]
        logs, count = network.reduce(torch.tensor(own, dtype=torch.float64, device="cpu")).tolist()
        if self.peak or count == own[1]:
            return self if count else None
        others = math.exp((logs - own[0]) / (count - own[1]))
        return self._replace(peak=SPIKE * others if norm > SPIKE * others else others)

    def report(self, before: "Screen", name: str, step: int) -> None:
        """Warn the 1st, 2nd, 4th, ... time."""
        if self.skipped > before.skipped and self.skipped.bit_count() == 1:
            message = "%s skips step %d, whose gradient is inf or NaN (%d such so far)"
            _log.warning(message, name, step, self.skipped)
        if self.bounded > before.bounded and self.bounded.bit_count() == 1:
            _log.warning(
                "%s scales down the gradient of step %d, a spike of more than %d times the largest "
                "recent norm (%d such so far). If that recurs, look for bad rows in this rank's data",
                *(name, step, SPIKE, self.bounded),
            )


def norms_of(tensors: Sequence[Tensor | None], like: Tensor) -> NDArray[np.float64]:
    """In one read-back; 0 for None."""
    by_dtype: dict[torch.dtype, dict[int, Tensor]] = {}
    for index, tensor in enumerate(tensors):
        if tensor is not None and tensor.numel():
            by_dtype.setdefault(tensor.dtype, {})[index] = tensor
    found = [n for alike in by_dtype.values() for n in torch._foreach_norm([*alike.values()], 2, like.dtype)]
    norms = np.zeros(len(tensors))
    if found:
        norms[[index for alike in by_dtype.values() for index in alike]] = torch.stack(found).tolist()
    return norms
