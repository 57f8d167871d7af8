"""A method of your own beside two baselines: gradient tracking that sends only the larger changes."""

from dataclasses import dataclass
from functools import partial

import torch

from torchdqn import DecentralizedOptimizer, Topology, baselines, simulate
from torchdqn.problems import Quadratic


@dataclass(frozen=True)
class TriggeredTracking:
    threshold: float = 1.5  # as a multiple of the nodes' mean step

    def start(self, node, point):
        # This runs again whenever a node leaves or returns.
        return {"tracker": point.gradient, "copies": {}}

    def step(self, node, point, state):
        step = node.lr * state["tracker"]
        # A sum over all members gives every node the same threshold.
        threshold = self.threshold * node.all_reduce(float(step.norm()), "sum") / len(node.members)
        # x goes to the neighbours only if it is that far from the copy that they hold.
        x = point.x - step
        copies = node.broadcast(x, state["copies"], trigger=lambda change: change.norm() >= threshold)
        new = node.evaluate(x + node.pull(copies))
        # The tracker is mixed in every iteration.
        tracker = node.mix(state["tracker"] + new.gradient - point.gradient)
        return new, {"tracker": tracker, "copies": copies}


def train(make_optimizer, rank):
    problem, x = Quadratic(rank, dimension=20), torch.zeros(20, dtype=torch.float64, requires_grad=True)
    with make_optimizer([x], topology, 0.04) as optimizer:
        for _ in range(60):
            optimizer.step(problem.closure(x))
        return optimizer.optimality_error(), optimizer.stats


topology = Topology.ring(4)
methods = {name: partial(baselines.create, name) for name in ("extra", "exact-diffusion")}
methods["triggered"] = partial(DecentralizedOptimizer, method=TriggeredTracking())
for name, make_optimizer in methods.items():
    error, stats = simulate(partial(train, make_optimizer), topology)[0]
    print(f"{name:16} error {error:.1e}  bytes {stats.bytes_sent:,}  skipped {stats.messages_skipped}")
