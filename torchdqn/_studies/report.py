"""The parts in order, and the report that holds their results."""

import platform
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import torch

from . import tables
from .ablation import ablation
from .comparison import logistic, quadratic
from .robustness import defaults, graphs
from .stability import stability
from .study import QUICK, Section, Study

PARTS: dict[str, Callable[[Study], Section]] = {
    part.__name__: part for part in (ablation, logistic, quadratic, stability, graphs, defaults)
}

_READING = """\
## How to read the figures

- The error is the paper's: the norm of the mean gradient plus the distance of all x from their mean.
- Volume is counted as in the paper's table: a broadcast by a node costs (degree + 1) p. Bytes are the true
  traffic, with headers. Gradients are summed over the nodes, without those at the start.
- CPU time is that of `step()` on all simulated nodes, without measuring the error. Passing messages in Python
  takes most of it, so it favours methods with few rounds, and is not comparable with the paper's times.
- "AdaDQN default" is torchdqn's own tuning-free method and is not in the paper. It also sums a few numbers
  over the whole network, which its bytes include and its volume does not.
- Centralized L-BFGS is SciPy's, on the pooled data. Its first figure counts evaluations, each of which is one
  gradient on every node. Its line search can stop short of the tolerance, where rounding hides the descent.
- A reconstruction was rebuilt from descriptions, and may differ from its authors' method."""


def write_report(study: Study, parts: Iterable[str], graph_source: str) -> tuple[Path, list[Section]]:
    """Run the parts. The report is written after each, so an interrupted run keeps what it had."""
    path, sections, began = study.out / "report.md", [], time.monotonic()
    for name in parts:
        sections.append(PARTS[name](study))
        topology = study.topology
        blocks = [
            '# Reproduction of Wu and Wang, "An Adaptive Decentralized Quasi-Newton Method with Stepsizes '
            'Independent of the Local-Update Budget"',
            f"Graph: {graph_source}, with {topology.size} nodes, {len(topology.edges)} edges and sigma "
            f"{topology.sigma:.2f}. Tolerance: {study.size.tolerance:g}. "
            f"Time: {time.monotonic() - began:.0f} s on {platform.machine()}, "
            f"with Python {platform.python_version()} and torch {torch.__version__}.",
        ]
        if study.size.tolerance == QUICK.tolerance:
            blocks.append("**This is the quick version. It is too small to say anything about the paper.**")
        claims = [{"claim": c.statement, "in this run": c.verdict} for s in sections for c in s.claims]
        if claims:
            blocks += ["## The paper's claims", tables.markdown(claims)]
        for section in sections:
            blocks += [f"## {section.title}", *section.blocks]
        path.write_text("\n\n".join([*blocks, _READING]) + "\n", encoding="utf-8")
    return path, sections
