"""The RIA framework, and a method written from the public parts alone."""

import numpy as np
import pytest
import torch
from toys import Bowls

from torchdqn import DecentralizedOptimizer, Topology, simulate
from torchdqn.baselines import RIA

GRAPH, BOWLS = Topology.path(3), Bowls(3)


def run(method, iterations, lr=0.2):
    def train(rank):
        x = BOWLS.parameter()
        optimizer, history = DecentralizedOptimizer([x], GRAPH, lr, method=method), []
        for _ in range(iterations):
            optimizer.step(BOWLS.closure(rank, x))
            history.append(optimizer.stats)
        return x.detach().numpy(), history

    return simulate(train, GRAPH)


def two_steps_in_place(surrogate):
    z = surrogate.start.x
    for _ in range(2):
        z -= surrogate.evaluate(z).gradient.mul_(surrogate.lr)
    return z


@pytest.mark.parametrize("measure", [False, True])
def test_agrees_with_its_recursion_and_measures_both_conditions(measure):
    results = run(RIA(two_steps_in_place, gossip_rounds=2, measure=measure), 5)
    Z, x = np.linalg.matrix_power(GRAPH.matrix, 2), np.zeros((3, 6))
    v, descents, deviations = -BOWLS.b, [], []
    for _ in range(5):
        move = -0.4 * v + 0.04 * np.einsum("ijk,ik->ij", BOWLS.A, v)
        change = (v * move).sum(1) + np.einsum("ij,ijk,ik->i", move, BOWLS.A, move) / 2
        descents.append(-change / (v * v).sum(1))
        deviations.append((move * move).sum(1) / (v * v).sum(1))
        new = Z @ (x + move)
        x, v = new, Z @ (v + np.einsum("ijk,ik->ij", BOWLS.A, new - x))
    for rank, (final, history) in enumerate(results):
        np.testing.assert_allclose(final, x[rank], atol=1e-12)
        assert history[-1].gradient_evaluations == 1 + 5 * (2 + measure)
        assert ("descent" in history[-1]) == measure
        if measure:
            np.testing.assert_allclose([stats.descent for stats in history], np.array(descents)[:, rank])
            np.testing.assert_allclose([stats.deviation for stats in history], np.array(deviations)[:, rank])
            assert history[-1].least_descent == min(stats.descent for stats in history)
            assert history[-1].largest_deviation == max(stats.deviation for stats in history)


def test_rounding_after_convergence_does_not_spoil_the_measures():
    for final, history in run(RIA(two_steps_in_place, gossip_rounds=3, measure=True), 90):
        np.testing.assert_allclose(final, BOWLS.optimum(), atol=1e-12)
        assert "descent" not in history[-1]
        assert 0.2 < history[-1].least_descent < 0.4
        assert history[-1].largest_deviation < 0.16


def test_a_solver_that_climbs_shows_a_negative_descent():
    method = RIA(lambda surrogate: surrogate.start.x + 0.1 * surrogate.start.gradient, measure=True)
    assert all(history[-1].least_descent < -0.1 for _, history in run(method, 2))


def test_a_torch_optimizer_serves_as_the_solver():
    def lbfgs(surrogate):
        z = surrogate.start.x
        inner = torch.optim.LBFGS([z], max_iter=4)

        def closure():
            _, loss, z.grad = surrogate.evaluate(z)
            return loss

        inner.step(closure)
        return z

    for final, _ in run(RIA(lbfgs), 10):
        np.testing.assert_allclose(final, BOWLS.optimum(), atol=1e-3)


def test_a_wrong_solver_is_named():
    with pytest.raises(TypeError, match="solver must be a function"):
        RIA("lbfgs")
    with pytest.raises(TypeError, match=r"must return a tensor of shape \(6,\).*not Point"):
        run(RIA(lambda surrogate: surrogate.start), 1)
