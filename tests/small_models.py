"""A small model and its training step, in every mode."""

import torch
from torch import nn

from torchdqn import Topology

PAIR = Topology.path(2)
MINIBATCH_MODES = [{"exchange": "shared"}, {"exchange": "gossip"}]
MODES = [*MINIBATCH_MODES, {"stochastic": False}]


def mlp(seed=0, width=4):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1))


def fit(model, optimizer, steps, rank=0):
    """Some steps on data that depends on the rank alone. Returns the last loss."""
    like = next(model.parameters())
    inputs = torch.linspace(rank, rank + 99, 8 * like.shape[-1], device="cpu").sin().view(8, -1).to(like)

    def closure():
        model.zero_grad()
        loss = (model(inputs) - inputs[:, :1]).square().mean()
        loss.backward()
        return loss

    return [optimizer.step(closure).item() for _ in range(steps)][-1] if steps else None


def vector(module):
    return torch.cat([tensor.detach().flatten() for tensor in module.parameters()])
