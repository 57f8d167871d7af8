"""The paper's table: AdaDQN with each of its adaptive parts left out."""

from . import plots, published, tables
from .runs import Trace
from .study import Claim, Row, Section, Study

_PUBLISHED = ("iterations", "volume", "gradients", "seconds")


def ablation(study: Study) -> Section:
    runs = {data.title: study.runs(data, published.ablation(data.title)) for data in study.logistic}
    groups = study.traces("ablation", runs)
    rows, columns = [], []
    for name, traces in groups.items():
        theirs = published.ablation_results(name)
        for index, trace in enumerate(traces):
            figures = theirs[index] if index < len(theirs) else None
            rows.append(_row(trace, figures))
            columns.append(
                {f"paper_{key}": value for key, value in zip(_PUBLISHED, figures or (), strict=False)}
            )
    tables.write_traces(study.out / "ablation", groups, columns)
    return Section(
        "Ablation",
        [
            "Iterations / volume / gradients to the tolerance, at the paper's stepsizes.",
            tables.markdown(rows),
            plots.curves(study.out / "ablation.png", groups),
            plots.scatter(study.out / "tradeoff.png", groups),
        ],
        _claims(groups),
    )


def _row(trace: Trace, figures: tuple[int, int, int, float] | None) -> Row:
    row = {"data": trace.run.workload.title, "method": trace.run.title, "lr": trace.lr or ""}
    row["this run"] = tables.outcome(trace)
    if figures:
        row["the paper"] = f"{figures[0]} / {figures[1]:,} / {figures[2]:,}"
    if trace.converged:
        row["megabytes sent"] = f"{trace.cost('bytes_sent') / 1e6:.2f}"
        row["CPU seconds"] = f"{trace.cost('seconds'):.2f}" + (
            f" (paper: {figures[3]:.2f})" if figures else ""
        )
    return row


def _claims(groups: dict[str, list[Trace]]) -> list[Claim]:
    single, fixed, adacomp, adacomm, adadqn = range(5)
    variants = [single, fixed, adacomp, adacomm]

    def below(cost: str, winners: list[int], losers: list[int]) -> dict[str, bool]:
        return {
            name: max(traces[i].cost(cost) for i in winners) < min(traces[i].cost(cost) for i in losers)
            for name, traces in groups.items()
        }

    return [
        Claim(
            "Five local steps and rounds need fewer iterations than one",
            below("iterations", [fixed, adacomp, adacomm, adadqn], [single]),
        ),
        Claim("Adaptive local steps save gradients over fixed ones", below("gradients", [adacomp], [fixed])),
        Claim("Adaptive broadcasts save volume over fixed ones", below("volume", [adacomm], [fixed])),
        Claim("AdaDQN needs less volume than Fixed-DQN", below("volume", [adadqn], [single, fixed])),
        Claim("AdaDQN needs the fewest gradients of the five", below("gradients", [adadqn], variants)),
        Claim("AdaDQN needs the least volume of the five", below("volume", [adadqn], variants)),
    ]
