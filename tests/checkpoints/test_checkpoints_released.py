"""Checkpoint folders that releases have written. Never write them anew."""

import shutil
from functools import partial
from pathlib import Path

import pytest
import torch

from torchdqn import AdaDQN, Checkpoints, Topology, simulate

RELEASED = Path(__file__).parents[1] / "released"


def train(rank, folder, steps, sizes=(2, 1), **settings):
    model = torch.nn.Linear(*sizes)
    optimizer = AdaDQN(model.parameters(), **settings)
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 2, 0.5)
    checkpoints = Checkpoints(folder, model, optimizer, extra={"scheduler": scheduler})
    done = checkpoints.resume()
    for _ in range(done, steps):
        optimizer.zero_grad()
        (model(torch.randn(4, sizes[0])) - rank).square().mean().backward()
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


@pytest.mark.parametrize(("exchange", "nodes"), [("shared", 2), ("shared", 3), ("gossip", 2)])
def test_a_folder_with_states_of_version_2_still_resumes(tmp_path, exchange, nodes):
    """Each holds step 5 of two ranks."""
    folder = shutil.copytree(RELEASED / "checkpoint_v2" / exchange, tmp_path / "copy")
    stored = torch.load(folder / "step000000005-rank0.pt", weights_only=True)
    run, topology = partial(train, folder=folder, sizes=(40, 32)), Topology.path(nodes)

    done, weights = simulate(partial(run, steps=5), topology)[0]
    assert (done, stored["optimizer"]["version"]) == (5, 2)
    torch.testing.assert_close(weights, stored["model"], rtol=0, atol=0)

    simulate(partial(run, steps=8), topology)
    later = torch.load(folder / "step000000008-rank0.pt", weights_only=True)
    assert later["optimizer"]["choices"]["minibatch"]["exchange"] == exchange
    assert later["extra"]["scheduler"]["last_epoch"] == 8
    assert later["model"]["weight"].norm() < stored["model"]["weight"].norm()  # the targets are constant


def test_a_file_of_a_node_of_two_sharded_processes_still_resumes(tmp_path):
    folder = shutil.copytree(RELEASED / "checkpoint_v3", tmp_path / "copy")
    stored = torch.load(folder / "step000000005-rank0.pt", weights_only=True)
    assert (stored["optimizer"]["version"], len(stored["processes"])) == (3, 1)
    done, weights = train(0, folder, steps=5, sizes=(40, 32))
    assert done == 5
    torch.testing.assert_close(weights, stored["model"], rtol=0, atol=0)
    assert train(0, folder, steps=8, sizes=(40, 32))[1]["weight"].norm() < weights["weight"].norm()
