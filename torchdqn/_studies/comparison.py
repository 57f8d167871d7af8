"""The paper's two comparisons with ET-DOGT, DETNO, LSGT and GTA."""

from dataclasses import replace

from . import plots, published, tables
from .runs import Run, Trace
from .searches import GRID, Tuning, best
from .study import Claim, Section, Study
from .workloads import QuadraticWorkload

_RIVALS, _GTA, _ADADQN, _REFERENCES = slice(4), 3, 4, slice(5, None)


def logistic(study: Study) -> Section:
    runs = {data.title: study.runs(data, published.logistic(data.title)) for data in study.logistic}
    groups, blocks = _compare(study, "logistic", runs)
    costs = {"iterations": "fewer iterations", "volume": "less volume", "gradients": "fewer gradients"}
    claims = [
        Claim(
            f"AdaDQN needs {words} than ET-DOGT, DETNO, LSGT and GTA",
            {
                name: traces[_ADADQN].cost(cost) < min(rival.cost(cost) for rival in traces[_RIVALS])
                for name, traces in groups.items()
            },
        )
        for cost, words in (costs | {"seconds": "less CPU time"}).items()
    ]
    return Section("Comparison on the logistic problem", blocks, claims)


def quadratic(study: Study) -> Section:
    dimension = study.size.dimension
    easy = QuadraticWorkload(dimension, 10)
    hard = [QuadraticWorkload(dimension, 1000, shared) for shared in (False, True)]
    runs = {easy.title: study.runs(easy, published.quadratic(10))}
    for problem in hard:
        # Gradient steps would need thousands of iterations here, so their errors are compared earlier.
        group = study.runs(problem, published.quadratic(1000))
        runs[problem.title] = [replace(run, max_iterations=study.size.tuning_iterations) for run in group]
    groups, blocks = _compare(study, "quadratic", runs)
    ratio = groups[easy.title][_ADADQN].cost("iterations") / groups[easy.title][_GTA].cost("iterations")
    as_printed = study.traces("", {problem.title: runs[problem.title][: _ADADQN + 1] for problem in hard})
    claims = [
        Claim("At a_p = 10, AdaDQN and GTA are within a factor of 2 in iterations", {"": 0.5 <= ratio <= 2}),
        Claim(
            "At a_p = 1000, no method diverges at its printed stepsize",
            {name: not any(trace.diverged for trace in traces) for name, traces in as_printed.items()},
        ),
        Claim(
            "At a_p = 1000, AdaDQN ends with an error 100 times below each rival's",
            {
                name: 100 * groups[name][_ADADQN].error < min(rival.error for rival in groups[name][_RIVALS])
                for name in as_printed
            },
        ),
    ]
    note = (
        f"p = {dimension}. The paper leaves open whether the nodes share Q, so a_p = 1000 is run both ways."
    )
    return Section("Comparison on the quadratic problem", [note, *blocks], claims)


def _compare(study: Study, name: str, runs: dict[str, list[Run]]) -> tuple[dict[str, list[Trace]], list[str]]:
    """Run at the paper's stepsizes. On a problem where one of them fails, tune all five methods instead."""
    groups = study.traces(name, runs)
    blocks = [
        "Iterations / volume / gradients at the paper's settings.",
        tables.overview(groups, with_lr=True),
    ]
    failed = [key for key, traces in groups.items() if not all(t.converged for t in traces[: _ADADQN + 1])]
    tables.write_traces(study.out / name, groups)
    if failed:
        limit = study.size.tuning_iterations
        jobs = [
            Tuning(replace(run, max_iterations=limit)) for key in failed for run in runs[key][: _ADADQN + 1]
        ]
        # The last are the longest, so they start first.
        searches = study.workers.map(f"{name}, tuning", jobs[::-1])[::-1]
        winners = map(best, searches)
        for key in failed:
            groups[key] = [next(winners) for _ in range(_ADADQN + 1)] + groups[key][_REFERENCES]
        tuned = {key: groups[key] for key in failed}
        tables.write_traces(study.out / f"{name}-tuned", tuned)
        tables.write_csv(study.out / f"{name}-grid.csv", [tables.result_row(t) for s in searches for t in s])
        blocks += [
            f"**A stepsize of the paper fails on: {'; '.join(failed)}. There all five methods are tuned on "
            f"one grid**: {', '.join(map(str, GRID[:3]))}, ..., {GRID[-1]:g}, from the top until "
            f"{Tuning.patience} values in a row bring no gain. The best has the fewest iterations, or else "
            f"the least error after {limit}. Other settings stay the paper's. The figure uses these runs.",
            tables.overview(tuned, with_lr=True),
        ]
    return groups, [*blocks, plots.curves(study.out / f"{name}.png", groups)]
