"""The paper's lemmas and theorems, checked on running methods."""

import numpy as np
import pytest
import torch
import transcription
from toys import Bowls

from torchdqn import DecentralizedOptimizer, Topology, simulate, theory
from torchdqn._methods.paper.curvature import MemorylessBFGS, inverse_hessian_times
from torchdqn.baselines import RIA, create

# sigma is 1/2, so one round leaves a quarter of a squared disagreement.
PAIR = Topology([[0.75, 0.25], [0.25, 0.75]])
TIGHT = {"eigenvalue_bounds": (0.5, 2.0), "damping": 1.0}


def test_h_keeps_within_its_bounds_and_comes_near_both():
    generator, smoothness, eigenvalues = np.random.default_rng(0), 3.0, []
    least, largest = theory.inverse_hessian_bounds(smoothness, **TIGHT)
    for _ in range(500):
        s, candidate, change = generator.normal(size=(3, 2))
        change *= generator.uniform(0, smoothness) * np.linalg.norm(s) / np.linalg.norm(change)
        pair = MemorylessBFGS(**TIGHT).update(*map(torch.tensor, (s, candidate, change)))
        matrix = torch.stack([inverse_hessian_times(pair, row) for row in torch.eye(2).double()]).numpy()
        np.testing.assert_allclose(matrix, transcription.memoryless_bfgs(s, candidate, change, 0.5, 2, 1)[0])
        eigenvalues.extend(np.linalg.eigvalsh(matrix))
    assert least <= min(eigenvalues) < 10 * least
    assert 0.9 * largest < max(eigenvalues) <= largest


def test_the_formulas_at_values_worked_out_by_hand():
    assert theory.inverse_hessian_bounds(2.0, **TIGHT) == (1 / 50, 2)
    assert theory.drift_bound(max_drift=2, **TIGHT) == 10
    price = 1 + 16 / 3 + 2048 / 27 + 9 / 32
    assert theory.ria_margin(100, 1, 2.0, PAIR, gossip_rounds=1) == pytest.approx(100 - price)
    fixed = theory.fixed_stepsize(
        2.0, PAIR, max_local_steps=3, gossip_rounds=1, inverse_hessian_bounds=(0.5, 2)
    )
    assert fixed == pytest.approx(0.5 / (4 + 16 * 4 * 3 * price))
    network = 2 + 16 / 3 + 5120 / 3 + 5 / 3 + 7 / 64
    adaptive = theory.adadqn_stepsize(2.0, PAIR, gossip_rounds=1, max_drift=2, **TIGHT)
    assert adaptive == pytest.approx(1 / 50 / (1600 * network))


def test_local_steps_keep_within_the_drift_bound_only_with_the_safeguard():
    instance, bound = theory.TwoNodeInstance(), theory.drift_bound(max_drift=2, **TIGHT)

    def largest_drift(name, **settings):
        def train(rank):
            x, ratios = torch.zeros(1, dtype=torch.float64, requires_grad=True), []
            optimizer = create(name, [x], None, 1 / bound, max_local_steps=30, **TIGHT, **settings)
            optimizer.step(instance.closure(rank, x))
            for _ in range(3):
                tracker = optimizer.stats.tracker_norm
                optimizer.step(instance.closure(rank, x))
                ratios.append(optimizer.stats.drift / (tracker / bound))
            return max(ratios)

        return max(simulate(train, instance.topology))

    assert 2 < largest_drift("paper", max_drift=2, consensus_ratio=0) <= bound < largest_drift("fixed-dqn")


