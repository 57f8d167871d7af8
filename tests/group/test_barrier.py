"""Calls that only some ranks make, and ranks that wait in one optimizer while another trains."""

from functools import partial

import pytest
import torch
from processes import run_ranks

from torchdqn import AdaDQN, Topology, simulate

SETTINGS = [{}, {"exchange": "gossip"}, {"on_failure": "continue"}]


def sgd(settings):
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    x.grad = torch.ones_like(x)
    return x, AdaDQN([x], lr=0.5, local_optimizer=torch.optim.SGD, timeout=30, **settings)


def evaluates_on_rank_0(rank, epochs, settings):
    with sgd(settings)[1] as optimizer:
        for _ in range(epochs):
            for _ in range(5):
                optimizer.step()
            if rank == 0:
                with optimizer.averaged():
                    pass
    return optimizer.stats.steps


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_averaging_on_one_rank_is_an_error_unless_training_is_over(settings):
    ring = Topology.ring(3)
    assert simulate(partial(evaluates_on_rank_0, epochs=1, settings=settings), ring) == [5] * 3
    with pytest.raises(ValueError, match=r"some ranks called averaged\(\) and others did not"):
        simulate(partial(evaluates_on_rank_0, epochs=4, settings=settings), ring)


def test_every_process_hears_of_averaging_on_one_rank():
    for error in run_ranks(partial(evaluates_on_rank_0, epochs=4, settings={}), 2, errors=True):
        assert "some ranks called averaged() and others did not" in str(error)


def two_optimizers(rank, settings, longer):
    (x, first), (y, second) = sgd(settings), sgd(settings)
    with first, second:
        for _ in range(2):
            for _ in range(3 + (rank == longer)):
                first.step()
                second.step()
            with first.averaged(), second.averaged():
                weights = x.item(), y.item()
        for _ in range(rank == longer):  # while the other is closing
            first.step()
            second.step()
    return weights, first.stats.steps, second.stats.steps


@pytest.mark.parametrize("longer", [0, 1])
@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_two_optimizers_bear_one_more_batch_on_one_rank(settings, longer):
    results = simulate(partial(two_optimizers, settings=settings, longer=longer), Topology.path(2))
    assert results[0] == results[1]
    (x, y), *steps = results[0]
    assert steps == [9, 9]
    assert x == y
    if "exchange" not in settings:
        assert x == pytest.approx(-0.5 * (6 + 2 / 2))


def test_two_optimizers_over_gloo():
    work = partial(two_optimizers, settings={}, longer=1)
    assert run_ranks(work, 2) == simulate(work, Topology.path(2))
