"""Dead, stalled and disagreeing ranks, as real processes over gloo."""

import io
import os
import signal
import struct
import threading
import time
from functools import partial

import numpy as np
import pytest
import torch
from processes import freeze, kill, run_ranks
from torch.utils.data import DataLoader
from toys import Bowls

from torchdqn import AdaDQN, NetworkError, Topology
from torchdqn._links import gloo
from torchdqn._links.multiplexer import MultiplexedLinks

RING = Topology.ring(4)


def hang():
    threading.Event().wait()


def kill_in_mid_transfer():
    """Die after the next header that announces a payload, with that payload begun but not delivered."""
    send = MultiplexedLinks.send

    def interrupted(links, peer, message):
        if message.payload is None:
            return send(links, peer, message)
        link, tag = links.routes[peer]
        link.sending.acquire()
        header = *message[:2], message.epoch, message.sequence, tag << 40 | 1 << 25
        link.wire.send(struct.pack("<BBBBQ", *header))
        time.sleep(0.1)  # for the neighbour to post its receives
        for _ in range(63):  # one frame short, however fast the others arrive
            link.wire._post_send(bytearray(1 << 19), gloo._BODY_TAG)
        return kill()

    MultiplexedLinks.send = interrupted


def make_step(optimizer, closure, stochastic):
    def local_step():
        closure()
        optimizer.step()

    return local_step if stochastic else partial(optimizer.step, closure)


def until_it_fails(rank, fault, victim, stochastic):
    bowls = Bowls(4)
    x = bowls.parameter()
    optimizer = AdaDQN([x], RING, timeout=2 if fault in (freeze, hang) else 60, stochastic=stochastic)
    step = make_step(optimizer, bowls.closure(rank, x), stochastic)
    for done in range(100):
        if (rank, done) == (victim, 3):
            fault()
        before, start = x.detach().clone(), time.monotonic()
        try:
            step()
        except NetworkError as error:
            waited = time.monotonic() - start
            assert torch.equal(x, before)
            assert optimizer.stats.steps == done
            file = io.BytesIO()
            torch.save(optimizer.state_dict(), file)
            with pytest.raises(NetworkError):
                step()
            return error, waited, file.getvalue(), before
    return None


@pytest.mark.parametrize(
    ("fault", "victim", "stochastic"),
    [(kill, 0, False), (kill, 2, True), (freeze, 1, False), (hang, 3, True), (kill_in_mid_transfer, 1, True)],
)
def test_every_survivor_names_the_lost_rank_and_keeps_its_last_step(fault, victim, stochastic):
    work = partial(until_it_fails, fault=fault, victim=victim, stochastic=stochastic)
    results = run_ranks(work, 4, casualties=[victim])
    for error, waited, saved, _ in (result for rank, result in enumerate(results) if rank != victim):
        assert error.rank == victim
        assert f"rank {victim} " in str(error)
        assert f"iteration {error.iteration}" in str(error)
        assert waited < 15  # far below a second timeout, or gloo's half hour
        assert torch.load(io.BytesIO(saved), weights_only=True)["interrupted"]


def outlive(rank, fault, victim, stochastic):
    bowls = Bowls(4)
    x = bowls.parameter()
    timeout = 3 if fault is freeze else 60
    with AdaDQN([x], RING, on_failure="continue", timeout=timeout, stochastic=stochastic) as optimizer:
        step = make_step(optimizer, bowls.closure(rank, x), stochastic)
        for done in range(400 if stochastic else 60):
            if (rank, done) == (victim, 3):
                fault()
            step()
            if not stochastic and optimizer.optimality_error() < 1e-9:
                break
        assert optimizer.should_stop(rank == (victim + 1) % 4)
        with optimizer.averaged():
            return x.detach().numpy().copy(), optimizer.stats.lost_ranks


@pytest.mark.parametrize(
    ("fault", "victim", "stochastic"),
    [(kill, 0, False), (freeze, 2, False), (kill_in_mid_transfer, 1, False), (kill, 0, True)],
)
def test_the_survivors_reach_the_optimum_of_the_data_that_is_left(fault, victim, stochastic):
    results = run_ranks(
        partial(outlive, fault=fault, victim=victim, stochastic=stochastic), 4, casualties=[victim]
    )
    survivors = [rank for rank in range(4) if rank != victim]
    for rank in survivors:
        np.testing.assert_allclose(results[rank][0], Bowls(4).optimum(survivors), atol=1e-6)
        assert results[rank][1] == [victim]


