"""Minibatch accuracy and bytes against all-reduce on the same batches, in simulation.

python tools/benchmarks/accuracy.py [STUDY ...] [--seeds 3] [--no-peers] [--data-dir DIR]

Finished runs are read from results/.
"""

import argparse
import math
import statistics
from functools import partial
from pathlib import Path
from unittest import mock

import tasks
import torch
from contenders import rise_and_fall
from search import Ladder, search, stored
from torch.optim import SGD, AdamW

from torchdqn import AdaDQN, Topology, simulate
from torchdqn._methods.shared import curvature, directions, local_steps, trigger

MOMENTUM_SGD = partial(SGD, momentum=0.9)
GRID = [partial(MOMENTUM_SGD, lr=lr) for lr in (0.03, 0.1, 0.3)]
GRID += [partial(AdamW, lr=lr, weight_decay=0) for lr in (0.001, 0.003, 0.01, 0.03, 0.1)]


def train(task, model, optimizer, batches, schedule):
    """``batches`` has, for each step, the parts whose losses are averaged."""
    scheduler = rise_and_fall(optimizer, len(batches) if schedule else None)
    for parts in batches:
        optimizer.zero_grad()
        (sum(task.loss(model, rows) for rows in parts) / len(parts)).backward()
        optimizer.step()
        scheduler.step()


def all_reduce(task, nodes, steps, seed, make_optimizer, schedule=False):
    """What DDP computes: one model, stepped along the mean of the nodes' gradients."""
    torch.manual_seed(seed)
    model, batches = task.make_model(), task.batches(nodes, steps, seed)
    per_node = any(isinstance(module, torch.nn.BatchNorm2d) for module in model.modules())
    batches = batches if per_node else batches.view(steps, 1, -1)
    train(task, model, make_optimizer(model.parameters()), batches, schedule)
    return task.evaluate(model)


def decentralized(task, nodes, steps, seed, schedule=False, graph=Topology.ring, **settings):
    """For each node: the score, its bytes against ring all-reduce's, and the exchanges.

    Gossip is scored by each node's own model, and the shared exchange by its one model.
    """
    batches = task.batches(nodes, steps, seed)

    def node(rank):
        torch.manual_seed(seed)
        model = task.make_model()
        torch.manual_seed(1000 * seed + rank + 1)
        optimizer = AdaDQN(model.parameters(), **settings)
        train(task, model, optimizer, batches[:, rank, None], schedule)
        score = task.evaluate(model) if settings.get("exchange") == "gossip" else None
        stats = optimizer.stats
        with optimizer.averaged(model):
            score = task.evaluate(model) if score is None and rank == 0 else score
        ring = steps * 2 * (nodes - 1) / nodes * sum(p.nbytes for p in model.parameters())
        return score, (stats.bytes_sent + stats.control_bytes_sent) / ring, stats.iterations

    scores, traffic, exchanges = zip(*simulate(node, graph(nodes)), strict=True)
    return statistics.mean(s for s in scores if s is not None), statistics.mean(traffic), exchanges[0]


class Table:
    with_peers = True

    def __init__(self, title, task, nodes, steps, seeds):
        self.run, self.seeds = (task, nodes, steps), range(seeds)
        self._key = {"task": title, "nodes": nodes, "steps": steps}
        size = sum(p.numel() for p in task.make_model().parameters())
        print(f"\n{title}: {size:,} parameters, {nodes} nodes, {steps} steps, mean of {seeds} seeds\n")
        print("| | score | each seed | bytes of all-reduce / ours | exchanges |\n" + "| --- " * 5 + "|")

    def pooled(self, make, schedule, seed):
        key = self._key | {"run": [make.func.__name__, make.keywords], "schedule": schedule, "seed": seed}
        measure = partial(all_reduce, *self.run, seed, make, schedule)
        return stored("accuracy", key, measure, False)

    def peer(self, grid, schedule=False):
        """The two best settings on the first seed run on all seeds, and the better one counts."""
        if not self.with_peers:
            return

        def score(seed, make):
            return self.pooled(make, schedule, seed)

        best, finite = self.run[0].best, [make for make in grid if not math.isnan(score(0, make))]
        finalists = sorted(finite, key=partial(score, 0), reverse=best is max)[:2]
        make = best(finalists, key=lambda make: sum(score(seed, make) for seed in self.seeds))
        name = f"all-reduce, {make.func.__name__} at {make.keywords['lr']}" + ", with a schedule" * schedule
        self._print(name, [score(seed, make) for seed in self.seeds], 1, self.run[2])

    def row(self, name, **settings):
        measure, key = partial(decentralized, *self.run, **settings), self._key | {"run": name}
        runs = [stored("accuracy", key | {"seed": s}, partial(measure, s), True) for s in self.seeds]
        scores, traffic, exchanges = zip(*runs, strict=True)
        self._print(name, scores, statistics.mean(traffic), statistics.mean(exchanges))

    def _print(self, name, scores, traffic, exchanges):
        each = ", ".join(f"{score:.4g}" for score in scores)
        print(
            f"| {name} | {statistics.mean(scores):.4g} | {each} | {1 / traffic:.3g} | {exchanges:.0f} |",
            flush=True,
        )


