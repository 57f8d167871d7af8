"""With full gradients, weight decay leaves a parameter alone until some rank has a gradient for it."""

import pytest
import torch

from torchdqn import AdaDQN, Topology, simulate


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("used_from", [None, 0, 4])
def test_decay_starts_with_the_first_gradient(size, used_from):
    def train(rank):
        x, rare = (torch.ones(1, dtype=torch.float64, requires_grad=True) for _ in range(2))
        optimizer = AdaDQN([x, rare], weight_decay=0.5, stochastic=False)

        def closure():
            optimizer.zero_grad()
            loss = (x - 3).square().sum() / 2
            if rank == 0 and used_from is not None and optimizer.stats.steps >= used_from:
                loss = loss + (rare - 6).square().sum() / 2
            loss.backward()
            return loss

        for _ in range(40):
            optimizer.step(closure)
        return x.item(), rare.item()

    for x, rare in simulate(train, Topology.complete(size)):
        assert x == pytest.approx(3 / 1.5)
        assert rare == pytest.approx(1 if used_from is None else 6 / (1 + 0.5 * size))
