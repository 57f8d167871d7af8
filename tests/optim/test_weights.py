"""``weight=``: the nodes minimise the weighted mean of their losses."""

import copy
from functools import partial

import numpy as np
import pytest
import torch
from processes import kill, run_ranks, was_restarted
from torch import nn
from toys import Bowls

from torchdqn import AdaDQN, Topology, simulate

PATH = Topology.path(3)
BOWLS = Bowls(3)
SGD = {"local_optimizer": partial(torch.optim.SGD, lr=0.2), "stochastic": True}
METHODS = {
    "shared": SGD,
    "shared with local steps": SGD | {"exchange": "shared", "max_local_steps": 2},
    "gossip": SGD | {"exchange": "gossip", "trigger_threshold": 0},
    "gossip in flight": SGD | {"max_local_steps": 2, "overlap": True, "lr": 0.05, "trigger_threshold": 0},
    "full gradients": {"stochastic": False},
}
EACH_METHOD = pytest.mark.parametrize("method", METHODS)
THREE_METHODS = pytest.mark.parametrize("method", ["shared", "gossip", "full gradients"])


def optimum(weights, decay=0.0):
    shares = np.array(weights) / sum(weights)
    return np.linalg.solve(np.tensordot(shares, BOWLS.A, 1) + decay * np.eye(6), shares @ BOWLS.b)


def descend(optimizer, x, steps, rank):
    for _ in range(steps):
        optimizer.step(BOWLS.closure(rank, x))
    return x.detach().numpy().copy()


def steps_of(method):
    return {"full gradients": 30, "gossip in flight": 240}.get(method, 80)


@EACH_METHOD
@pytest.mark.parametrize("weights", [(4000, 200, 1000), (0, 1e-9, 3e-9)], ids=str)
def test_the_nodes_reach_the_weighted_optimum_with_its_weight_decay(method, weights):
    def train(rank):
        x = BOWLS.parameter()
        with AdaDQN([x], weight=weights[rank], weight_decay=0.3, **METHODS[method]) as optimizer:
            return descend(optimizer, x, steps_of(method), rank)

    assert np.abs(optimum(weights, 0.3) - optimum((1, 1, 1), 0.3)).max() > 0.1
    for x in simulate(train, PATH):
        assert x == pytest.approx(optimum(weights, 0.3), abs=5e-3)


def test_a_full_gradient_step_returns_the_own_loss_and_measures_the_weighted_error():
    weights = (5, 0, 1)

    def train(rank):
        x = BOWLS.parameter()
        with AdaDQN([x], weight=weights[rank], stochastic=False) as optimizer:
            closure = BOWLS.closure(rank, x) if weights[rank] else pytest.fail
            for _ in range(30):
                optimizer.step(closure)
            own = float(closure()) if weights[rank] else 0.0
            assert float(optimizer.step(closure)) == pytest.approx(own)
            return optimizer.optimality_error(), optimizer.all_reduce(rank)

    for error, plain_mean in simulate(train, PATH):
        assert error < 1e-5
        assert plain_mean == 1


def test_a_node_of_weight_0_changes_neither_the_steps_nor_batchnorms_average(caplog):
    def train(rank, weights):
        torch.manual_seed(0)
        model = nn.Sequential(nn.BatchNorm1d(40, momentum=1.0), nn.Linear(40, 40)).double()
        rows = torch.randn(4, 16, 40, dtype=torch.float64)[weights[rank]] + weights[rank]
        with AdaDQN(model.parameters(), model=model, weight=weights[rank], compression="bf16") as optimizer:
            for step in range(15):
                optimizer.zero_grad()
                model(rows if weights[rank] or not step else rows * torch.nan).sin().mean().backward()
                optimizer.step()
            with optimizer.averaged():
                return copy.deepcopy(model.state_dict()), rows.mean(0)

    (pair, first), (_, second) = simulate(partial(train, weights=(1, 3)), Topology.path(2))
    torch.testing.assert_close(pair["0.running_mean"], (first + 3 * second) / 4)
    for state, _ in simulate(partial(train, weights=(0, 1, 3, 0)), Topology.path(4)):
        torch.testing.assert_close(state, pair)
    assert not caplog.text


def test_a_large_share_is_no_spike(caplog):
    def train(rank):
        x = BOWLS.parameter()
        with AdaDQN([x], weight=1000.0**rank, **SGD) as optimizer:
            return descend(optimizer, x, 1, rank)

    expected = 0.2 * np.average(BOWLS.b, 0, [1, 1e3, 1e6])
    assert simulate(train, PATH)[0] == pytest.approx(expected, abs=0.005)
    assert not caplog.text


