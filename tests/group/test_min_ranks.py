"""Pausing below ``min_ranks``, and starting without the absent."""

import contextlib
import logging.handlers
import os
import signal
import threading
import time
from functools import partial

import pytest
import torch
from loopback_sites import eventually
from processes import kill, run_ranks, was_restarted

from torchdqn import AdaDQN, NetworkError, Topology, simulate
from torchdqn._group import waiting
from torchdqn._links.simulation import current_node
from torchdqn._methods.shared.method import SharedExchange


def make(**settings):
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    local = partial(torch.optim.SGD, lr=0.5)
    return x, AdaDQN([x], local_optimizer=local, on_failure="continue", **settings)


def step(x, optimizer):
    x.grad = x.detach() - optimizer.rank
    optimizer.step()


def train(rank, absent=(), leavers=None, steps=40, **settings):
    """The members of each step, and the weight at the end or the error. A leaver never returns."""
    if rank in absent:
        return None
    x, optimizer = make(**settings)
    lost = []
    try:
        with optimizer:
            while optimizer.stats.steps < steps:
                if optimizer.stats.steps == (leavers or {}).get(rank):
                    raise NetworkError("gone")
                step(x, optimizer)
                lost.append(optimizer.stats.lost_ranks)
    except NetworkError as error:
        return lost, str(error)
    return lost, x.item()


def test_a_majority_starts_without_the_rest_and_says_so(caplog):
    results = simulate(partial(train, absent=[0], min_ranks=2), Topology.complete(3))
    assert results[1:] == [([[0]] * 40, pytest.approx(1.5))] * 2
    assert "rank 2 starts without rank 0" in caplog.text


@pytest.mark.parametrize(("size", "min_ranks", "absent"), [(3, 3, [2]), (4, 2, [2, 3]), (2, 1, [1])])
def test_too_few_or_only_half_do_not_start(size, min_ranks, absent):
    lost, error = simulate(partial(train, absent=absent, min_ranks=min_ranks), Topology.complete(size))[0]
    assert lost == []
    assert "could not start in time (it lacks rank" in error


def test_two_halves_that_cannot_reach_each_other_found_no_run():
    def node(rank):
        current_node().simulation.severed = {frozenset((1, 2)), frozenset((0, 3))}
        return train(rank, min_ranks=2)[0]

    assert simulate(node, Topology.ring(4)) == [[]] * 4


@pytest.mark.parametrize(
    ("size", "min_ranks", "words"),
    [(3, 2, "min_ranks is 2, but the network is down to 1"), (3, 1, "at least half of all ranks")],
)
def test_no_step_is_taken_with_too_few(size, min_ranks, words, caplog):
    lost, error = simulate(
        partial(train, leavers={1: 2, 2: 4}, min_ranks=min_ranks), Topology.complete(size)
    )[0]
    assert lost == [[], [], [1], [1]]
    assert words in error
    assert "rank 0 pauses at step 4" in caplog.text
    assert "it lacks ranks 1, 2" in caplog.text


def test_gossip_cannot_take_a_rank_back_and_so_raises_at_once(caplog):
    lost, error = simulate(partial(train, leavers={1: 2}, min_ranks=2, exchange="gossip"), Topology.path(2))[
        0
    ]
    assert (len(lost), "min_ranks is 2" in error, "pauses" in caplog.text) == (2, True, False)


def test_with_all_present_min_ranks_changes_no_bit():
    ring = Topology.ring(5)
    assert simulate(partial(train, steps=5, min_ranks=3), ring) == simulate(partial(train, steps=5), ring)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"min_ranks": 1}, 'needs on_failure="continue"'),
        ({"min_ranks": 0, "on_failure": "continue"}, "whole number of at least 1"),
        ({"min_ranks": 2, "on_failure": "continue"}, "the world size is 1"),
    ],
)
def test_a_min_ranks_that_cannot_work_is_refused(settings, words):
    with pytest.raises(ValueError, match=words):
        AdaDQN([torch.zeros(1, requires_grad=True)], **settings)


@pytest.mark.parametrize("other", [None, 1])
def test_the_ranks_must_agree_on_min_ranks(other):
    with pytest.raises(ValueError, match="differ in min_ranks"):
        simulate(lambda rank: train(rank, min_ranks=other if rank else 2), Topology.path(2))


def test_a_rank_that_returns_with_other_settings_does_not_end_a_pause(caplog):
    def node(rank):
        if rank == 1:
            train(rank, leavers={1: 3}, min_ranks=2)
            with pytest.raises(ValueError, match="differ in lr"):
                train(rank, min_ranks=2, lr=0.1)
        return train(rank, min_ranks=2)

    assert simulate(node, Topology.path(2))[0] == ([[]] * 40, pytest.approx(0.5))
    assert "rank 0 waits on: the ranks differ in lr" in caplog.text


