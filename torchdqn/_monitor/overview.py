"""The few curves that a person looks for first.

TensorBoard sorts groups of tags by name, capitals first, and unfolds the first two. The tags here therefore
share a capitalised prefix, and are numbered.
"""

import time
from collections.abc import Mapping

from .._optim.contract.optimizer import DecentralizedOptimizer
from .._optim.contract.stats import Stats
from .._optim.contract.trainers import roster_of, slowest_node

_REPEATED = {"loss": "Overview/1 loss", "accuracy": "Overview/2 accuracy"}
BYTES = "Overview/3 bytes sent, % of all-reduce"
WAITING = "Overview/4 network wait, % of time"
ALIVE = "Overview/5 nodes alive"
SLOWEST = "Overview/6 slowest node, by rank"


def repeated(scalars: Mapping[str, float]) -> dict[str, float]:
    """Those of ``scalars`` that the overview shows too, under its own tags."""
    return {tag: scalars[name] for name, tag in _REPEATED.items() if name in scalars}


class NetworkCosts:
    """The overview's figures on the network, which come from differences between two snapshots."""

    def __init__(self, optimizer: DecentralizedOptimizer) -> None:
        self._optimizer = optimizer
        self._gradients = 0
        self._gradient_bytes = 0  # summed as the run goes, because layers can be unfrozen
        self._clock: tuple[float, float] | None = None  # the time, and how much of it was spent waiting

    def forget_clock(self) -> None:
        """The counters have jumped, so the time since the last snapshot says nothing."""
        self._clock = None

    def figures(self, stats: Stats) -> dict[str, float]:
        nodes = len(roster_of(self._optimizer).members) - len(stats.lost_ranks)
        figures = {ALIVE: float(nodes)}
        if dense := self._all_reduce_bytes(stats):
            figures[BYTES] = 100 * stats.bytes_sent / dense
        if (rank := slowest_node(self._optimizer)) is not None:
            figures[SLOWEST] = rank
        now, waited = time.perf_counter(), stats.get("wait_seconds", 0.0)
        if self._clock is not None and now > self._clock[0]:
            figures[WAITING] = 100 * (waited - self._clock[1]) / (now - self._clock[0])
        self._clock = now, waited
        return figures

    def _all_reduce_bytes(self, stats: Stats) -> float:
        """What one rank sends in a ring all-reduce of every gradient so far."""
        gradients = max(stats.steps, stats.gradient_evaluations)
        groups = self._optimizer.param_groups
        size = sum(p.nbytes for group in groups for p in group["params"] if p.requires_grad)
        self._gradient_bytes += (gradients - self._gradients) * size
        self._gradients = gradients
        nodes = len(roster_of(self._optimizer).members)
        return 2 * (nodes - 1) / nodes * self._gradient_bytes
