"""Ranks that are started again, or were cut off, as real processes over gloo."""

import itertools
import os
import signal
import threading
import time
from functools import partial

import numpy as np
import pytest
import torch
from processes import free_port, freeze, kill, run_ranks, was_restarted
from torch import nn
from toys import Bowls

from torchdqn import AdaDQN, Checkpoints, NetworkError, Topology
from torchdqn._links.links import Outage

FAULT_AT = 3


def until_all_are_back(optimizer, step, fault):
    """Train until a rank has left and returned, and a little more. Returns each step's weights and losses."""
    history, back_for = {}, 0
    while not optimizer.should_stop(back_for > 3):
        if optimizer.stats.steps == FAULT_AT:
            fault()
        step()
        stats = optimizer.stats
        history[stats.steps] = optimizer.param_groups[0]["params"][0].tolist(), stats.lost_ranks
        back_for += not stats.lost_ranks and any(lost for _, lost in history.values())
        time.sleep(0.05 * bool(stats.lost_ranks))
    return history


def restartable(rank, victim, folder, port=None, **settings):
    if port is not None:
        os.environ.update(MASTER_PORT=str(port), TORCHELASTIC_USE_AGENT_STORE="False")
    bowls = Bowls(3)
    model = nn.ParameterList([bowls.parameter()])
    closure = bowls.closure(rank, model[0])
    torch.set_default_device("meta")  # a tensor that followed it would hand gloo no memory
    with AdaDQN(model.parameters(), Topology.ring(3), on_failure="continue", **settings) as optimizer:
        start = Checkpoints(folder, model, optimizer).resume()
        assert optimizer.stats.steps == start

        def step():
            optimizer.step(closure)
            assert not settings["stochastic"] or optimizer.stats.disagreement == 0

        dies = rank == victim and not was_restarted()
        history = until_all_are_back(optimizer, step, kill if dies else lambda: None)
        while not settings["stochastic"] and optimizer.optimality_error() > 1e-8:
            step()
        return start, history, model[0].tolist(), optimizer.stats.lost_ranks


@pytest.mark.parametrize("victim", [1, 0], ids=["the store lives", "the store's host"])
def test_a_restarted_rank_takes_the_shared_weights_and_state(victim, tmp_path):
    port = free_port() if victim == 0 else None
    work = partial(restartable, victim=victim, folder=tmp_path, port=port, stochastic=True)
    starts, histories, weights, lost = zip(*run_ranks(work, 3, restarted=[victim]), strict=True)
    assert starts[victim] > FAULT_AT
    assert starts[2] == 0
    assert histories[2][starts[victim]][1] == [victim]
    assert histories[victim] == {step: seen for step, seen in histories[2].items() if step > starts[victim]}
    assert weights == (weights[0],) * 3
    assert lost == ([],) * 3


def test_with_a_restarted_rank_full_gradients_reach_the_optimum_of_all_the_data(tmp_path):
    work = partial(restartable, victim=2, folder=tmp_path, stochastic=False)
    starts, _, weights, lost = zip(*run_ranks(work, 3, restarted=[2]), strict=True)
    assert starts[2] > FAULT_AT
    np.testing.assert_allclose(weights, [Bowls(3).optimum()] * 3, atol=1e-7)
    assert lost == ([],) * 3


def gossips(rank, folder):
    x = torch.zeros(2, requires_grad=True)
    x.grad = torch.ones(2)
    with AdaDQN([x], exchange="gossip", on_failure="continue") as optimizer:
        while not (folder / "refused").exists():
            if (rank, optimizer.stats.steps) == (1, FAULT_AT):
                kill()
            try:
                optimizer.step()
            except NetworkError:
                (folder / "refused").touch()
                raise
            time.sleep(0.01)
        return optimizer.stats.lost_ranks


def test_gossip_refuses_a_restarted_rank_at_once_and_goes_on(tmp_path):
    lost, error = run_ranks(partial(gossips, folder=tmp_path), 2, restarted=[1], errors=True)
    assert lost == [1]
    assert 'rank 1 cannot rejoin: the running network uses exchange="gossip"' in str(error)


def freezes_for_a_while(rank, size):
    x = torch.zeros(2, requires_grad=True)
    settings = {"local_optimizer": torch.optim.Adam, "on_failure": "continue", "timeout": 2}
    with AdaDQN([x], Topology.complete(size), 0.1, **settings) as optimizer:
        frozen = int(optimizer.all_reduce(float(os.getpid() * (rank == 1)), "max"))

        def step():
            x.grad = x.detach() - rank
            optimizer.step()
            assert optimizer.stats.disagreement == 0

        faults = [threading.Timer(3.5, os.kill, (frozen, signal.SIGCONT)).start, freeze, lambda: None]
        return until_all_are_back(optimizer, step, faults[rank])


@pytest.mark.parametrize("size", [2, 3])
def test_a_rank_that_was_cut_off_comes_back_and_no_step_is_taken_twice(size):
    histories = run_ranks(partial(freezes_for_a_while, size=size), size)
    assert len({max(history) for history in histories}) == 1
    assert all(history[max(history)][1] == [] for history in histories)
    for one, other in itertools.combinations(histories, 2):
        assert all(one[step] == other[step] for step in one.keys() & other.keys())


def has_its_links_reset(rank):
    x = torch.zeros(2, requires_grad=True)
    settings = {"local_optimizer": torch.optim.Adam, "on_failure": "continue", "timeout": 30}
    with AdaDQN([x], Topology.ring(4), 0.1, **settings) as optimizer:

        def step():
            x.grad = x.detach() - rank
            optimizer.step()
            assert optimizer.stats.disagreement == 0
            vars(links).pop("_dial", None)
            while held_back:
                links._dial(held_back.pop())

        def reset():
            links._dial = held_back.append  # the halves stay apart for this step
            links.drop(3 - rank, Outage("was reset", closed=True))

        optimizer.connect()
        links, held_back = optimizer._session.connection.links, []

        return until_all_are_back(optimizer, step, reset)


def test_halves_that_both_saw_a_crash_go_on_from_one_state_once_they_meet():
    histories = run_ranks(has_its_links_reset, 4)
    assert [history[FAULT_AT + 1][1] for history in histories] == [[2, 3], [2, 3], [0, 1], [0, 1]]
    last = max(histories[0])
    assert [history[last] for history in histories] == [(histories[0][last][0], [])] * 4
