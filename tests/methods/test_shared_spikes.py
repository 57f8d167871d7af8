"""One bad batch does no lasting harm to the shared exchange."""

from functools import cache, partial

import pytest
import torch
from small_models import PAIR
from torch import nn

from torchdqn import AdaDQN, Topology, simulate

SETTINGS = {
    "default": {},
    "local-steps": {"exchange": "shared", "max_local_steps": 3, "adamw_lr": 0.013},
    "SGD": {"local_optimizer": partial(torch.optim.SGD, lr=0.3)},
}


@cache
def final_loss(name, spike_at=None):
    """On three ranks that each see their own classes."""

    def train(rank):
        torch.manual_seed(0)
        model, centres = nn.Sequential(nn.Linear(120, 120), nn.ReLU(), nn.Linear(120, 6)), torch.randn(6, 120)

        def loss(labels):
            return nn.functional.cross_entropy(
                model(centres[labels] / 4 + torch.randn(len(labels), 120)), labels
            )

        optimizer = AdaDQN(model.parameters(), **SETTINGS[name])
        torch.manual_seed(rank)
        for step in range(50):
            optimizer.zero_grad()
            loss(2 * rank + torch.arange(32) % 2).backward()
            if (rank, step) == (1, spike_at):
                for parameter in model.parameters():
                    parameter.grad = 1e4 * torch.arange(parameter.numel()).view_as(parameter).square().sin()
            optimizer.step()
        return float(loss(torch.arange(3000) % 6).detach())

    return simulate(train, Topology.ring(3))[0]


@pytest.mark.parametrize("step", [0, 12])
@pytest.mark.parametrize("name", SETTINGS)
def test_a_spike_is_scaled_down_with_a_warning(name, step, caplog):
    clean = final_loss(name)
    assert clean < 0.6  # it begins at 1.8
    assert not caplog.text
    assert final_loss(name, step) < 1.15 * clean
    assert (
        caplog.text.count("a spike")
        == caplog.text.count(f"rank 1 scales down the gradient of step {step + 1},")
        == 1
    )


def test_a_lasting_rise_passes_within_a_few_steps_and_a_resume_keeps_the_bound():
    def train(rank):
        x, moves = torch.zeros(1, dtype=torch.float64, requires_grad=True), []
        make = partial(AdaDQN, [x], local_optimizer=partial(torch.optim.SGD, lr=1.0))
        optimizer = make()
        for size in [1.0, 9.0, *[1e4] * 6]:
            x.grad, before, state = torch.full_like(x, size), x.item(), optimizer.state_dict()
            optimizer.close()
            (optimizer := make()).load_state_dict(state)
            optimizer.step()
            moves.append(before - x.item())
        return moves

    assert simulate(train, PAIR)[0] == pytest.approx([1, 9, 9, 36, 144, 576, 1e4, 1e4])
