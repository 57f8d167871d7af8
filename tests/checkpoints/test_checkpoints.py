"""Saving and resuming, with files missing, damaged or foreign."""

import errno
import os
import random
import shutil
from functools import partial

import numpy as np
import pytest
import torch
from processes import run_ranks
from torch import nn

from torchdqn import AdaDQN, Checkpoints, NetworkError, Topology, simulate

RING = Topology.ring(3)


def train(rank, folder, until, *, resume=True, leaver=None, method=None, stochastic=False, **options):
    """Train to step ``until``, with a folder per rank and a checkpoint at every second step."""
    data = torch.Generator().manual_seed(rank)
    inputs, targets = torch.randn(20, 3, generator=data), torch.randn(20, 1, generator=data)
    model = nn.Linear(3, 1)
    if stochastic:
        model = nn.Sequential(nn.BatchNorm1d(3), nn.Dropout(0.2), model)
        optimizer = AdaDQN(model.parameters(), lr=0.02, stochastic=True, max_local_steps=3)
    else:
        optimizer = AdaDQN.paper(model.parameters(), None, 0.1, **(method or {}))
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 3, 0.5)
    checkpoints = Checkpoints(folder / str(rank), model, optimizer, extra={"lr": scheduler}, **options)

    def closure():
        optimizer.zero_grad()
        loss = nn.functional.mse_loss(model(inputs), targets)
        loss.backward()
        return loss

    with optimizer:
        start, draws = checkpoints.resume() if resume else 0, None
        for step in range(start + 1, until + 1):
            if (rank, step) == leaver:
                return None
            optimizer.step(closure)
            scheduler.step()
            draws = torch.rand(1).item(), np.random.rand(), random.random()
            if step % 2 == 0:
                checkpoints.save()
    state = {name: value.tolist() for name, value in model.state_dict().items()}
    return start, (state, draws, optimizer.stats.bytes_sent)


def run(folder, until, topology=RING, **options):
    return simulate(partial(train, folder=folder, until=until, **options), topology)


def file(folder, rank, step):
    return folder / str(rank) / f"step{step:09d}-rank{rank}.pt"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_resumes(folder, step, **options):
    """Going on from ``step`` must end just where a run that never stopped does."""
    straight = run(folder / "straight", 9, **options)
    assert run(folder, 9, **options) == [(step, end) for _, end in straight]


@pytest.mark.parametrize("stochastic", [False, True])
def test_a_resumed_run_is_bit_identical(tmp_path, stochastic):
    run(tmp_path, 5, stochastic=stochastic)
    assert_resumes(tmp_path, 4, stochastic=stochastic)


def test_only_the_last_few_stay(tmp_path):
    run(tmp_path, 9, keep=2)
    assert set(contents(tmp_path)) == {file(tmp_path, rank, step) for rank in range(3) for step in (6, 8)}
    assert torch.load(file(tmp_path, 1, 8), weights_only=True)["version"] == 1


def test_the_newest_step_that_all_ranks_have(tmp_path):
    run(tmp_path, 6)
    file(tmp_path, 0, 6).unlink()
    file(tmp_path, 2, 4).unlink()
    newer = file(tmp_path, 1, 6).read_bytes()
    assert_resumes(tmp_path, 2)
    assert [path.read_bytes() for path in tmp_path.glob("1/set-aside-*/*")] == [newer]


@pytest.mark.parametrize("damage", ["cut off", "empty", "one bit"])
def test_a_damaged_file_is_skipped(tmp_path, caplog, damage):
    run(tmp_path, 6)
    path = file(tmp_path, 1, 6)
    data = bytearray(path.read_bytes())
    if damage == "one bit":
        data[data.index(torch.load(path)["model"]["weight"].numpy().tobytes())] ^= 1
    path.write_bytes({"cut off": data[:-100], "empty": b"", "one bit": data}[damage])
    assert_resumes(tmp_path, 4)
    assert f"skipping {path}" in caplog.text


def test_files_of_one_step_from_two_launches_are_not_mixed(tmp_path):
    run(tmp_path, 4)
    run(tmp_path / "other", 4)
    shutil.copy(file(tmp_path / "other", 1, 4), file(tmp_path, 1, 4))
    assert_resumes(tmp_path, 2)


def test_a_crash_in_the_first_save_starts_afresh(tmp_path, caplog):
    run(tmp_path, 2)
    file(tmp_path, 1, 2).unlink()
    assert_resumes(tmp_path, 0)
    assert "starting afresh" in caplog.text


