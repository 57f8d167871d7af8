"""Hands a test the ``Node`` that a method gets."""

import torch

from torchdqn import DecentralizedOptimizer, simulate


def on_each_node(work, topology):
    """The results of ``work(node)`` in one simulated iteration, and the nodes' stats."""
    results = {}

    class Method:
        def start(self, node, point):
            return None

        def step(self, node, point, state):
            results[node.rank] = work(node)
            return point, None

    def train(rank):
        x = torch.zeros(1024, dtype=torch.float64, requires_grad=True)
        with DecentralizedOptimizer([x], topology, 1.0, method=Method()) as optimizer:
            optimizer.step(lambda: x.sum().backward() or 0.0)
            return optimizer.stats

    stats = simulate(train, topology)
    return [results[rank] for rank in range(topology.size)], stats
