"""Resuming where the ranks' folders differ: behind, lost, ahead or full."""

import contextlib
import errno
import shutil
from functools import partial

import numpy as np
import pytest
import torch
from processes import run_ranks
from torch import nn
from torch.optim.optimizer import register_optimizer_step_post_hook
from toys import Bowls

from torchdqn import AdaDQN, Checkpoints, NetworkError, Topology, simulate
from torchdqn._checkpoints import checkpoints as module
from torchdqn._checkpoints.files import RankFiles
from torchdqn._links.simulation import current_node

TRIO, BOWLS = Topology.complete(3), Bowls(3)
METHODS = {
    "shared": {"stochastic": True},
    "gossip": {"stochastic": True, "exchange": "gossip", "overlap": True},
    "full": {"stochastic": False},
}


class Place(dict):
    """A loader's place, which is each rank's own."""

    def state_dict(self):
        return dict(self)

    load_state_dict = dict.update


def train(rank, folder, until, leaver=None, absent=None, every=2, **settings):
    if rank == absent:
        return None
    model, place = nn.ParameterList([BOWLS.parameter()]), Place()
    optimizer = AdaDQN(model.parameters(), **{"on_failure": "continue", **settings})
    scheduler = torch.optim.lr_scheduler.MultiStepLR(optimizer, [3, 7], 0.9)
    extra = {"lr": scheduler, "place": place}
    checkpoints = Checkpoints(folder / str(rank), model, optimizer, extra=extra)
    with contextlib.suppress(NetworkError), optimizer:
        result = {"start": checkpoints.resume(), "place": dict(place), "epoch": scheduler.last_epoch}
        result |= {"lr": optimizer.param_groups[0]["lr"], "first": model[0].tolist()}
        while (step := optimizer.stats.steps) < until:
            if (rank, step) == leaver:
                raise NetworkError("gone")
            optimizer.step(BOWLS.closure(rank, model[0]))
            scheduler.step()
            place.update(rank=rank, step=optimizer.stats.steps)
            if optimizer.stats.steps % every == 0:
                checkpoints.save()
        return result | {"last": model[0].tolist()}


def run(folder, until, **options):
    return simulate(partial(train, folder=folder, until=until, **options), TRIO)


@pytest.mark.parametrize("method", METHODS)
def test_a_folder_that_is_behind_and_one_that_is_lost_take_the_newest_state(tmp_path, method, caplog):
    before = run(tmp_path, 10, leaver=(0, 3), **METHODS[method])
    shutil.rmtree(tmp_path / "1")
    behind, lost, holder = results = run(
        tmp_path, 40 if method == "full" else 250, every=1000, **METHODS[method]
    )
    for result in results:
        assert (result["start"], result["epoch"], result["lr"]) == (10, 10, holder["lr"])
        assert result["first"] == before[2]["last"]
        np.testing.assert_allclose(result["last"], BOWLS.optimum(), atol=1e-2)
    assert [behind["place"], lost["place"], holder["place"]] == [
        {"rank": 0, "step": 2},
        {},
        {"rank": 2, "step": 10},
    ]
    assert "rank 0 has checkpoints up to step 2, and takes step 10 from rank 2" in caplog.text
    assert "rank 1 goes on at step 10, but 'place' is as it was at step 0" in caplog.text


@pytest.mark.parametrize("method", METHODS)
def test_a_rank_that_has_left_for_good_blocks_no_restart(tmp_path, method):
    run(tmp_path, 6, min_ranks=2, **METHODS[method])
    options = {"absent": 0, "min_ranks": 2, "every": 1000, **METHODS[method]}
    for result in run(tmp_path, 40 if method == "full" else 250, **options)[1:]:
        assert result["start"] == 6
        np.testing.assert_allclose(result["last"], BOWLS.optimum([1, 2]), atol=1e-2)


@pytest.mark.parametrize("method", METHODS)
def test_nothing_of_a_ranks_own_leaves_it(tmp_path, monkeypatch, method):
    run(tmp_path, 4, **METHODS[method])
    shutil.rmtree(tmp_path / "1")
    sent, hand_out = [], module.hand_out
    monkeypatch.setattr(
        module, "hand_out", lambda network, data: sent.append(data) or hand_out(network, data)
    )
    run(tmp_path, 4, **METHODS[method])
    [state] = filter(None, sent)
    engine = state["optimizer"]["engine"]
    assert (list(state), list(state["extra"])) == (["model", "optimizer", "extra"], ["lr"])
    assert engine["method"]["own"] is None if method == "shared" else engine is None
    assert state["optimizer"]["progress"]["diagnostics"] == {}


