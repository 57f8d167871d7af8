"""Step time, bytes and memory, against DDP and other peers, on real processes.

python tools/benchmarks/speed.py [step] [others] [size] [secure] [nodes] [--repeats 3]

It needs Linux with unshare and iproute2. decent-dp takes part if it is installed.
"""

import argparse
import statistics
import time
from functools import partial

import tasks
import torch
from namespace import enter_own_network
from race import installed, label, race, spread

from torchdqn import AdaDQN, Topology, simulate


def random_task(*widths):
    inputs, labels = torch.randn(256, widths[0]), torch.randint(widths[-1], (256,))

    def loss(model, rows):
        return torch.nn.functional.cross_entropy(model(inputs[rows]), labels[rows])

    return tasks.Task(partial(tasks.mlp, *widths), loss, lambda model: 0.0, torch.arange(256))


def step_table(entries, task, ranks, repeats, steps):
    runs = [[race(*entry, task, ranks, steps, warmup=10) for entry in entries] for _ in range(repeats)]
    print("\n| | ms per step | MB per step | peak MB per rank |\n| --- | --- | --- | --- |")
    for entry, results in zip(entries, zip(*runs, strict=True), strict=True):
        times = spread([1000 * result.seconds / steps for result in results])
        traffic = statistics.median(result.bytes for result in results) / steps / 1e6
        peak = statistics.median(result.peak_megabytes for result in results)
        print(f"| {label(*entry)} | {times} | {traffic:.2f} | {peak:.0f} |", flush=True)


def step(arguments):
    """10M parameters, 2 ranks, loopback."""
    entries = [
        ("ddp", {}),
        ("ddp", {"optimizer": "fused adam", "lr": 1e-3}),
        ("adadqn", {}),
    ]
    step_table(entries, random_task(784, 2048, 2048, 2048, 10), 2, arguments.repeats, 40)


def others(arguments):
    """The same, for the other methods."""
    entries = [(name, {}) for name in ("ddp", "power_sgd", "post_local_sgd", "decent_dp")]
    entries.append(("adadqn", {"exchange": "gossip"}))
    step_table(installed(entries), random_task(784, 2048, 2048, 2048, 10), 2, arguments.repeats, 40)


def size(arguments):
    """10M and 100M parameters, 2 ranks, loopback."""
    for layers in (2, 24):
        widths = (784, *[2048] * (layers + 1), 10)
        print(f"\n{sum(p.numel() for p in tasks.mlp(*widths).parameters()):,} parameters")
        step_table([("adadqn", {})], random_task(*widths), 2, arguments.repeats, 20)


def secure(arguments):
    """The language model on 8 ranks, loopback, with and without masks."""
    entries = [("adadqn", {}), ("adadqn", {"secure_sum": True})]
    step_table(entries, tasks.shakespeare(tasks.DATA), 8, arguments.repeats, 20)


def nodes(arguments):
    """The simulation's cost per message on rings of 16 and 256."""

    def train(rank, steps):
        x = torch.zeros(100, requires_grad=True)
        optimizer = AdaDQN([x], exchange="gossip", trigger_threshold=0)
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


if __name__ == "__main__":
    studies = {study.__name__: study for study in (step, others, size, secure, nodes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="|".join(studies), default=list(studies))
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    enter_own_network()
    for study in arguments.studies:
        print(f"\n## {studies[study].__doc__}")
        studies[study](arguments)