@pytest.mark.parametrize("steps", [1, 10])
def test_the_fixed_stepsize_gives_the_constants_that_the_ria_theorem_needs(steps):
    bowls = Bowls(2)
    smoothness = np.linalg.eigvalsh(bowls.A).max()
    lr = theory.fixed_stepsize(smoothness, PAIR, max_local_steps=steps)

    def gradient_steps(surrogate):
        z = surrogate.start.x
        for _ in range(steps):
            z = z - surrogate.lr * surrogate.evaluate(z).gradient
        return z

    def train(rank):
        x = bowls.parameter()
        optimizer = DecentralizedOptimizer([x], PAIR, lr, method=RIA(gradient_steps, measure=True))
        for _ in range(3):
            optimizer.step(bowls.closure(rank, x))
        return optimizer.stats

    descent, deviation = steps / 4 * (lr - smoothness * lr**2 / 2), 4 * (lr * steps) ** 2
    assert theory.ria_margin(descent, deviation, smoothness, PAIR) == pytest.approx(0, abs=1e-15)
    for stats in simulate(train, PAIR):
        assert stats.least_descent >= descent and stats.largest_deviation <= deviation


def errors(name, lr, steps, iterations=6, homogeneous=False, **settings):
    instance = theory.TwoNodeInstance(2.0, homogeneous)

    def train(rank):
        x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
        optimizer, history = create(name, [x], None, lr, max_local_steps=steps, **settings), []
        for _ in range(iterations):
            optimizer.step(instance.closure(rank, x))
            history.append(x.item() - 1)
        return np.array(history)

    return simulate(train, instance.topology)[0]


@pytest.mark.parametrize("steps", [5, 20, 60])
def test_fixed_steps_diverge_above_the_limit_by_the_predicted_factor(steps):
    instance = theory.TwoNodeInstance(2.0)
    for share in (0.5, 1.01):
        lr = share * instance.divergent_stepsize(steps)
        history, factor = errors("lu-gt", lr, steps), instance.error_factor(lr, steps)
        np.testing.assert_allclose(history[1:] / history[:-1], factor, rtol=1e-6)
        assert (factor < -1) == (share > 1)


@pytest.mark.parametrize("steps", [1, 4, 7])
def test_equal_nodes_diverge_above_2_over_l_by_the_predicted_factor(steps):
    instance = theory.TwoNodeInstance(2.0, homogeneous=True)
    for share in (0.95, 1.01, 1.5):
        lr = share * instance.divergent_stepsize(steps)
        history, factor = errors("lu-gt", lr, steps, homogeneous=True), instance.error_factor(lr, steps)
        np.testing.assert_allclose(history[1:] / history[:-1], factor, rtol=1e-6)
        assert (abs(factor) > 1) == (share > 1)


def test_the_second_instance_covers_stepsizes_at_which_the_first_converges():
    lr = 1.25  # lr L = 2.5, and the first instance's factor is (3 + 1.5^4 - 10) / 4
    assert abs(errors("lu-gt", lr, 4, 20)[-1]) < 1e-4
    assert abs(errors("lu-gt", lr, 4, homogeneous=True)[-1]) > 1e4


def test_the_safeguard_makes_the_budget_irrelevant_where_fixed_steps_diverge():
    settings = {"gossip_rounds": 1, "max_drift": 2, **TIGHT}
    assert abs(errors("fixed-dqn", 0.3, 50, gossip_rounds=1, **TIGHT)[-1]) > 10
    for budget in (5, 50, 1000):
        assert abs(errors("paper", 0.3, budget, 20, **settings)[-1]) < 1e-6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.adadqn_stepsize(0, PAIR), "smoothness"),
        (lambda: theory.drift_bound(damping=0), "damping"),
        (lambda: theory.fixed_stepsize(1, PAIR, inverse_hessian_bounds=(2, 1)), "lower bound"),
        (lambda: theory.ria_margin(1, 1, 1, PAIR, gossip_rounds=0), "gossip_rounds"),
        (lambda: theory.TwoNodeInstance(1, "yes"), "homogeneous"),
        (lambda: theory.TwoNodeInstance().divergent_stepsize(3), "at least 4"),
        (lambda: theory.TwoNodeInstance().closure(2, torch.zeros(1)), "ranks 0 and 1"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