def test_a_secure_sum_waits_for_its_third_rank_and_keeps_the_statistics_at_home(tmp_path):
    def node(rank, late=None):
        if rank == late:
            current_node().block(lambda: False, patience=0.3)
        model = nn.BatchNorm1d(1)
        options = {"secure_sum": True, "weight": 1, "on_failure": "continue", "min_ranks": 2}
        with AdaDQN(model.parameters(), model=model, **options) as optimizer:
            checkpoints = Checkpoints(tmp_path / str(rank), model, optimizer)
            if not checkpoints.resume():
                (model(torch.tensor([[0.0], [20.0 * (rank + 1)]])) - 1).square().mean().backward()
                optimizer.step()
                checkpoints.save()
        return model.bias.item(), model.running_mean.item()

    bias = simulate(node, TRIO)[0][0]
    shutil.rmtree(tmp_path / "1")
    assert simulate(partial(node, late=0), TRIO) == [(bias, 1), (bias, 0), (bias, 3)]
    assert bias > 0


def test_ranks_that_have_paused_take_a_newer_checkpoint_from_one_that_comes(tmp_path):
    options = {"stochastic": True, "min_ranks": 2}
    before = run(tmp_path, 10, **options)
    for rank in "01":
        shutil.rmtree(tmp_path / rank)

    def node(rank):
        if rank == 2:
            current_node().block(lambda: False, patience=0.3)  # until the others have started, and paused
        return train(rank, tmp_path, 12, leaver=(1, 3), **options)

    paused, _, late = simulate(node, TRIO)
    assert (paused["start"], late["start"], late["first"]) == (0, 10, before[2]["last"])
    assert paused["last"] == late["last"]


def test_a_paused_rank_that_the_others_started_without_says_so_and_keeps_its_checkpoint(tmp_path, caplog):
    options, simulation = {"stochastic": True, "min_ranks": 2}, []

    def mend(optimizer, *_):
        if optimizer.rank and optimizer.stats.steps == 1 and simulation:
            simulation[0].severed = set()
            for links in current_node().links:
                links.pair(0)

    def node(rank):
        if rank == 0:
            return train(rank, tmp_path, 12, **options)
        train(rank, tmp_path / "lost", 12, leaver=(rank, 8), **options)
        simulation.append(current_node().simulation)
        simulation[0].severed = {frozenset((0, 1)), frozenset((0, 2))}
        return train(rank, tmp_path, 12, **options)

    with register_optimizer_step_post_hook(mend):
        results = simulate(node, TRIO)
    assert results[0]["last"] == results[1]["last"]
    assert "rank 0 goes back from step 8 to the network's step" in caplog.text
    assert [path.name for path in tmp_path.glob("0/set-aside-*/*")] == ["step000000008-rank0.pt"]


def test_a_process_with_an_empty_folder_gets_the_state_over_gloo(tmp_path):
    before = run(tmp_path, 4, stochastic=True)
    shutil.rmtree(tmp_path / "0")
    results = run_ranks(partial(train, folder=tmp_path, until=6, stochastic=True, on_failure="raise"), 3)
    assert [(result["start"], result["first"]) for result in results] == [(4, before[1]["last"])] * 3
    assert results[0]["last"] == results[2]["last"]


@pytest.mark.parametrize("full", [[1], [0, 1, 2]])
def test_a_full_disk_only_warns_while_another_rank_has_saved(tmp_path, monkeypatch, caplog, full):
    def write(files, step, content, plain=RankFiles.write):
        if files.rank in full and step > 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        plain(files, step, content)

    monkeypatch.setattr(RankFiles, "write", write)
    with pytest.raises(OSError, match="No space") if len(full) == 3 else contextlib.nullcontext():
        run(tmp_path, 12, stochastic=True)
    assert RankFiles(tmp_path / "1", 1).steps() == [2]
    assert caplog.text.count("rank 1 could not save step 4, and trains on") == (3 if full == [1] else 0)
    assert [result["start"] for result in run(tmp_path, 0, stochastic=True)] == [12 if full == [1] else 2] * 3


@pytest.mark.parametrize("method", METHODS)
def test_running_ranks_can_go_back_to_a_step_that_one_of_them_lacks(tmp_path, method):
    def node(rank):
        model = nn.ParameterList([BOWLS.parameter()])
        with AdaDQN(model.parameters(), on_failure="continue", **METHODS[method]) as optimizer:
            checkpoints = Checkpoints(tmp_path / str(rank), model, optimizer)
            for step in range(8):
                optimizer.step(BOWLS.closure(rank, model[0]))
                if step == 1 and (path := checkpoints.save()) and rank == 1:
                    path.unlink()
                if step == 4:
                    assert checkpoints.resume() == 2
            return optimizer.stats.steps

    assert simulate(node, TRIO) == [5] * 3
