"""The figures. Each function writes a PNG file and returns the Markdown that shows it."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FormatStrFormatter, MaxNLocator, NullLocator

from .runs import CENTRAL, OURS, Trace

_COSTS = {
    "iterations": "iterations",
    "volume": "communication volume",
    "gradients": "gradient evaluations",
    "seconds": "CPU time (s)",
}
# Okabe and Ito's colours, which stay apart under colour blindness.
_LOOKS = list(zip(("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9"), "osv^D", strict=True))
_FIXED_LOOKS = {"paper": ("black", "*"), OURS: ("#D55E00", "P"), CENTRAL: ("#777777", "x")}


def curves(path: Path, groups: Mapping[str, list[Trace]]) -> str:
    """The error against each cost, with a column for each problem."""
    figure, grid = _panels(len(_COSTS), len(groups), height=2.3)
    for column, (problem, traces) in enumerate(groups.items()):
        grid[0][column].set_title(problem)
        for row, (cost, label) in enumerate(_COSTS.items()):
            axes = grid[row][column]
            for trace, (colour, marker) in zip(traces, _looks(traces), strict=True):
                # The centralized method has no iterations of a network's kind, and nothing to send.
                if trace.run.method != CENTRAL or cost == "gradients":
                    axes.plot(
                        [getattr(sample, cost) for sample in trace.samples],
                        [sample.error for sample in trace.samples],
                        "--" if trace.run.method in (OURS, CENTRAL) else "-",
                        color=colour,
                        marker=marker,
                        markevery=slice(-1, None),
                        label=trace.run.title,
                    )
            axes.set(yscale="log", xlabel=label, ylabel="optimality error" if column == 0 else "")
            _short_ticks(axes, counts=cost != "seconds")
    return _save(figure, path, "Optimality error against iterations, volume, gradients and CPU time")


def scatter(path: Path, groups: Mapping[str, list[Trace]]) -> str:
    """The gradients against the volume with which each method reached the tolerance."""
    figure, (row,) = _panels(1, len(groups), height=2.8)
    for axes, (problem, traces) in zip(row, groups.items(), strict=True):
        for trace, (colour, marker) in zip(traces, _looks(traces), strict=True):
            if trace.converged and trace.run.method != CENTRAL:
                costs = trace.cost("volume"), trace.cost("gradients")
                axes.plot(*costs, marker, color=colour, markersize=9, label=trace.run.title)
        axes.margins(0.15)
        axes.set(title=problem, xlabel=_COSTS["volume"], xlim=(0, None))
        _short_ticks(axes)
    row[0].set(ylabel=_COSTS["gradients"], ylim=(0, None))  # only now: a limit ends the shared autoscaling
    return _save(figure, path, "Gradient evaluations against communication volume")


def stability(
    path: Path, budgets: Sequence[int], limits: Mapping[str, Mapping[str, Sequence[float]]], bounded: str
) -> str:
    """The largest stable stepsize by problem and method. The problem ``bounded`` gets the paper's bound."""
    figure, (row,) = _panels(1, len(limits), height=3.4, width=4.6)
    looks = [_LOOKS[0], _LOOKS[1], _FIXED_LOOKS["paper"], _LOOKS[2]]
    for axes, (problem, methods) in zip(row, limits.items(), strict=True):
        for (title, values), (colour, marker) in zip(methods.items(), looks, strict=False):
            axes.plot(budgets, values, color=colour, marker=marker, label=title)
        if problem == bounded:
            ends = [4, max(budgets)]
            axes.plot(ends, [8 / end for end in ends], ":", color="#777777", label="8 / (L K_g)")
        axes.set(title=problem, xscale="log", yscale="log", xlabel="local-step budget K_g")
        axes.set_xticks(budgets, [str(budget) for budget in budgets])
        axes.xaxis.set_minor_locator(NullLocator())
        axes.yaxis.set_major_formatter(FormatStrFormatter("%g"))
    row[0].set_ylabel("largest stable stepsize")
    return _save(figure, path, "The largest stable stepsize against the local-step budget")


def spread(path: Path, groups: Mapping[str, list[Trace]]) -> str:
    """Iterations against each graph's sigma."""
    figure, (row,) = _panels(1, len(groups), height=2.8)
    for axes, (problem, traces) in zip(row, groups.items(), strict=True):
        for trace in traces:
            colour, marker = _FIXED_LOOKS.get(trace.run.method, _LOOKS[0])
            point = trace.run.topology.sigma, trace.cost("iterations")
            axes.plot(*point, marker, color=colour, label=trace.run.title)
        axes.set(title=problem, xlabel="sigma of the graph")
    row[0].set(ylabel="iterations", ylim=(0, None))
    return _save(figure, path, "Iterations on random graphs")


def _panels(rows: int, columns: int, height: float, width: float = 3.0) -> tuple[Figure, Any]:
    # A Figure made directly needs no display, and leaves pyplot's state alone.
    figure = Figure(figsize=(max(7.5, width * columns), height * rows + 0.7), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, sharey="row")


def _looks(traces: list[Trace]) -> list[tuple[str, str]]:
    others = cycle(_LOOKS)
    return [_FIXED_LOOKS.get(trace.run.method) or next(others) for trace in traces]


def _short_ticks(axes: Axes, counts: bool = True) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], integer=counts))
    if counts:
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))


def _save(figure: Figure, path: Path, caption: str) -> str:
    legend: dict[str, Any] = {}
    for axes in figure.axes:
        axes.grid(alpha=0.25)
        handles, labels = axes.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    if legend:
        columns = int(figure.get_figwidth() // 2.9)
        figure.legend([*legend.values()], [*legend], loc="outside lower center", ncols=columns, frameon=False)
    figure.savefig(path, dpi=90)
    return f"![{caption}]({path.name})"
