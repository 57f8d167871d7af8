"""A GPT of 1.6M parameters on Tiny Shakespeare, on 4 nodes with different text, against tuned peers.

python tools/benchmarks/language_model.py [CONTENDER ...] [--seeds 3] [--time] [--plot FILE]

Finished runs are read from results/.
It needs Linux with unshare and iproute2, and --time also /dev/net/tun.
"""

import argparse
import math
import statistics
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import tasks
from matplotlib.figure import Figure
from namespace import enter_own_network, slow_link
from peer_messages import BLOCK, chunked_places, sparse_bits
from race import label, race
from search import Ladder, search, stored

NODES, STEPS, SCORE_EVERY = 4, 500, 50
WIDTH, SMALL_WIDTH = 256, 64
RECIPE = {"schedule": STEPS, "clip": 1.0}
MOMENTA = (0, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98)
OUTER_STEPSIZES = (0.1, 0.15, 0.2, 0.3, 0.45, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0, 5.6, 8.0)
DECAYS = (0, 0.5, 0.8, 0.9, 0.95, 0.99, 0.999, 1)


class Contender(NamedTuple):
    name: str  # in contenders.py
    fixed: dict
    ladders: dict  # searched on the small model
    refined: dict  # searched on the large one; None goes on from the small one's best
    saving: Callable | None = None  # all-reduce's bytes over its own, from its settings; None to count them
    derived: Callable = lambda settings, width: {}  # the settings that keep its bytes fixed during the search
    pooled: bool = False


@cache
def model(width):
    return tasks.GPT(width)


def parameters(width=WIDTH):
    return sum(p.numel() for p in model(width).parameters())


def with_outer_step(optimizer, saving, lr, bits, rest=None, **ladders):
    """DiLoCo or MuLoCo. The search trades the bits of a value against the number of local steps."""

    def share(settings):
        return (settings["bits"] + 16 / BLOCK) / 32

    ladders = {
        "lr": Ladder.around(2 * lr),
        "outer_momentum": Ladder(MOMENTA, 0.5),
        "outer_lr": Ladder(OUTER_STEPSIZES, 1.0),
        "bits": Ladder((2, 4, 8), bits),
    } | ladders
    return Contender(
        "diloco",
        RECIPE | {"optimizer": optimizer},
        ladders,
        {"lr": Ladder.around(lr)} | ({"rest": Ladder.around(rest, 4)} if rest else {}),
        lambda settings: STEPS / math.ceil(STEPS / settings["period"]) / share(settings),
        lambda settings, _: {"period": round(saving * share(settings))},
    )


def sparse_saving(entries, value_bits, width=WIDTH):
    """Each node sends its message to each other one."""
    return 2 * 32 * parameters(width) / (NODES * chunks(width) * sparse_bits(entries, value_bits))


@cache
def chunks(width):
    return len(chunked_places(model(width)))


@cache
def most_entries(value_bits, saving):
    return max(n for n in range(4, 2048, 4) if sparse_saving(n, value_bits) >= saving)


def low_rank_saving(settings):
    """The hook computes in float32, but is charged for 16 bits."""
    sizes = [settings["rank"] * sum(p.shape) if p.ndim == 2 else len(p) for p in model(WIDTH).parameters()]
    return 2 * parameters() / sum(sizes)


def all_reduce(optimizer, lr, **ladders):
    fixed, ladders = RECIPE | {"optimizer": optimizer}, {"momentum": Ladder(MOMENTA, 0.9)} | ladders
    refined = {"lr": Ladder.around(lr, 2**0.5)} | dict.fromkeys(ladders)
    return Contender(
        "alone", fixed, {"lr": Ladder.around(2 * lr)} | ladders, refined, lambda _: 1, pooled=True
    )