def kill_but_leave_a_worker(folder):
    def stay(_):
        (folder / "pid").write_text(str(os.getpid()))
        (folder / "pid").rename(folder / "worker")
        hang()

    loader = DataLoader(range(1), num_workers=1, multiprocessing_context="fork", worker_init_fn=stay)
    _batches = iter(loader)
    while not (folder / "worker").exists():
        time.sleep(0.01)
    kill()


def outlive_the_only_peer(rank, fault):
    x = torch.zeros(1, requires_grad=True)
    with AdaDQN([x], lr=0.5, local_optimizer=torch.optim.SGD, on_failure="continue") as optimizer:
        for done in range(30):
            if (rank, done) == (0, 3):
                fault()
            x.grad = x.detach() - rank
            optimizer.step()
        return x.item(), optimizer.stats.lost_ranks


@pytest.mark.parametrize("in_mid_transfer", [True, False])
def test_the_last_of_two_sees_a_death_at_once_and_goes_on(in_mid_transfer, tmp_path):
    """The timeout is longer than the test may take."""
    fault = kill_in_mid_transfer if in_mid_transfer else partial(kill_but_leave_a_worker, tmp_path)
    try:
        results = run_ranks(partial(outlive_the_only_peer, fault=fault), 2, casualties=[0], limit=60)
    finally:
        if (tmp_path / "worker").exists():
            os.kill(int((tmp_path / "worker").read_text()), signal.SIGKILL)
    assert results[1] == (pytest.approx(1), [0])


def one_step(rank, timeout=20, damaged=False):
    bowls = Bowls(2)
    x = bowls.parameter()
    optimizer = AdaDQN([x], timeout=timeout)
    optimizer.step(bowls.closure(rank, x))
    if damaged and rank == 1:
        link, tag = optimizer._session.connection.links.routes[0]
        with link.sending:
            link.wire.send(struct.pack("<BBBBQ", 0, 0, 0, 0, tag << 40 | 1 << 39))
    optimizer.step(bowls.closure(rank, x))


def test_a_rank_that_never_starts_is_named():
    error = run_ranks(partial(one_step, timeout=1), 2, absent=[1], errors=True)[0]
    assert isinstance(error, NetworkError)
    assert "rank 1 did not connect" in str(error)


def test_an_absurd_length_in_a_header_is_refused():
    error = run_ranks(partial(one_step, damaged=True), 2, errors=True)[0]
    assert isinstance(error, NetworkError)
    assert "rank 1 sent a damaged header" in str(error)


def wrong_size(rank):
    x = torch.zeros(7840 if rank == 2 else 7850, requires_grad=True)
    x.grad = torch.ones_like(x)
    AdaDQN([x], RING, timeout=20).step()


def test_every_rank_learns_that_the_models_differ():
    for error in run_ranks(wrong_size, 4, errors=True):
        assert isinstance(error, ValueError)
        assert "7,850" in str(error)
        assert "7,840" in str(error)


def slow_but_alive(rank):
    """Each rank in turn takes most of the timeout, so that rank 3 waits for much longer than that."""
    x = torch.zeros(2, requires_grad=True)
    x.grad = torch.ones(2)
    with AdaDQN([x], Topology.path(4), timeout=3) as optimizer:
        for step in range(6):
            optimizer.step()
            time.sleep(1.5 * (rank < 3 and step == rank))
        return optimizer.all_reduce(1.0, "sum"), optimizer.stats.wait_seconds


def test_a_rank_held_up_by_others_is_not_taken_for_dead_and_counts_its_wait():
    totals, waits = zip(*run_ranks(slow_but_alive, 4), strict=True)
    assert totals == (4.0,) * 4
    assert waits[3] > 4
    assert 1 < waits[3] - waits[0] < 3  # rank 0 slept for 1.5 s of that time