def test_a_method_can_ask_for_a_pause(monkeypatch, caplog):
    def fussy(self, *arguments, exchange=SharedExchange._exchange):
        if len(self._network.membership.members) < 3:
            self._network.pause("this method needs three")
        return exchange(self, *arguments)

    def node(rank):
        if rank == 2:
            train(rank, leavers={2: 3})
            current_node().block(lambda: False, patience=0)
        return train(rank)

    monkeypatch.setattr(SharedExchange, "_exchange", fussy)
    assert simulate(node, Topology.complete(3))[:2] == [([[]] * 40, pytest.approx(1))] * 2
    assert "rank 1 pauses at step 3: this method needs three" in caplog.text
    with pytest.raises(NetworkError, match="this method needs three"):
        simulate(lambda _: step(*make()), Topology.path(2))


def test_a_rank_that_is_out_of_batches_waits_in_close_until_the_pause_is_over():
    def node(rank):
        if rank == 2:
            train(rank, leavers={2: 5}, min_ranks=3)
            current_node().block(lambda: False, patience=0)
        return train(rank, steps=10 if rank else 2, min_ranks=3)

    early, *others = simulate(node, Topology.complete(3))
    assert [len(lost) for lost, _ in others] == [10, 5]
    assert early[1] == others[0][1] == others[1][1]


def logged():
    logging.getLogger("torchdqn").addHandler(handler := logging.handlers.BufferingHandler(10_000))
    return lambda: "\n".join(record.getMessage() for record in handler.buffer)


def pause_until_the_other_is_back(rank, folder):
    waiting.QUIET_SECONDS, log = 0, logged()
    if was_restarted():
        eventually((folder / "reminded").exists)
    elif rank == 0:
        threading.Thread(
            target=lambda: eventually(lambda: "is paused" in log()) and (folder / "reminded").touch()
        ).start()
    x, optimizer = make(min_ranks=2)
    with optimizer:
        optimizer.connect()
        first, lost = optimizer.stats.steps, set()
        while optimizer.stats.steps < 40:
            if (rank, optimizer.stats.steps) == (1, 3) and not was_restarted():
                kill()
            step(x, optimizer)
            lost.update(optimizer.stats.lost_ranks)
    return first, lost, x.item(), log()


def test_one_of_two_processes_pauses_and_says_for_whom_until_the_other_is_back(tmp_path):
    stayed, returned = run_ranks(partial(pause_until_the_other_is_back, folder=tmp_path), 2, restarted=[1])
    assert stayed[1:3] == returned[1:3] == (set(), pytest.approx(0.5))
    assert returned[0] in (2, 3)
    assert (
        f"rank 0 is paused at step {returned[0]} until 2 ranks are together: waiting for rank 1" in stayed[3]
    )


def interrupt_the_pause(rank):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    x, optimizer = make(min_ranks=2)
    optimizer.connect()

    def interrupt():
        eventually(lambda: optimizer._session.connection.paused)
        os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=interrupt, daemon=True).start()
    with contextlib.suppress(KeyboardInterrupt):
        for _ in range(3):
            step(x, optimizer)
        optimizer.should_stop(False)
        if rank == 1:
            time.sleep(0.2)
            kill()
        step(x, optimizer)
    return x.item(), optimizer.state_dict()


def test_ctrl_c_ends_a_pause_with_a_state_to_go_on_from():
    (weight, state), _ = run_ranks(interrupt_the_pause, 2, casualties=[1])
    x, optimizer = make()
    x.data.fill_(weight)
    optimizer.load_state_dict(state)
    step(x, optimizer)
    assert (weight, optimizer.stats.steps, x.item()) == (0.4375, 4, 0.21875)


def join_later(rank, folder):
    waiting.GRACE_SECONDS = 0.2
    if rank == 0:
        eventually((folder / "started").exists)
    x, optimizer = make(min_ranks=2)
    with optimizer:
        rejoined, together = optimizer.connect(), 0
        while together < 40:
            step(x, optimizer)
            (folder / "started").touch()
            together += not optimizer.stats.lost_ranks
    return rejoined, x.item()


def test_processes_start_without_rank_0_which_joins_later(tmp_path):
    results = run_ranks(partial(join_later, folder=tmp_path), 3)
    assert results == [(rejoined, pytest.approx(1)) for rejoined in (True, False, False)]
