"""Minibatch accuracy and bytes against all-reduce on the same batches, in simulation.

python tools/benchmarks/accuracy.py [mlp] [parts] [pair] [cnn] [transformer] [--seeds 3] [--data-dir DIR]
"""

import argparse
import statistics
from functools import partial
from pathlib import Path
from unittest import mock

import tasks
import torch
from torch.optim import SGD, Adam, AdamW

from torchdqn import AdaDQN, Topology, simulate
from torchdqn._methods.gossip.streaming import StreamingGossip


def all_reduce(task, nodes, steps, seed, make_optimizer):
    """What DDP computes: one model, stepped along the mean of the nodes' gradients."""
    torch.manual_seed(seed)
    model = task.make_model()
    optimizer = make_optimizer(model.parameters())
    per_node = any(isinstance(module, torch.nn.BatchNorm2d) for module in model.modules())
    for rows in task.batches(nodes, steps, seed):
        optimizer.zero_grad()
        parts = rows if per_node else rows.view(1, -1)
        (sum(task.loss(model, part) for part in parts) / len(parts)).backward()
        optimizer.step()
    return task.evaluate(model)


def decentralized(task, nodes, steps, seed, **settings):
    """The nodes' mean score, the averaged model's, bytes against ring all-reduce, and skipped messages."""
    batches = task.batches(nodes, steps, seed)

    def train(rank):
        torch.manual_seed(seed)
        model = task.make_model()
        torch.manual_seed(1000 * seed + rank + 1)
        optimizer = AdaDQN(model.parameters(), **settings)
        for rows in batches[:, rank]:
            optimizer.zero_grad()
            task.loss(model, rows).backward()
            optimizer.step()
        own = task.evaluate(model)
        with optimizer.averaged():
            averaged = task.evaluate(model)
        stats = optimizer.stats
        ring = steps * 2 * (nodes - 1) / nodes * sum(p.nbytes for p in model.parameters())
        skipped = stats.messages_skipped / (stats.messages_sent + stats.messages_skipped)
        return own, averaged, (stats.bytes_sent + stats.control_bytes_sent) / ring, skipped

    return simulate(train, Topology.ring(nodes))


class Table:
    def __init__(self, title, task, nodes, steps, seeds, best=max):
        self.run, self.seeds, self.best = (task, nodes, steps), range(seeds), best
        print(f"\n{title}: ring of {nodes}, {steps} steps, mean of {seeds} seeds\n")
        print("| | own models | averaged | bytes / all-reduce | skipped |\n| --- | --- | --- | --- | --- |")

    def peer(self, grid):
        scores = {
            f"{make.func.__name__}, lr {make.keywords['lr']}": statistics.mean(
                all_reduce(*self.run, seed, make) for seed in self.seeds
            )
            for make in grid
        }
        name = self.best(scores, key=scores.get)
        print(f"| all-reduce ({name}) | {scores[name]:.4g} | {scores[name]:.4g} | 1 | |", flush=True)

    def row(self, name, **settings):
        results = [node for seed in self.seeds for node in decentralized(*self.run, seed, **settings)]
        own, averaged, traffic, skipped = map(statistics.mean, zip(*results, strict=True))
        print(f"| {name} | {own:.4g} | {averaged:.4g} | {traffic:.3f} | {skipped:.0%} |", flush=True)


GRID = [partial(SGD, lr=lr, momentum=0.9) for lr in (0.03, 0.1, 0.3)]
GRID += [partial(Adam, lr=lr) for lr in (0.003, 0.01, 0.03)]


def mlp_table(folder, seeds, skewed, nodes=8):
    task = tasks.mnist(folder, partial(tasks.mlp, 196, 64, 10), skewed)
    return Table(f"MLP, {'skewed' if skewed else 'even'}", task, nodes, 600, seeds)


def mlp(folder, seeds):
    for skewed in (False, True):
        table = mlp_table(folder, seeds, skewed)
        table.peer(GRID)
        table.row("no settings")
        table.row("int4", compression="int4")
        table.row("10 local steps", max_local_steps=10)
        table.row("10 local steps, int4", max_local_steps=10, compression="int4")


def parts(folder, seeds):
    table = mlp_table(folder, seeds, skewed=True)
    table.row("lr 0.01", lr=0.01)
    table.row("lr 0.3", lr=0.3)
    table.row("no trigger", trigger_threshold=0)
    table.row("trigger_threshold 1.5", trigger_threshold=1.5)
    table.row("no scaling: SGD, lr 0.1", local_optimizer=GRID[1])
    table.row("scaling by coordinate: Adam, lr 0.01", local_optimizer=GRID[4])
    table.row("overlap", overlap=True)
    table.row("4 local steps, 3 rounds", max_local_steps=4, gossip_rounds=3)
    exchange = StreamingGossip.exchange

    def untracked(gossip, *arguments, **keywords):
        gossip.accumulated.zero_()
        exchange(gossip, *arguments, **keywords)

    with mock.patch.object(StreamingGossip, "exchange", untracked):
        table.row("no tracking")


def pair(folder, seeds):
    table = mlp_table(folder, seeds, skewed=True, nodes=2)
    table.peer(GRID)
    table.row("no settings")
    table.row("int4", compression="int4")


def cnn(folder, seeds):
    task = tasks.mnist(folder, partial(tasks.example("cnn").make_model, 14), skewed=True)
    table = Table("CNN with BatchNorm, skewed", task, 8, 300, seeds)
    table.peer([*GRID[:2], *GRID[3:5]])
    table.row("no settings")


def transformer(folder, seeds):
    table = Table("Transformer, test loss", tasks.language(), 4, 300, seeds, best=min)
    grid = [partial(AdamW, lr=lr) for lr in (0.003, 0.01, 0.001)]
    table.peer(grid)
    for make in grid[:2]:
        table.row(f"AdamW, lr {make.keywords['lr']}", local_optimizer=make)
    table.row("no settings")


if __name__ == "__main__":
    studies = {study.__name__: study for study in (mlp, parts, pair, cnn, transformer)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="|".join(studies), default=list(studies))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--data-dir", type=Path, default=tasks.DATA)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for study in arguments.studies:
        studies[study](arguments.data_dir, arguments.seeds)
