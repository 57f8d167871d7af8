"""Two checks that the paper does not make: other graphs of its kind, and stepsizes that nobody tuned."""

from dataclasses import replace
from statistics import median

from .._topology.topology import Topology
from ..baselines import METHODS
from . import plots, published, tables
from .graphs import random_graph
from .runs import CENTRAL, Run, Trace
from .study import Row, Section, Study

_UNTUNED_TOLERANCE = 1e-8
_ALIASES = ("gta", "gnsd")


def graphs(study: Study) -> Section:
    topologies = [random_graph(study.topology.size, seed) for seed in range(study.size.graphs)]
    runs = {}
    for data in study.logistic:
        chosen = [
            run for run in study.runs(data, published.logistic(data.title)[3:]) if run.method != CENTRAL
        ]
        chosen = [run for run in chosen if run.method == "paper" or data == study.logistic[0]]
        runs[data.title] = [replace(run, topology=topology) for run in chosen for topology in topologies]
    groups, count = study.traces("graphs", runs), len(topologies)
    tables.write_traces(study.out / "graphs", groups)
    rows = [
        _spread(traces[i : i + count]) for traces in groups.values() for i in range(0, len(traces), count)
    ]
    sigmas = [topology.sigma for topology in topologies]
    note = (
        f"The paper does not give its graph. These are {count} random ones of its density, at its stepsizes. "
        f"Their sigma runs from {min(sigmas):.2f} to {max(sigmas):.2f} (median {median(sigmas):.2f}); "
        f"the graph of the other parts has {study.topology.sigma:.2f}. Cells give least / median / most."
    )
    blocks = [note, tables.markdown(rows), plots.spread(study.out / "graphs.png", groups)]
    return Section("Spread over random graphs", blocks)


def _spread(traces: list[Trace]) -> Row:
    run = traces[0].run
    row = {"data": run.workload.title, "method": run.title}
    row["converged"] = f"{sum(trace.converged for trace in traces)} of {len(traces)}"
    for name in ("iterations", "volume", "gradients"):
        costs = [trace.cost(name) for trace in traces]
        row[name] = " / ".join(f"{pick(costs):,.0f}" for pick in (min, median, max))
    return row


def defaults(study: Study) -> Section:
    data, size = study.logistic[0], study.size
    tolerance = max(size.tolerance, _UNTUNED_TOLERANCE)
    limits = {
        # A biased method has long settled by then.
        name: size.max_iterations if info.exact else size.max_iterations // 10
        for name, info in METHODS.items()
        if name not in _ALIASES
    }
    topologies = {"the study's graph": study.topology, "a ring": Topology.ring(study.topology.size)}
    runs = {
        title: [Run(data, topology, name, None, (), tolerance, limit) for name, limit in limits.items()]
        for title, topology in topologies.items()
    }
    groups = study.traces("defaults", runs)
    tables.write_traces(study.out / "defaults", groups)
    note = (
        f"Iterations / volume / gradients to an error of {tolerance:g} on {data.title}, with the default "
        "settings and the stepsize of `default_lr`. DGD^t, NEAR-DGD, DFL and DETSGRAD are not exact."
    )
    return Section("Every method without tuning", [note, tables.overview(groups, with_lr=True)])
