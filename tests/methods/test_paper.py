"""``AdaDQN.paper`` against a matrix-form transcription, and over gloo."""

from functools import partial

import numpy as np
import pytest
import torch
import transcription
from processes import run_ranks, timeless
from toys import Bowls

from torchdqn import AdaDQN, Topology, simulate
from torchdqn._methods.paper.curvature import MemorylessBFGS, inverse_hessian_times
from torchdqn._methods.vectors import dot
from torchdqn._optim.replica.saved_state import record_of

SETTINGS = [
    {},
    {"max_local_steps": 1, "gossip_rounds": 1},
    {"max_local_steps": 20, "max_drift": 1.5, "consensus_ratio": 0.01},
    {"trigger_scale": 3.0, "trigger_decay": 0.6, "gossip_rounds": 3},
    {"eigenvalue_bounds": (0.7, 0.9), "damping": 0.3},
    {"min_step": 0.02, "consensus_ratio": 0.0, "trigger_scale": 0.0},
]


def run_bowls(rank, topology, iterations, dtype=torch.float64, **settings):
    bowls = Bowls(topology.size)
    x = bowls.parameter(dtype)
    iterates = []
    with AdaDQN.paper([x], topology, 0.4, **settings) as optimizer:
        for _ in range(iterations):
            optimizer.step(bowls.closure(rank, x))
            iterates.append(x.detach().numpy().copy())
        return (
            np.array(iterates),
            optimizer.stats,
            record_of(optimizer.state_dict())["engine"],
            optimizer.optimality_error(),
        )


@pytest.mark.parametrize("settings", SETTINGS)
@pytest.mark.parametrize(
    "topology", [Topology.random(7, 0.5, seed=1), Topology.star(4)], ids=["random", "star"]
)
def test_agrees_with_the_transcription(topology, settings):
    bowls, iterations = Bowls(topology.size), 7
    results = simulate(partial(run_bowls, topology=topology, iterations=iterations, **settings), topology)
    expected, evaluations, broadcasts = transcription.adadqn(
        bowls.gradient, topology.matrix, bowls.dimension, 0.4, iterations, **settings
    )
    rounds = 2 * iterations * settings.get("gossip_rounds", 5)
    last = expected[-1]
    mean_gradient = np.mean([bowls.gradient(i, x) for i, x in enumerate(last)], axis=0)
    for rank, (iterates, stats, _, error) in enumerate(results):
        degree = len(topology.neighbours(rank))
        np.testing.assert_allclose(iterates, expected[:, rank], atol=1e-9)
        assert stats.gradient_evaluations == evaluations[rank]
        assert stats.messages_sent == degree * broadcasts[rank]
        assert stats.messages_skipped == degree * (rounds - broadcasts[rank])
        assert stats.bytes_sent == 12 * degree * rounds + 8 * bowls.dimension * stats.messages_sent
        assert error == pytest.approx(
            np.linalg.norm(mean_gradient) + np.linalg.norm(last - last.mean(0)), rel=1e-5, abs=1e-10
        )


@pytest.mark.parametrize("topology", [Topology.path(2), Topology.ring(4)], ids=["pair", "ring"])
def test_gloo_gives_the_bits_and_counts_of_the_simulation(topology):
    work = partial(run_bowls, topology=topology, iterations=8)
    for real, simulated in zip(run_ranks(work, topology.size), simulate(work, topology), strict=True):
        np.testing.assert_array_equal(real[0], simulated[0])
        assert timeless(real[1]) == timeless(simulated[1])
        assert real[1].messages_skipped > 0


@pytest.mark.parametrize("seed", range(8))
def test_the_trackers_keep_the_mean_gradient_under_any_trigger(seed):
    generator = np.random.default_rng(seed)
    topology = Topology.random(6, 0.5, seed=seed)
    trigger = {"trigger_scale": 10 ** generator.uniform(-3, 3), "trigger_decay": generator.uniform(0.1, 1)}
    results = simulate(partial(run_bowls, topology=topology, iterations=1 + seed, **trigger), topology)
    trackers = sum(state["method"]["tracker"] for _, _, state, _ in results)
    gradients = sum(Bowls(6).gradient(rank, result[0][-1]) for rank, result in enumerate(results))
    np.testing.assert_allclose(trackers, gradients, atol=1e-10)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-11), (torch.float32, 1e-3)])
@pytest.mark.parametrize("nodes", [1, 2, 3])
def test_small_worlds_stay_put_long_after_convergence(nodes, dtype, tolerance):
    topology = Topology.path(nodes)
    work = partial(run_bowls, topology=topology, iterations=600, dtype=dtype, gossip_rounds=2)
    for iterates, *_ in simulate(work, topology):
        assert abs(iterates[100:] - Bowls(nodes).optimum()).max() < tolerance


def test_the_memoryless_product_is_the_dense_matrix_in_every_branch():
    generator = np.random.default_rng(0)
    branches = set()
    for case in range(200):
        s, candidate, change, v = generator.normal(size=(4, 5))
        s *= case > 0
        candidate = (candidate + generator.uniform(0, 3) * s) * 10 ** generator.uniform(-2, 2)
        dense, branch = transcription.memoryless_bfgs(s, candidate, change, 0.05, 20, 0.1)
        pair = MemorylessBFGS((0.05, 20), 0.1).update(*map(torch.tensor, (s, candidate, change)))
        np.testing.assert_allclose(inverse_hessian_times(pair, torch.tensor(v)), dense @ v, rtol=1e-9)
        branches.add(branch)
    assert branches == {"identity", "accepted", "negative", "too small", "too large"}


def test_long_float32_inner_products_are_accurate():
    a = torch.rand(1 << 20, generator=torch.Generator().manual_seed(0)).repeat(20)
    assert dot(a, a) == pytest.approx(20 * float(a[: 1 << 20].double().square().sum()), rel=2e-6)


def test_no_point_is_evaluated_twice_and_all_start_from_rank_0():
    def train(rank):
        torch.manual_seed(rank)
        model = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1)).double()
        own = torch.nn.utils.parameters_to_vector(model.parameters()).tolist()
        inputs, points = torch.randn(16, 3).double(), []
        optimizer = AdaDQN.paper(model.parameters(), None, 0.1)

        def closure():
            points.append(tuple(torch.nn.utils.parameters_to_vector(model.parameters()).tolist()))
            optimizer.zero_grad()
            loss = (model(inputs) - inputs[:, :1]).square().mean()
            loss.backward()
            return loss

        losses = [optimizer.step(closure) for _ in range(10)]
        assert len(set(points)) == len(points) == optimizer.stats.gradient_evaluations
        assert losses[-1] < losses[0] / 2
        return tuple(own), points[0]

    results = simulate(train, Topology.ring(3))
    assert {first for _, first in results} == {results[0][0]}
