"""A method of your own, gradient tracking with momentum, beside two of the baselines."""

from dataclasses import dataclass
from functools import partial

import torch

from torchdqn import DecentralizedOptimizer, Topology, baselines, simulate
from torchdqn.problems import Quadratic


@dataclass(frozen=True)
class HeavyBallTracking:
    momentum: float = 0.3

    def start(self, node, point):
        return {"tracker": point.gradient, "move": torch.zeros_like(point.x)}

    def step(self, node, point, state):
        new = node.evaluate(node.mix(point.x - node.lr * state["tracker"]) + self.momentum * state["move"])
        tracker = node.mix(state["tracker"] + new.gradient - point.gradient)
        return new, {"tracker": tracker, "move": new.x - point.x}


def train(make_optimizer, rank):
    problem, x = Quadratic(rank, dimension=20), torch.zeros(20, dtype=torch.float64, requires_grad=True)
    with make_optimizer([x], topology, 0.04) as optimizer:
        for _ in range(40):
            optimizer.step(problem.closure(x))
        return optimizer.optimality_error(), optimizer.stats.bytes_sent


topology = Topology.ring(4)
methods = {name: partial(baselines.create, name) for name in ("extra", "exact-diffusion")}
methods["heavy-ball"] = partial(DecentralizedOptimizer, method=HeavyBallTracking())
for name, make_optimizer in methods.items():
    error, sent = simulate(partial(train, make_optimizer), topology)[0]
    print(f"{name:16} error {error:.1e}  bytes per node {sent:,}")