CONTENDERS = {
    "AdamW": all_reduce("adamw", 0.002),
    "Muon": all_reduce("muon", 0.004, rest=Ladder.around(1.0)),
    "AdaDQN": Contender("adadqn", {}, {}, {}),
    "AdaDQN, secure_sum": Contender("adadqn", {"secure_sum": True}, {}, {}),
    "AdaDQN, adamw_lr": Contender(
        "adadqn", {"schedule": STEPS}, {}, {"adamw_lr": Ladder.around(0.004, 2**0.5)}
    ),
    "MuLoCo": with_outer_step("muon", 40, 0.016, 4, 1.0, momentum=Ladder(MOMENTA, 0.8)),
    "MuLoCo, few bytes": with_outer_step("muon", 200, 0.016, 2, 1.0, momentum=Ladder(MOMENTA, 0.8)),
    "DiLoCo": with_outer_step("adamw", 40, 0.002, 2, momentum=Ladder(MOMENTA, 0.7)),
    "PowerSGD": Contender(
        "power_sgd",
        RECIPE | {"optimizer": "adamw"},
        {"lr": Ladder.around(0.004), "momentum": Ladder(MOMENTA, 0.5)},
        {"lr": Ladder.around(0.002)},
        low_rank_saving,
        lambda _, width: {"rank": width // 32},
        pooled=True,
    ),
    "SparseLoCo": Contender(
        "sparse_loco",
        RECIPE,
        {
            "lr": Ladder.around(0.004),
            "outer_lr": Ladder(OUTER_STEPSIZES, 1.0),
            "period": Ladder((1, 2, 4, 6), 2),
            "decay": Ladder(DECAYS, 0.95),
            "momentum": Ladder(MOMENTA, 0.7),
        },
        {"lr": Ladder.around(0.002)},
        lambda settings: settings["period"] * sparse_saving(settings["entries"], 2),
        lambda settings, _: {"entries": most_entries(2, 40 / settings["period"])},
    ),
    "DeMo": Contender(
        "demo",
        RECIPE | {"entries": most_entries(16, 40)},
        {"lr": Ladder.around(0.004), "decay": Ladder(DECAYS, 0.99)},
        {"lr": Ladder.around(0.002)},
        lambda settings: sparse_saving(settings["entries"], 16),
    ),
}

CLOSE = ("AdamW", "Muon", "AdaDQN", "AdaDQN, secure_sum", "AdaDQN, adamw_lr")


def run(task, contender, settings, width=WIDTH, seed=0):
    def measure():
        every = SCORE_EVERY if width == WIDTH else STEPS
        result = race(contender.name, settings, task(width), NODES, STEPS, seed, 0, every, contender.pooled)
        return {"losses": [round(loss, 4) for loss in result.scores.values()], "bytes": result.bytes}

    key = {"name": contender.name, "width": width, "settings": settings, "seed": seed}
    return stored("language_model", key, measure, contender.name == "adadqn")


def tuned(task, contender):
    def best(width, known, ladders):
        def complete(settings):
            return contender.fixed | known | settings | contender.derived(known | settings, width)

        return complete(search(lambda s: run(task, contender, complete(s), width)["losses"][-1], ladders))

    small = best(SMALL_WIDTH, {}, contender.ladders) if contender.ladders else {}
    ladders = {
        name: ladder or Ladder(contender.ladders[name].values, small[name])
        for name, ladder in contender.refined.items()
    }
    return best(WIDTH, small, ladders)


def row(task, title, seeds):
    """One line of the table, and the first seed's losses."""
    contender = CONTENDERS[title]
    settings = tuned(task, contender)
    runs = [run(task, contender, settings, seed=seed) for seed in range(seeds if title in CLOSE else 1)]
    losses = [result["losses"][-1] for result in runs]
    ring = STEPS * 2 * (NODES - 1) * 4 * parameters()
    saving = contender.saving(settings) if contender.saving else ring / runs[0]["bytes"]
    chosen = label("", {name: value for name, value in settings.items() if name not in RECIPE})
    each = ", ".join(f"{loss:.3f}" for loss in losses)
    print(f"| {title} |{chosen} | 1/{saving:.0f} | {statistics.mean(losses):.3f} | {each} |", flush=True)
    return saving, runs[0]["losses"]


def seconds_for_a_step(task, title):
    """On a link of 20 Mbit/s with a round trip of 40 ms, over a stretch of whole periods."""
    contender = CONTENDERS[title]
    settings = tuned(task, contender)
    period = settings.get("period", 10)
    with slow_link(20, 0.04):
        result = race(
            contender.name, settings, task(WIDTH), NODES, period * math.ceil(28 / period), 0, period
        )
    return result.seconds / result.steps


def plot(curves, path):
    figure = Figure(figsize=(7.6, 3.6), dpi=110, layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="megabytes sent by all nodes", ylabel="validation loss")
    for title, (saving, losses) in curves.items():
        per_point = SCORE_EVERY * 2 * (NODES - 1) * 4 * parameters() / saving / 1e6
        megabytes = [per_point * (point + 1) for point in range(len(losses))]
        width = 3 if title.startswith("AdaDQN") else 1.3
        axes.plot(
            megabytes, losses, "o-", markevery=[-1], label=f"{title}: {losses[-1]:.2f}", linewidth=width
        )
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(ylim=(None, 2.6), title=f"A GPT of 1.6M parameters, {NODES} nodes, {STEPS} steps, one seed")
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("contenders", nargs="*", metavar="|".join(CONTENDERS), default=list(CONTENDERS))
    parser.add_argument("--seeds", type=int, default=3, help="for the contenders that are close to ours")
    parser.add_argument("--time", action="store_true", help="also time a step on a slow link")
    parser.add_argument("--plot", type=Path)
    parser.add_argument("--data-dir", type=Path, default=tasks.DATA)
    arguments = parser.parse_args()
    enter_own_network()
    task = cache(lambda width: tasks.shakespeare(arguments.data_dir, partial(tasks.GPT, width)))
    print("| | settings | bytes | loss | each seed |\n" + "| --- " * 5 + "|")
    curves = {title: row(task, title, arguments.seeds) for title in arguments.contenders}
    if arguments.plot:
        plot(curves, arguments.plot)
    for title in [title for title in curves if arguments.time and not CONTENDERS[title].pooled]:
        print(f"{title}: {1000 * seconds_for_a_step(task, title):.0f} ms for a step", flush=True)
