"""Searches over the stepsize, each a series of runs."""

import math
from dataclasses import dataclass, replace

from .runs import Run, Trace

# One grid for all methods: 1, 0.71, 0.5, ... down to 0.00006.
GRID = tuple(float(f"{2 ** (-index / 2):.2g}") for index in range(29))
STABILITY_RANGE = (0.002, 8.0)


@dataclass(frozen=True)
class Tuning:
    """Goes down ``GRID`` until a stepsize makes progress and the next ``patience`` are no better."""

    run: Run
    patience: int = 2

    def __call__(self) -> list[Trace]:
        traces: list[Trace] = []
        limit = self.run.max_iterations
        for lr in GRID:
            traces.append(replace(self.run, lr=lr, max_iterations=limit)())
            leader = best(traces)
            if leader.converged:
                limit = leader.samples[-1].iterations  # a run that needs more cannot win
            progress = leader.error < self.run.starting_error()
            if progress and traces.index(leader) + self.patience < len(traces):
                break
        return traces


def best(traces: list[Trace]) -> Trace:
    """The fewest iterations to the tolerance, or else the smallest error at the end."""
    return min(traces, key=lambda trace: (trace.cost("iterations"), trace.error))


@dataclass(frozen=True)
class StabilitySearch:
    """Bisects ``STABILITY_RANGE`` for the largest stable stepsize. NaN if it met none that is stable."""

    run: Run
    halvings: int

    def __call__(self) -> float:
        low, high = STABILITY_RANGE
        for _ in range(self.halvings):
            middle = math.sqrt(low * high)
            low, high = (middle, high) if is_stable(replace(self.run, lr=middle)()) else (low, middle)
        return low if low > STABILITY_RANGE[0] else math.nan


def is_stable(trace: Trace) -> bool:
    """Whether it converged, or its peak error fell by a tenth from each third of the run to the next."""
    if trace.converged or trace.diverged:
        return trace.converged
    errors = [sample.error for sample in trace.samples]
    third = len(errors) // 3
    if not third:
        return False
    early, middle, late = max(errors[:third]), max(errors[third:-third]), max(errors[-third:])
    # A run that blows up at once can fall back for a while, so it must also get below where it began.
    return late < 0.9 * middle < 0.81 * early and late < trace.run.starting_error()
