"""Which of a neighbour's optimizers a new one is linked to, whatever each process has run before."""

from functools import partial

import pytest
import torch
from processes import run_ranks

from torchdqn import AdaDQN, NetworkError, Topology, simulate
from torchdqn._links.links import Outage
from torchdqn._links.local import LocalLinks
from torchdqn._links.simulation import current_node

PAIR = Topology.path(2)


def sgd(slope=1.0, **settings):
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    x.grad = torch.full_like(x, slope)
    return x, AdaDQN([x], lr=1.0, local_optimizer=torch.optim.SGD, **settings)


def give_way():
    """A simulated node that is alone waits for nobody, and would keep the others from running."""
    if (node := current_node()) is not None:
        node.simulation.runnable.append(node)
        node.simulation.pass_turn()
        node.await_turn()


def run_again(rank, again):
    """One rank leaves its optimizer open after two steps, and makes another. The timeout is never reached."""
    _, first = sgd()
    try:
        for _ in range(2 if rank == again else 5):
            first.step()
        error = None
    except NetworkError as caught:
        error = caught.rank, str(caught)
    x, second = sgd(slope=10.0)
    with second:
        second.step()
    return error, first.status, x.item()


@pytest.mark.parametrize("real", [False, True], ids=["simulated", "gloo"])
@pytest.mark.parametrize("again", [0, 1])
def test_those_left_behind_hear_it_at_once_and_all_can_start_anew(again, real):
    work = partial(run_again, again=again)
    results = run_ranks(work, 3, limit=60) if real else simulate(work, Topology.ring(3))
    for rank, (error, status, x) in enumerate(results):
        assert (status, x) == ("failed", -10)
        if rank != again:
            assert error[0] == again
            assert f"rank {again} has left this optimizer for a new one" in error[1]


@pytest.mark.parametrize("topology", [PAIR, Topology.ring(4)], ids=str)
def test_a_new_optimizer_rejoins_in_place_of_one_that_was_left_open(topology):
    def train(rank):
        for last in (3, 20) if rank == 1 else (20,):
            x, optimizer = sgd(on_failure="continue")
            rejoined = optimizer.connect()
            while optimizer.stats.steps < last:
                optimizer.step()
                give_way()
        return rejoined, x.item(), optimizer.stats.lost_ranks

    assert simulate(train, topology) == [(rank == 1, -20, []) for rank in range(topology.size)]


@pytest.mark.parametrize("on_failure", ["raise", "continue"])
def test_an_interrupt_while_two_wait_for_a_third_disturbs_nobody(on_failure, monkeypatch):
    interrupted, wait_until = [], LocalLinks.wait_until

    def interrupting(links, ready, seconds):
        if links._node.rank == 0 and links.connected and not interrupted:
            interrupted.append(True)
            raise KeyboardInterrupt
        return wait_until(links, ready, seconds)

    def train(rank):
        while rank == 2 and not interrupted:
            give_way()
        if rank == 0:
            with pytest.raises(KeyboardInterrupt):
                sgd(on_failure=on_failure)[1].step()
        x, optimizer = sgd(on_failure=on_failure)
        optimizer.step()
        return x.item(), optimizer.stats.lost_ranks

    monkeypatch.setattr(LocalLinks, "wait_until", interrupting)
    assert simulate(train, Topology.complete(3)) == [(-1, [])] * 3


def test_two_equal_optimizers_are_not_crossed_when_their_links_return():
    def train(rank):
        (x, first), (y, second) = sgd(1.0, on_failure="continue"), sgd(100.0, on_failure="continue")
        for step in range(8):
            if (rank, step) == (0, 2):
                current_node().simulation.severed.add(frozenset((0, 1)))
                for optimizer in (first, second):
                    optimizer._session.connection.links.cut(1, Outage("timed out", closed=False))
            if (rank, step) == (0, 5):  # both are dialling at both ends, and the younger gets through first
                current_node().simulation.severed.clear()
                for optimizer in (second, first):
                    optimizer._session.connection.links.pair(1)
            first.step()
            second.step()
        return x.item(), y.item(), first._session.connection.intact, second._session.connection.intact

    assert simulate(train, Topology.ring(3)) == [(-8, -800, True, True)] * 3


def test_a_rank_that_has_finished_one_run_early_waits_for_the_next():
    def train(rank):
        x = torch.zeros(1, requires_grad=True)

        def closure():
            x.grad = x.detach() - rank
            return float(x.grad) ** 2 / 2

        starts = []
        for steps in (2 + 6 * rank, 1):
            with AdaDQN([x], on_failure="continue") as optimizer:
                starts.append(optimizer.connect())
                for _ in range(steps):
                    optimizer.step(closure)
                    give_way()
        return starts, optimizer.stats.steps

    assert simulate(train, PAIR) == [([False, False], 1)] * 2


def test_all_start_afresh_if_the_run_that_one_wanted_to_join_is_started_again():
    def train(rank):
        _, optimizer = sgd(on_failure="continue")
        optimizer.step()
        handshake = optimizer._session.connection.handshake
        while rank == 0 and not optimizer._session.connection.offers:  # until rank 1 has heard that it runs
            optimizer.step()
            give_way()
        assert handshake.heard
        optimizer.__exit__(KeyboardInterrupt, KeyboardInterrupt(), None)
        x, optimizer = sgd(on_failure="continue")
        rejoined = optimizer.connect()
        optimizer.step()
        return rejoined, x.item()

    assert simulate(train, PAIR) == [(False, -1)] * 2