@THREE_METHODS
def test_a_resume_is_exact_with_the_same_weights_and_follows_new_ones(method):
    def train(rank):
        def resumed(weight, steps):
            x = start.clone().requires_grad_()
            with AdaDQN([x], weight=weight, **METHODS[method]) as optimizer:
                optimizer.load_state_dict(state)
                return descend(optimizer, x, steps, rank)

        x = BOWLS.parameter()
        with AdaDQN([x], weight=(1, 2, 3)[rank], **METHODS[method]) as optimizer:
            descend(optimizer, x, 5, rank)
            start, state = x.detach().clone(), optimizer.state_dict()
            whole = descend(optimizer, x, 3, rank)
        assert np.array_equal(resumed((1, 2, 3)[rank], 3), whole)
        return resumed((1, 2, 0)[rank], steps_of(method)), resumed(None, steps_of(method))

    for changed, equal in simulate(train, PATH):
        assert changed == pytest.approx(optimum((1, 2, 0)), abs=5e-3)
        assert equal == pytest.approx(optimum((1, 1, 1)), abs=5e-3)


def lose_the_largest(rank):
    """The weight decay shows whether the shares add up again."""
    results = {}
    pairs = {
        method: (x := BOWLS.parameter(), AdaDQN([x], Topology.ring(3), **METHODS[method], **LOSING[rank]))
        for method in ("shared", "gossip", "full gradients")
    }
    for x, optimizer in pairs.values():
        descend(optimizer, x, 3, rank)
    pairs["full gradients"][1].all_reduce(0)
    if rank == 0:
        kill()
    for method, (x, optimizer) in pairs.items():
        results[method] = descend(optimizer, x, steps_of(method), rank)
    return results


LOSING = [{"weight": w, "weight_decay": 0.3, "on_failure": "continue", "timeout": 30} for w in (20, 1, 3)]


def test_the_shares_are_renewed_when_a_node_is_lost():
    for results in run_ranks(lose_the_largest, 3, casualties=[0])[1:]:
        for method, x in results.items():
            assert x == pytest.approx(optimum((0, 1, 3), 0.3), abs=5e-3), method


def come_back_larger(rank):
    x = BOWLS.parameter()
    settings = LOSING[rank] | ({"weight": 4} if was_restarted() else {})
    with AdaDQN([x], Topology.ring(3), **SGD, **settings) as optimizer:
        optimizer.connect()
        descend(optimizer, x, 3, rank)
        if rank == 0 and not was_restarted():
            kill()
        while optimizer.stats.steps < 20 or optimizer.all_reduce(int(was_restarted()), "sum") == 0:
            descend(optimizer, x, 1, rank)
        return descend(optimizer, x, 60, rank)


def test_the_shares_are_renewed_when_a_node_returns():
    for x in run_ranks(come_back_larger, 3, restarted=[0]):
        assert x == pytest.approx(optimum((4, 1, 3), 0.3), abs=5e-3)


def wait_for_data(rank):
    x = BOWLS.parameter()
    with AdaDQN([x], Topology.ring(3), **SGD, **LOSING[rank] | {"weight": int(rank == 2)}) as optimizer:
        optimizer.connect()
        rejoined_at = optimizer.stats.steps
        while optimizer.stats.steps < 60:
            descend(optimizer, x, 1, rank)
            if rank == 2 and optimizer.stats.steps == 3 and not was_restarted():
                kill()
        return rejoined_at, x.detach().numpy()


def test_nodes_of_weight_0_wait_for_the_one_with_data():
    results = run_ranks(wait_for_data, 3, restarted=[2])
    assert results[2][0] in (2, 3)
    for _, x in results:
        assert x == pytest.approx(optimum((0, 0, 1), 0.3), abs=5e-3)


@THREE_METHODS
@pytest.mark.parametrize(
    ("weights", "cause"), [((0, 0, 0), "every node .* has weight=0"), ((5, None, 1), "weight being given")]
)
def test_weights_that_define_no_objective_are_refused(method, weights, cause):
    def train(rank):
        x = BOWLS.parameter()
        with pytest.raises(ValueError, match=cause):
            descend(AdaDQN([x], weight=weights[rank], **METHODS[method]), x, 1, rank)

    simulate(train, PATH)


@pytest.mark.parametrize("weight", [-1, float("nan"), float("inf"), "3", True, torch.ones(2)], ids=str)
def test_a_weight_is_a_finite_number(weight):
    with pytest.raises(ValueError, match="weight must be a finite number, at least 0"):
        AdaDQN([BOWLS.parameter()], weight=weight)
