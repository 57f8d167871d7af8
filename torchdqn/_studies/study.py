"""What every part of the reproduction is given, and what it gives back."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from .._topology.topology import Topology
from .published import DATASETS, NODES, Entry
from .runs import CENTRAL, OURS, Run, Trace
from .workers import Workers
from .workloads import LogisticWorkload, Workload

Row = dict[str, Any]


@dataclass(frozen=True)
class Size:
    """How much work the parts do. The defaults are the paper's sizes."""

    datasets: tuple[str, ...] = DATASETS
    nodes: int = NODES
    tolerance: float = 1e-10
    max_iterations: int = 1000
    dimension: int = 500
    tuning_iterations: int = 250
    graphs: int = 20
    budgets: tuple[int, ...] = (1, 2, 5, 10, 20, 50, 100)
    halvings: int = 6
    stability_iterations: int = 15


QUICK = Size(("breast-cancer",), 3, 1e-3, 40, 8, 3, 2, (1, 8), 2, 6)


class Claim(NamedTuple):
    statement: str
    cases: Mapping[str, bool | None]  # whether it held, by problem; None if the run cannot tell

    @property
    def verdict(self) -> str:
        if unknown := [case for case, holds in self.cases.items() if holds is None]:
            known = {case: holds for case, holds in self.cases.items() if holds is not None}
            rest = f". Elsewhere it {Claim(self.statement, known).verdict}" if known else ""
            return f"could not be judged on {'; '.join(unknown)}{rest}"
        held = [case for case, holds in self.cases.items() if holds]
        if len(held) in (0, len(self.cases)):
            return "held" if held else "did not hold"
        failed = [case for case in self.cases if case not in held]
        return f"held on {'; '.join(held)}. Not on {'; '.join(failed)}"


@dataclass
class Section:
    title: str
    blocks: list[str]  # of Markdown
    claims: list[Claim] = field(default_factory=list)


@dataclass(frozen=True)
class Study:
    size: Size
    topology: Topology
    data_dir: str | None
    out: Path
    workers: Workers

    @property
    def logistic(self) -> list[LogisticWorkload]:
        return [LogisticWorkload(name, self.data_dir) for name in self.size.datasets]

    def runs(self, workload: Workload, entries: Iterable[Entry]) -> list[Run]:
        """The paper's methods, followed by our default and centralized L-BFGS for reference."""
        limits = self.size.tolerance, self.size.max_iterations
        rows = [*entries, (OURS, None, ()), (CENTRAL, None, ())]
        return [Run(workload, self.topology, *row, *limits) for row in rows]

    def traces(self, label: str, runs: Mapping[str, list[Run]]) -> dict[str, list[Trace]]:
        """Make all runs at once, and return their traces in the same groups."""
        traces = iter(self.workers.map(label, [run for group in runs.values() for run in group]))
        return {name: [next(traces) for _ in group] for name, group in runs.items()}
