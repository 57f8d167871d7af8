"""Opacus at each of 4 nodes, beside DP-SGD on the pooled rows, at the same epsilon for each row.

python tools/benchmarks/privacy.py [--seeds 3] [--data-dir DIR]

Finished runs are read from results/. It needs opacus.
"""

import argparse
import statistics
import warnings
from functools import partial
from pathlib import Path

import tasks
import torch
from contenders import rise_and_fall
from opacus import GradSampleModule
from opacus.accountants.utils import get_noise_multiplier
from opacus.optimizers import DPOptimizer
from search import Ladder, search, stored

from torchdqn import AdaDQN, Topology, simulate

NODES, STEPS, RATE, EPSILON, DELTA = 4, 150, 1 / 20, 3.0, 1e-5
CONTENDERS = {  # the nodes, the optimizer for a stepsize, and where its search begins
    "DP-SGD on the pooled rows": (1, torch.optim.SGD, 2.0),
    "AdaDQN with SGD as its local_optimizer": (
        NODES,
        lambda weights, lr: AdaDQN(weights, local_optimizer=partial(torch.optim.SGD, lr=lr)),
        1.0,
    ),
    "AdaDQN's built-in step": (NODES, lambda weights, lr: AdaDQN(weights, lr=lr), 0.2),
}


def accuracy(task, nodes, make, lr, seed):
    """A row is in a batch with the same chance and under the same noise, whichever node holds it."""
    noise = get_noise_multiplier(target_epsilon=EPSILON, target_delta=DELTA, sample_rate=RATE, steps=STEPS)
    torch.manual_seed(seed)
    models = [task.make_model() for _ in range(nodes)]

    def node(rank):
        rows, generator = task.order.chunk(nodes)[rank], torch.Generator().manual_seed(100 * seed + rank)
        model = GradSampleModule(models[rank])
        inner = make(model.parameters(), lr)
        optimizer = DPOptimizer(
            inner,
            noise_multiplier=noise,
            max_grad_norm=1,
            expected_batch_size=RATE * len(rows),
            generator=generator,
        )
        scheduler = rise_and_fall(inner, STEPS)
        for _ in range(STEPS):
            optimizer.zero_grad()
            task.loss(model, rows[torch.rand(len(rows), generator=generator) < RATE]).backward()
            optimizer.step()
            scheduler.step()
        return task.evaluate(model)

    return simulate(node, Topology.ring(nodes))[0]


def row(task, name, seeds):
    nodes, make, start = CONTENDERS[name]

    def run(lr, seed=0):
        key = {"name": name, "lr": lr, "seed": seed}
        return stored("privacy", key, partial(accuracy, task, nodes, make, lr, seed), nodes > 1)

    best = search(lambda settings: -run(**settings), {"lr": Ladder.around(start)})
    scores = [run(**best, seed=seed) for seed in range(seeds)]
    print(
        f"| {name} | {best['lr']} | {statistics.mean(scores):.1f} | {min(scores):.1f} to {max(scores):.1f} |"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--data-dir", type=Path, default=tasks.DATA)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "Full backward hook")
    task = tasks.mnist(arguments.data_dir, partial(tasks.mlp, 196, 32, 10), skewed=False)
    print(f"| epsilon {EPSILON}, delta {DELTA} | lr | accuracy | seeds |\n" + "| --- " * 4 + "|")
    for name in CONTENDERS:
        row(task, name, arguments.seeds)