def digits(folder, seeds, widths=(196, 192, 64, 10), nodes=8, steps=600, skewed=True):
    task = tasks.mnist(folder, partial(tasks.mlp, *widths), skewed, pool=2 if widths[0] == 196 else 1)
    return Table(f"MLP {widths}, {'skewed' if skewed else 'even'}", task, nodes, steps, seeds)


def defaults(table, grid=GRID, **settings):
    table.peer(grid)
    table.row("no settings", **settings)
    return table


def mlp(folder, seeds):
    table = defaults(digits(folder, seeds, (196, 64, 10)))
    table.peer(GRID, schedule=True)
    table.row("10 local steps", exchange="shared", max_local_steps=10)


def cnn(folder, seeds):
    task = tasks.mnist(folder, partial(tasks.example("cnn").make_model, 14), skewed=True)
    defaults(Table("CNN with BatchNorm", task, 8, 300, seeds), GRID[1:2] + GRID[4:6])


def text(folder, seeds):
    defaults(Table("Transformer, test loss", tasks.language(), 4, 300, seeds), GRID[4:6])
    defaults(Table("LSTM, test loss", tasks.language(tasks.Recurrent), 4, 300, seeds), GRID[5:])


def others(folder, seeds):
    """Two architectures that had no part in the choice of the constants."""
    defaults(
        Table("Mixer", tasks.mnist(folder, tasks.Mixer, skewed=True, pool=1), 4, 300, seeds),
        GRID[1:2] + GRID[4:6],
    )
    task = tasks.mnist(folder, tasks.ResNet, skewed=True)
    defaults(Table("ResNet", task, 4, 300, seeds), GRID[1:2] + GRID[4:6])


def scale(folder, seeds):
    defaults(digits(folder, seeds, nodes=2)).peer(GRID, schedule=True)
    defaults(digits(folder, seeds, nodes=64, steps=200), GRID[1:2] + GRID[4:6], graph=Topology.expander)


def long(folder, seeds):
    defaults(digits(folder, seeds, nodes=2, steps=5000), GRID[:1] + GRID[3:5])


def settings(folder, seeds):
    table = digits(folder, seeds, (196, 64, 10))
    table.row("lr 0.01", lr=0.01)
    table.row("lr 0.3", lr=0.3)
    table.row("adamw_lr 0.01", adamw_lr=0.01)
    table.row("local_optimizer AdamW at 0.01", local_optimizer=GRID[5])
    table.peer(GRID[5:6])


def ablation(folder, seeds):
    table = Table("Transformer, test loss", tasks.language(), 4, 300, seeds)
    table.row("no settings")
    with mock.patch.object(curvature.Curvature, "whitened", lambda _, factor, *__: factor.clone()):
        table.row("no curvature")
    with mock.patch.object(directions, "_shifts", lambda n, *_: (1e6 * torch.eye(n)[None, None], 1e6)):
        table.row("no flattening")
    table.row("a budget of 50 local steps", exchange="shared", max_local_steps=50)
    with mock.patch.object(local_steps.Period, "following", lambda period, _, k: period._replace(length=k)):
        table.row("always 50 local steps", exchange="shared", max_local_steps=50)
    table = Table("Experts", tasks.mnist(folder, tasks.Experts, skewed=True), 4, 100, seeds)
    table.row("no settings")
    with mock.patch.object(trigger.Trigger, "fires", lambda own, _: own.unsent >= 0):
        table.row("no trigger")


def gossip(folder, seeds):
    for skewed in (False, True):
        table = digits(folder, seeds, (196, 64, 10), skewed=skewed)
        table.row("gossip", exchange="gossip")
        table.row("gossip, 10 local steps, int4", exchange="gossip", max_local_steps=10, compression="int4")


def minilm(folder, _):
    """AdamW's stepsize is searched, and ours is simply the same."""
    table = Table("MiniLM-L6 on Banking77", tasks.banking(folder), 4, 300, seeds=1)

    def adamw(lr):
        return partial(AdamW, lr=lr, weight_decay=0, fused=True)

    best = search(lambda own: -table.pooled(adamw(**own), True, 0), {"lr": Ladder.around(6e-4, 1.5)})
    table.peer([adamw(**best)], schedule=True)
    table.row(f"adamw_lr {best['lr']}, with a schedule", adamw_lr=best["lr"], schedule=True)


if __name__ == "__main__":
    studies = (mlp, cnn, text, others, scale, long, settings, ablation, gossip, minilm)
    studies = {study.__name__: study for study in studies}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="*", metavar="|".join(studies), default=list(studies))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--data-dir", type=Path, default=tasks.DATA)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    Table.with_peers = not arguments.no_peers
    for study in arguments.studies:
        studies[study](arguments.data_dir, arguments.seeds)
