"""Results as Markdown and as CSV."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from .runs import Sample, Trace
from .study import Row

CSV_VERSION = 1


def markdown(rows: Sequence[Row]) -> str:
    columns = list(dict.fromkeys(column for row in rows for column in row))
    lines = [columns, ["---"] * len(columns), *([str(row.get(name, "")) for name in columns] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, ["version", *dict.fromkeys(column for row in rows for column in row)])
        writer.writeheader()
        writer.writerows({"version": CSV_VERSION, **row} for row in rows)


def outcome(trace: Trace) -> str:
    """Iterations / volume / gradients at the tolerance, or what happened instead."""
    if trace.diverged:
        return "diverged"
    last = trace.samples[-1]
    if not trace.converged:
        return f"error {last.error:.0e} after {last.iterations}"
    return f"{last.iterations} / {last.volume:,} / {last.gradients:,}"


def overview(groups: Mapping[str, list[Trace]], with_lr: bool = False) -> str:
    """A row for each method and a column for each group."""
    rows: dict[str, Row] = {}
    for name, traces in groups.items():
        for trace in traces:
            lr = f" (lr {trace.lr:g})" if with_lr and trace.lr else ""
            rows.setdefault(trace.run.title, {"method": trace.run.title})[name] = outcome(trace) + lr
    return markdown(list(rows.values()))


def result_row(trace: Trace) -> Row:
    last = trace.samples[-1]._asdict() if trace.samples else dict.fromkeys(Sample._fields)
    return {**_identity(trace), "converged": trace.converged, "diverged": trace.diverged, **last}


def write_traces(stem: Path, groups: Mapping[str, list[Trace]], more: Iterable[Row] | None = None) -> None:
    """``stem.csv`` has a row a run, to which ``more`` adds columns; ``stem-curves.csv`` has every sample."""
    traces = [trace for group in groups.values() for trace in group]
    extras = [{}] * len(traces) if more is None else more
    write_csv(stem.with_suffix(".csv"), [result_row(t) | row for t, row in zip(traces, extras, strict=True)])
    curves = [_identity(trace) | sample._asdict() for trace in traces for sample in trace.samples]
    write_csv(stem.with_name(f"{stem.name}-curves.csv"), curves)


def _identity(trace: Trace) -> Row:
    run = trace.run
    return {
        "problem": run.workload.title,
        "sigma": round(run.topology.sigma, 4),
        "method": run.title,
        "lr": trace.lr,
        "settings": " ".join(f"{name}={value}" for name, value in run.settings),
    }
