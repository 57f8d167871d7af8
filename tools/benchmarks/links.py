"""Time to an accuracy on slow links, against the peers at their best settings, on real processes.

python tools/benchmarks/links.py [--links slow long] [--splits skewed even] [--plot FILE]

Four ranks train a 784-1024-192-10 MLP on MNIST. The number of steps to the target does not depend on the
link, so it is found on the unlimited loopback first; those runs are kept in results/.
It needs Linux with unshare, iproute2 and /dev/net/tun. decent-dp takes part if it is installed.
"""

import argparse
import math
import os
import statistics
from functools import partial
from pathlib import Path
from typing import NamedTuple

import tasks
from matplotlib.figure import Figure
from namespace import enter_own_network, slow_link
from race import installed, label, race, spread
from search import stored

RANKS, STEPS, SCORE_EVERY, SEEDS = 4, 240, 12, range(3)
LONGEST_RUN = 15  # seconds; a longer one is bound by the link, so a stretch of it is timed and scaled
NAMES = {
    "adadqn": "AdaDQN",
    "power_sgd": "PowerSGD",
    "diloco": "DiLoCo",
    "post_local_sgd": "PostLocalSGD",
    "decent_dp": "decent-dp",
    "ddp": "DDP",
}


class Link(NamedTuple):
    megabits: int
    round_trip: float
    our_settings: dict  # those that the manual advises
    our_periods: tuple  # the values of max_local_steps to choose from, as the peers choose a period


def local_steps(period):
    return {"exchange": "shared", "max_local_steps": period}


LINKS = {"slow": Link(200, 0, {}, (2, 4)), "long": Link(20, 0.04, local_steps(10), ())}


def peers(skewed):
    """The settings that each peer may choose from."""
    sgd, adam = {"lr": 0.1}, {"optimizer": "fused adam", "lr": 0.002}
    periods = (2, 6) if skewed else (24, 48)
    outer = ({}, {"outer_lr": 1.0, "outer_momentum": 0.5})
    entries = [("ddp", adam), ("power_sgd", {"rank": 4, **adam})]
    entries += [("post_local_sgd", {"period": p, "lr": 0.1 if skewed else 0.03}) for p in periods]
    entries += [("diloco", {"period": p, **s}) for p in periods for s in outer]
    if skewed:  # on even data, those that send in every step are far behind at any setting
        entries += [("ddp", sgd), ("decent_dp", sgd), *(("power_sgd", {"rank": r, **sgd}) for r in (2, 4))]
        entries += [("power_sgd", {"rank": 4, **sgd, "schedule": STEPS})]
    else:
        entries += [("diloco", {"period": 48, "bits": 4, **outer[1], **s}) for s in ({}, {"schedule": STEPS})]
    return installed([(name, {"lr": 0.002} | own) for name, own in entries])


class Course:
    """One split of the data, and the runs on it without a limit."""

    def __init__(self, split, folder):
        self.split = split
        self.task = tasks.mnist(folder, partial(tasks.mlp, 784, 1024, 192, 10), split == "skewed", pool=1)
        self.peers = peers(split == "skewed")
        best = max((entry for entry in self.peers if entry[0] == "ddp"), key=lambda e: self.curve(e)[STEPS])
        self.target = statistics.mean(self.curve(best, seed)[STEPS] for seed in SEEDS) - 1

    def run(self, entry, seed=0):
        def measure():
            # DiLoCo has one model only after an outer step. The others' average is taken free of charge.
            every = math.lcm(SCORE_EVERY, entry[1]["period"] if entry[0] == "diloco" else 1)
            result = race(*entry, self.task, RANKS, STEPS, seed, score_every=every)
            scores = {step: round(score, 2) for step, score in result.scores.items()}
            return {"cpu_seconds": round(result.cpu_seconds, 1), "bytes": result.bytes, "scores": scores}

        return stored(
            "links", {"split": self.split, "run": entry, "seed": seed}, measure, entry[0] == "adadqn"
        )

    def curve(self, entry, seed=0):
        return {int(step): score for step, score in self.run(entry, seed)["scores"].items()}

    def steps(self, entry, seed=0):
        return next((step for step, score in self.curve(entry, seed).items() if score >= self.target), None)

    def pace(self, entry, link):
        """A rough time for one step, for the choice of settings only."""
        run, (name, settings) = self.run(entry), entry
        sums = 3 if name == "power_sgd" else 1 / settings.get("period", settings.get("max_local_steps", 1))
        seconds = run["cpu_seconds"] / os.cpu_count() + 8 * run["bytes"] / link.megabits / 1e6
        return seconds / STEPS + sums * (RANKS - 1) * link.round_trip

    def entrants(self, link):
        """Each contender with its quickest settings on the first seed, or else its most accurate."""

        def merit(entry):
            steps = self.steps(entry)
            return (0, steps * self.pace(entry, link)) if steps else (1, -max(self.curve(entry).values()))

        entries = [*(("adadqn", local_steps(period)) for period in link.our_periods), *self.peers]
        choices = [[entry for entry in entries if entry[0] == name] for name in NAMES]
        return [("adadqn", link.our_settings), *(min(own, key=merit) for own in choices if own)]