@pytest.mark.parametrize("keep", [1, 3])
def test_a_rank_without_its_files_does_not_cost_the_others_theirs(tmp_path, keep):
    run(tmp_path, 6, keep=keep)
    shutil.rmtree(tmp_path / "1")
    before = contents(tmp_path)
    results = run(tmp_path, 6, keep=keep)
    assert [start for start, _ in results] == [6] * 3
    assert results[1][1][0] == results[0][1][0]  # it has rank 0's weights
    assert contents(tmp_path) == before


def test_if_every_file_is_damaged_nothing_starts_afresh(tmp_path):
    run(tmp_path, 4)
    for path in contents(tmp_path):
        path.write_bytes(b"")
    with pytest.raises(ValueError, match="no rank has a whole checkpoint"):
        run(tmp_path, 9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"identity": {"data": "b"}}, "another run: data is None there and b here"),
        ({"method": {"gossip_rounds": 2}}, "another run: gossip_rounds is 5 there and 2 here"),
        ({"topology": Topology.ring(4)}, "another run: the topology"),
        ({"resume": False}, "already holds checkpoints: call resume"),
    ],
)
def test_another_runs_files_are_refused_and_left_alone(tmp_path, change, message):
    run(tmp_path, 4)
    before = contents(tmp_path)
    with pytest.raises((ValueError, FileExistsError), match=message):
        run(tmp_path, 9, **change)
    assert contents(tmp_path) == before


def test_a_later_format_on_one_rank_stops_all_processes(tmp_path):
    run(tmp_path, 2)
    path = file(tmp_path, 2, 2)
    torch.save({**torch.load(path), "version": 2}, path)
    for error in run_ranks(partial(train, folder=tmp_path, until=4), 3, errors=True):
        assert isinstance(error, ValueError)
        assert f"{path} has format version 2" in str(error)


def test_a_full_disk_on_one_rank_loses_nothing(tmp_path, monkeypatch):
    run(tmp_path, 4, keep=1)
    sync, scratch = os.fsync, tmp_path / "1" / ".rank1.partial"

    def fail_on_rank_1(descriptor):
        if scratch.exists():
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(descriptor)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space left"):
        patch.setattr(os, "fsync", fail_on_rank_1)
        run(tmp_path, 6, keep=1)
    assert list(contents(tmp_path / "1")) == [file(tmp_path, 1, 4)]
    assert_resumes(tmp_path, 4, keep=1)


def test_a_restart_keeps_the_survivors_steps(tmp_path):
    options = {"method": {"on_failure": "continue"}, "keep": 1}
    run(tmp_path, 12, leaver=(0, 5), **options)
    assert set(contents(tmp_path / "1")) == {file(tmp_path, 1, 12)}
    assert [start for start, _ in run(tmp_path, 14, **options)] == [12] * 3


def test_saving_after_a_failure_waits_for_nobody(tmp_path):
    def node(rank):
        model = nn.Linear(1, 1)
        optimizer = AdaDQN.paper(model.parameters(), None, 0.1)
        checkpoints = Checkpoints(tmp_path, model, optimizer)

        def closure():
            optimizer.zero_grad()
            (loss := model(torch.ones(1)).square().sum()).backward()
            return loss

        optimizer.step(closure)
        if rank == 0:
            with pytest.raises(NetworkError):
                optimizer.step(closure)
            assert torch.equal(torch.load(checkpoints.save())["model"]["weight"], model.weight)

    simulate(node, Topology.ring(2))
    assert [path.name for path in tmp_path.iterdir()] == ["step000000001-rank0.pt"]


def test_what_could_not_be_resumed_is_not_saved(tmp_path):
    model = nn.Linear(1, 1)
    optimizer = AdaDQN(model.parameters())
    with pytest.raises(ValueError, match="could not be read back safely, as it holds numpy"):
        Checkpoints(tmp_path, model, optimizer, identity={"mean": np.zeros(2)}).save()
    with optimizer.averaged(), pytest.raises(RuntimeError, match="inside averaged"):
        Checkpoints(tmp_path, model, optimizer).save()
    with pytest.raises(TypeError, match="epoch needs state_dict"):
        Checkpoints(tmp_path, model, optimizer, extra={"epoch": 3})
    assert not contents(tmp_path)
