"""Checkpoint folders that releases have written. Never write them anew."""

import shutil
from functools import partial
from pathlib import Path

import torch

from torchdqn import AdaDQN, Checkpoints, Topology, simulate

RELEASED = Path(__file__).parents[1] / "released"


def train(rank, folder, steps):
    model = torch.nn.Linear(2, 1)
    optimizer = AdaDQN(model.parameters())
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 2, 0.5)
    checkpoints = Checkpoints(folder, model, optimizer, extra={"scheduler": scheduler})
    done = checkpoints.resume()
    for _ in range(done, steps):
        optimizer.zero_grad()
        (model(torch.randn(4, 2)) - rank).square().mean().backward()
        optimizer.step()
        scheduler.step()
    checkpoints.save()
    return done, model.state_dict()


def test_a_folder_of_format_version_1_still_resumes(tmp_path):
    """It holds step 5. The other file holds each rank's weights after 8 steps of the same run."""
    folder = shutil.copytree(RELEASED / "checkpoint_v1", tmp_path / "copy")
    later = torch.load(RELEASED / "checkpoint_v1_later.pt", weights_only=True)
    results = simulate(partial(train, folder=folder, steps=8), Topology.path(2))
    assert [done for done, _ in results] == [5, 5]
    torch.testing.assert_close([weights for _, weights in results], later, rtol=1e-3, atol=1e-4)
