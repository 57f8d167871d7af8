"""The paper's thesis: how the largest stable stepsize depends on the budget of local steps."""

import math

from .._topology.topology import Topology
from ..theory import TwoNodeInstance
from . import plots, tables
from .runs import Run
from .searches import STABILITY_RANGE, StabilitySearch
from .study import Claim, Row, Section, Study
from .workloads import TwoNodeWorkload, Workload

_GTA, _FIXED, _ADADQN = "GTA (fixed steps, H = I)", "Fixed-DQN", "AdaDQN (paper)"
_METHODS = {
    _GTA: ("gta", ()),
    _FIXED: ("fixed-dqn", ()),
    _ADADQN: ("paper", ()),
    f"{_ADADQN}, max_drift = 2": ("paper", (("max_drift", 2.0),)),
}
_TOLERANCE = 1e-4


def stability(study: Study) -> Section:
    size, instance, pair, data = study.size, TwoNodeInstance(), TwoNodeWorkload(), study.logistic[0]
    # Two nodes are cheap, so there the search is finer, and has the tighter safeguard too.
    plans: list[tuple[Workload, Topology, list[str], int, int]] = [
        (pair, instance.topology, list(_METHODS), 2 * size.stability_iterations, size.halvings + 3),
        (data, study.topology, list(_METHODS)[:3], size.stability_iterations, size.halvings),
    ]
    jobs, notes = {}, []
    for workload, topology, titles, iterations, halvings in plans:
        for title in titles:
            method, settings = _METHODS[title]
            for budget in size.budgets:
                budgeted = (("max_local_steps", budget), *settings)
                run = Run(workload, topology, method, None, budgeted, _TOLERANCE, iterations)
                jobs[workload.title, title, budget] = StabilitySearch(run, halvings)
        factor = (STABILITY_RANGE[1] / STABILITY_RANGE[0]) ** 0.5**halvings
        notes.append(f"{workload.title}: {iterations} iterations, to within a factor of {factor:.2f}")
    found = dict(zip(jobs, study.workers.map("stability", list(jobs.values())), strict=True))

    limits: dict[str, dict[str, list[float]]] = {}
    for (problem, title, _), lr in found.items():
        limits.setdefault(problem, {}).setdefault(title, []).append(lr)
    columns = ("problem", "method", "max_local_steps", "largest_stable_lr")
    records = [dict(zip(columns, (*key, lr), strict=True)) for key, lr in found.items()]
    tables.write_csv(study.out / "stability.csv", records)
    rows: list[Row] = [
        {"problem": problem, "method": title}
        | {f"K_g = {budget}": f"{lr:.2g}" for budget, lr in zip(size.budgets, values, strict=True)}
        for problem, methods in limits.items()
        for title, values in methods.items()
    ]
    blocks = [
        f"The largest stable stepsize, by bisection from {STABILITY_RANGE[0]:g} to {STABILITY_RANGE[1]:g} "
        f"({'; '.join(notes)}). A run is stable if it reaches an error of {_TOLERANCE:g}, or its peak error "
        "falls by a tenth from each third of the run to the next, and below the error at the start. nan "
        "means that no stepsize tried was stable. The two-node instance has L = 1.",
        tables.markdown(rows),
        plots.stability(study.out / "stability.png", size.budgets, limits, pair.title),
    ]
    return Section("Stepsize against the local-step budget", blocks, judge(size.budgets, limits, pair.title))


def judge(budgets: tuple[int, ...], limits: dict[str, dict[str, list[float]]], pair: str) -> list[Claim]:
    """``limits`` holds a stepsize for each problem, method and budget. A NaN there decides no claim."""
    instance = TwoNodeInstance()
    start = min(index for index, budget in enumerate(budgets) if 10 * budget >= budgets[-1])
    span = f"from K_g = {budgets[start]} to {budgets[-1]}"
    margins = [
        instance.divergent_stepsize(budget) - lr
        for budget, lr in zip(budgets, limits[pair][_GTA], strict=True)
        if budget >= 4
    ]
    below = None if any(map(math.isnan, margins)) else min(margins) >= 0

    def kept_share(problem: str, title: str) -> float:
        return limits[problem][title][-1] / limits[problem][title][start]

    fixed, adaptive = kept_share(pair, _FIXED), {problem: kept_share(problem, _ADADQN) for problem in limits}
    return [
        Claim("Fixed steps with H = I diverge above 8 / (L K_g) on the two-node instance", {pair: below}),
        Claim(
            f"Fixed-DQN's stable stepsize there falls by half or more {span}",
            {pair: None if math.isnan(fixed) else fixed <= 0.5},
        ),
        Claim(
            f"AdaDQN's stable stepsize falls by less than half {span}",
            {problem: None if math.isnan(share) else share > 0.5 for problem, share in adaptive.items()},
        ),
    ]
