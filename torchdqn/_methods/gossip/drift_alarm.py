"""A warning for when the nodes' models are so far apart that accuracy suffers.

The limits are heuristics, from MLPs on 2 to 8 nodes, where runs above them lost 2 to 30 points of accuracy.
Nodes whose data is alike can be much further apart without harm. What ``overlap`` costs on skewed data does
not show in the distance, and gets no warning.
"""

import math
import warnings

import torch

from ..vectors import dot
from .consensus import Consensus

_INTERVAL = 16  # steps between looks, at least
_WARM_UP = 100  # steps, since at first the weights have gone nowhere
_MEMORY = 0.8
_SAMPLE = 4096  # entries of a vector that are remembered
_LIMIT = 0.3  # on the disagreement, as a share of the weights' norm
_LIMIT_IF_SKEWED = 0.05  # as a share of the distance from the start
_SKEW = 0.5  # the cosine between two looks at the correction: noise changes it, and skewed data does not


class DriftAlarm:
    def __init__(self, consensus: Consensus, local_steps: int) -> None:
        self._consensus = consensus
        self._local_steps = local_steps
        self._sample = slice(None, None, len(consensus.x) // _SAMPLE | 1)
        self._start = consensus.x[self._sample].clone()
        self._correction = torch.zeros_like(self._start)  # at the last look
        self._steps = self._last_look = 0
        self._squared_disagreement = self._skew = 0.0  # running means
        self._squared_weights = 0.0  # the largest so far
        self._has_warned = False

    def forget_start(self) -> None:
        """After a resume the start is unknown, and the origin stands in for it."""
        self._start.zero_()

    def observe(self) -> None:
        """Called after each exchange."""
        self._steps += self._local_steps
        if self._has_warned or self._steps - self._last_look < _INTERVAL:
            return
        self._look()
        if self._steps >= max(_WARM_UP, 5 * self._local_steps) and self._is_too_far():
            self._has_warned = True
            cure = "lower max_local_steps or raise gossip_rounds" if self._local_steps > 1 else "lower lr"
            warnings.warn(
                "the nodes' models have drifted so far apart that accuracy is likely to suffer: pass "
                f'exchange="shared", which keeps them equal, or {cure}',
                stacklevel=2,
            )

    def _look(self) -> None:
        state = self._consensus
        correction = state.correction[self._sample]
        cosine = float(torch.cosine_similarity(correction, self._correction, dim=0, eps=1e-30))
        self._skew += (1 - _MEMORY) * (cosine - self._skew)
        self._squared_disagreement += (1 - _MEMORY) * (state.squared_pull - self._squared_disagreement)
        self._squared_weights = max(self._squared_weights, dot(state.x, state.x))
        self._correction.copy_(correction)
        self._last_look = self._steps

    def _is_too_far(self) -> bool:
        x, disagreement = self._consensus.x, math.sqrt(self._squared_disagreement)
        if disagreement > _LIMIT * math.sqrt(self._squared_weights):
            return True
        travelled = float(torch.dist(x[self._sample], self._start)) * math.sqrt(len(x) / len(self._start))
        return self._local_steps > 1 and self._skew > _SKEW and disagreement > _LIMIT_IF_SKEWED * travelled
