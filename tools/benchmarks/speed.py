"""Step time, time to an accuracy, bytes and memory, against DDP and other peers, on real processes.

python tools/benchmarks/speed.py [step] [link] [size] [nodes] [--repeats 3]

It needs Linux with unshare and iproute2. decent-dp takes part if it is installed.
"""

import argparse
import json
import os
import statistics
import time
from functools import partial
from pathlib import Path

import contenders
import tasks
import torch
from namespace import enter_own_network, limit_rate
from race import race, spread

from torchdqn import AdaDQN, Topology, simulate

MEGABITS, LINK_STEPS, SCORE_EVERY = 200, 240, 12


def label(name, settings):
    return " ".join([name, *(f"{key}={value}" for key, value in settings.items())])


def random_task(*widths):
    inputs, labels = torch.randn(256, widths[0]), torch.randint(widths[-1], (256,))

    def loss(model, rows):
        return torch.nn.functional.cross_entropy(model(inputs[rows]), labels[rows])

    return tasks.Task(partial(tasks.mlp, *widths), loss, lambda model: 0.0, torch.arange(256))


def installed(entries):
    return [entry for entry in entries if entry[0] != "decent_dp" or contenders.HAS_DECENT_DP]


def step_table(entries, task, ranks, repeats, steps):
    runs = [[race(*entry, task, ranks, steps, warmup=10) for entry in entries] for _ in range(repeats)]
    print("\n| | ms per step | MB per step | peak MB per rank |\n| --- | --- | --- | --- |")
    for entry, results in zip(entries, zip(*runs, strict=True), strict=True):
        times = spread([1000 * result.seconds / steps for result in results])
        traffic = statistics.median(result.bytes for result in results) / steps / 1e6
        peak = statistics.median(result.peak_megabytes for result in results)
        print(f"| {label(*entry)} | {times} | {traffic:.1f} | {peak:.0f} |", flush=True)


def step(arguments):
    """10M parameters, 2 ranks, loopback."""
    entries = [
        ("alone", {}),
        ("ddp", {}),
        ("ddp", {"optimizer": "adam", "lr": 1e-3}),
        ("ddp", {"optimizer": "fused adam", "lr": 1e-3}),
        ("fp16_hook", {}),
        ("power_sgd", {}),
        ("post_local_sgd", {}),
        ("decent_dp", {}),
        ("adadqn", {}),
        ("adadqn", {"max_local_steps": 10}),
        ("adadqn", {"max_local_steps": 10, "compression": "int4"}),
    ]
    step_table(installed(entries), random_task(784, 2048, 2048, 2048, 10), 2, arguments.repeats, 30)


def size(arguments):
    """10M and 100M parameters, 2 ranks, loopback."""
    for layers in (2, 24):
        widths = (784, *[2048] * (layers + 1), 10)
        print(f"\n{sum(p.numel() for p in tasks.mlp(*widths).parameters()):,} parameters")
        step_table([("adadqn", {})], random_task(*widths), 2, arguments.repeats, 10)


def nodes(arguments):
    """The simulation's cost per message on rings of 16 and 256."""

    def train(rank, steps):
        x = torch.zeros(100, requires_grad=True)
        optimizer = AdaDQN([x], trigger_threshold=0)
        for _ in range(steps):
            x.grad = x.detach() - rank
            optimizer.step()
        return optimizer.stats.messages_sent

    costs = {16: [], 256: []}
    for _ in range(arguments.repeats):
        for count, values in costs.items():
            start = time.perf_counter()
            messages = sum(simulate(partial(train, steps=50), Topology.ring(count)))
            values.append(1e6 * (time.perf_counter() - start) / messages)
    for count, values in costs.items():
        print(f"{count} nodes: {spread(values)} microseconds per message")