def timed(course, entry, link, counts):
    """The seconds for each seed, whether they are scaled from a stretch, and the bytes of a step."""
    pace, period = course.pace(entry, link), entry[1].get("period", 1)
    reached = [count for count in counts if count]
    if entry[0] == "adadqn" or (reached and pace * min(reached) < LONGEST_RUN):
        runs = [
            race(*entry, course.task, RANKS, n, seed) for seed, n in zip(SEEDS, counts, strict=False) if n
        ]
        return (
            [run.seconds for run in runs],
            False,
            runs[0].seconds / runs[0].steps,
            runs[0].bytes / runs[0].steps,
        )
    stretch = period * math.ceil(4 / (pace * period))
    run = race(*entry, course.task, RANKS, stretch, warmup={"power_sgd": 3, "decent_dp": 1}.get(entry[0], 0))
    return (
        [run.seconds / stretch * count for count in reached],
        True,
        run.seconds / stretch,
        run.bytes / stretch,
    )


def compare(course, link, time_it):
    """Print one table, and return each contender's accuracy against time on the first seed."""
    entrants = course.entrants(link)
    # Only those that can come near the lead are worth three seeds.
    costs = [(course.steps(entry) or math.inf) * course.pace(entry, link) for entry in entrants]
    near = 1.5 * min(cost for (name, _), cost in zip(entrants, costs, strict=True) if name != "adadqn")
    counts = [
        [course.steps(entry, seed) for seed in (SEEDS if cost <= near or entry[0] == "adadqn" else SEEDS[:1])]
        for entry, cost in zip(entrants, costs, strict=True)
    ]
    print(
        f"\n{course.split}, {link.megabits} Mbit/s, round trip {link.round_trip} s: to {course.target:.2f}%\n"
    )
    print("| | steps | final accuracy | seconds | ms per step | MB per step |\n" + "| --- " * 6 + "|")
    curves = {}
    for entry, steps in zip(entrants, counts, strict=True):
        cells = ["", "", ""]
        if time_it:
            with slow_link(link.megabits, link.round_trip):
                seconds, scaled, pace, traffic = timed(course, entry, link, steps)
            best = f"{max(course.curve(entry).values()):.2f}% at best"
            cells = [spread(seconds, 1) + "*" * scaled if seconds else best, f"{1000 * pace:.0f}"]
            cells.append(f"{traffic / 1e6:.2f}")
            name = NAMES[entry[0]] + ", local steps" * ("max_local_steps" in entry[1])
            curves[name] = {step * pace: score for step, score in course.curve(entry).items()}
        final = statistics.mean([*course.curve(entry, seed).values()][-1] for seed in range(len(steps)))
        print(f"| {label(*entry)} | {steps} | {final:.2f} | {' | '.join(cells)} |", flush=True)
    return curves


def plot(curves, course, link, path):
    figure = Figure(figsize=(7, 3.4), dpi=110, layout="constrained")
    axes = figure.add_subplot(xscale="log", ylim=(84, 96.5), xlabel="seconds", ylabel="test accuracy (%)")
    for name, curve in curves.items():
        axes.plot(curve.keys(), curve.values(), label=name, linewidth=3 if "AdaDQN" in name else 1.3)
    axes.axhline(course.target, color="grey", linestyle=":", linewidth=1)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_title(f"1M parameters, {course.split} data, {RANKS} processes on {link.megabits} Mbit/s")
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--links", nargs="+", choices=LINKS, default=list(LINKS))
    parser.add_argument("--splits", nargs="+", choices=("skewed", "even"), default=["skewed", "even"])
    parser.add_argument("--data-dir", type=Path, default=tasks.DATA)
    parser.add_argument("--untimed", action="store_true", help="only find the numbers of steps")
    parser.add_argument("--plot", type=Path, help="draw the first link and split")
    arguments = parser.parse_args()
    enter_own_network()
    for split in arguments.splits:
        course = Course(split, arguments.data_dir)
        for link in map(LINKS.get, arguments.links):
            curves = compare(course, link, time_it=not arguments.untimed)
            if arguments.plot and curves:
                plot(curves, course, link, arguments.plot)
                arguments.plot = None
