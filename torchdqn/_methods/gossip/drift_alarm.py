"""A warning for when the nodes' models are so far apart that accuracy suffers.

The limits are heuristics, from MLPs on 2 to 8 nodes, where runs above them lost 2 to 30 points of accuracy.
Nodes whose data is alike can be much further apart without harm. What ``overlap`` costs on skewed data does
not show in the distance, and gets no warning.
"""

import warnings

import torch

from ..vectors import dot
from .consensus import Consensus

_INTERVAL = 16  # steps between looks, at least
_WARM_UP = 100  # steps, since at first the weights have gone nowhere
_MEMORY = 0.7
_SAMPLE = 4096  # weights whose start is remembered
_LIMIT = 0.3  # on the disagreement, as a share of the weights' norm
_LIMIT_IF_SKEWED = 0.045  # as a share of the distance from the start
_SKEW = 0.05  # the share of the squared gradient that is the node's own, beyond what noise explains
_NOISE = 1.2  # over the number of local steps: the share that noise explains


class DriftAlarm:
    def __init__(self, consensus: Consensus, local_steps: int) -> None:
        self._consensus = consensus
        self._local_steps = local_steps
        self._sample = consensus.x[:: max(1, len(consensus.x) // _SAMPLE) | 1]
        self._start = self._sample.clone()
        self._steps = self._last_look = 0
        self._means = [0.0, 0.0, 0.0]  # of the squares of the disagreement, the correction and the gradient
        self._largest = 0.0  # squared norm of the weights
        self._has_warned = False

    def forget_start(self) -> None:
        """After a resume the start is unknown, and the origin stands in for it."""
        self._start.zero_()

    def observe(self, squared_gradient: float) -> None:
        """Called after each exchange."""
        self._steps += self._local_steps
        if self._has_warned or self._steps - self._last_look < _INTERVAL:
            return
        self._last_look, state = self._steps, self._consensus
        squares = state.squared_pull, dot(state.correction, state.correction), squared_gradient
        self._means = [
            _MEMORY * old + (1 - _MEMORY) * new for old, new in zip(self._means, squares, strict=True)
        ]
        self._largest = max(self._largest, dot(state.x, state.x))
        if self._steps >= max(_WARM_UP, 5 * self._local_steps) and self._is_too_far():
            self._has_warned = True
            cure = "lower max_local_steps or raise gossip_rounds" if self._local_steps > 1 else "lower lr"
            warnings.warn(
                "the nodes' models have drifted so far apart that accuracy is likely to suffer: pass "
                f'exchange="shared", which keeps them equal, or {cure}',
                stacklevel=2,
            )

    def _is_too_far(self) -> bool:
        disagreement, correction, gradient = self._means
        travelled = (
            float(torch.dist(self._sample, self._start)) ** 2 * len(self._consensus.x) / len(self._start)
        )
        is_skewed = self._local_steps > 1 and correction > (_SKEW + _NOISE / self._local_steps) * gradient
        return disagreement > _LIMIT**2 * self._largest or (
            is_skewed and disagreement > _LIMIT_IF_SKEWED**2 * travelled
        )