def candidates(skewed):
    """The settings that each contender may choose from."""
    sgd = [{"lr": 0.03}, {"lr": 0.1}]
    periods = (2, 8) if skewed else (12, 48)
    short, long = (1, 2) if skewed else (12, 24)
    ours = [
        {"max_local_steps": short},
        {"max_local_steps": short, "overlap": True},
        {"max_local_steps": long},
        {"max_local_steps": long, "lr": 0.05},
    ]
    return installed(
        [("ddp", s) for s in (*sgd, {"optimizer": "fused adam", "lr": 1e-3})]
        + [("fp16_hook", s) for s in sgd]
        + [("power_sgd", {"rank": rank, **s}) for rank in (1, 4) for s in sgd]
        + [("post_local_sgd", {"period": period, **s}) for period in periods for s in sgd]
        + [("decent_dp", s) for s in sgd]
        + [("adadqn", {"compression": "int4", **s}) for s in ours]
    )


def search(task, skewed):
    """On the unlimited loopback: DDP's best final accuracy, and each contender's quickest way near it."""
    limit_rate(None)
    runs = [
        (entry, race(*entry, task, 4, LINK_STEPS, score_every=SCORE_EVERY)) for entry in candidates(skewed)
    ]
    final = max(run.scores[LINK_STEPS] for (name, _), run in runs if name == "ddp")
    best = {}
    for (name, settings), run in runs:
        steps = next((step for step, score in run.scores.items() if score >= final - 1), None)
        per_step = (run.cpu_seconds / os.cpu_count() + 8 * run.bytes / MEGABITS / 1e6) / LINK_STEPS
        rank = (0, steps * per_step) if steps else (1, -max(run.scores.values()))
        print(f"  {label(name, settings)}: {steps} steps, at best {max(run.scores.values()):.2f}", flush=True)
        if name not in best or rank < best[name][0]:
            best[name] = rank, settings, steps, max(run.scores.values())
    return final, [(name, *choice[1:]) for name, choice in best.items()]


def link(arguments):
    """1M parameters on MNIST, 4 ranks that share 200 Mbit/s."""
    found = json.loads(arguments.search.read_text()) if arguments.search and arguments.search.exists() else {}
    for split in ("even", "skewed"):
        task = tasks.mnist(
            arguments.data_dir, partial(tasks.mlp, 784, 1024, 192, 10), split == "skewed", pool=1
        )
        if split not in found:
            found[split] = search(task, split == "skewed")
            if arguments.search:
                arguments.search.write_text(json.dumps(found))
        final, choices = found[split]
        limit_rate(MEGABITS)
        runs = [[] for _ in choices]
        for _ in range(arguments.repeats):
            for (name, settings, steps, _), results in zip(choices, runs, strict=True):
                # A run of over a minute is bound by the link alone, and would only repeat itself.
                if not results or (steps and results[0].seconds < 60):
                    results.append(race(name, settings, task, 4, steps or 16, score_every=steps or 0))
        print(f"\n{split}: time to {final - 1:.2f}, one point below DDP after {LINK_STEPS} steps\n")
        print("| | steps | seconds | ms per step | MB per step | accuracy |\n" + "| --- " * 6 + "|")
        for (name, settings, steps, top), results in zip(choices, runs, strict=True):
            seconds = spread([result.seconds for result in results], 1) if steps else "not reached"
            pace = statistics.median(1000 * result.seconds / result.steps for result in results)
            traffic = statistics.median(result.bytes / result.steps / 1e6 for result in results)
            score = min(result.scores[steps] for result in results) if steps else top
            cells = (
                label(name, settings),
                steps or "",
                seconds,
                f"{pace:.0f}",
                f"{traffic:.2f}",
                f"{score:.2f}",
            )
            print(f"| {' | '.join(map(str, cells))} |", flush=True)
    limit_rate(None)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (step, link, size, nodes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="|".join(studies), default=list(studies))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--data-dir", type=Path, default=tasks.DATA)
    parser.add_argument("--search", type=Path, help="a file that keeps the search for settings between runs")
    arguments = parser.parse_args()
    enter_own_network()
    for study in arguments.studies:
        print(f"\n## {studies[study].__doc__}")
        studies[study](arguments)
