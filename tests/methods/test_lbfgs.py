"""Limited-memory BFGS against dense matrices and SciPy."""

import numpy as np
import pytest
import torch
from scipy.optimize import LbfgsInvHessProduct

from torchdqn._methods.self_tuning import lbfgs

SIZE = 7


def random_pairs(count, seed):
    generator = np.random.default_rng(seed)
    root = generator.normal(size=(SIZE, SIZE))
    steps = generator.normal(size=(count, SIZE))
    return steps, steps @ (root @ root.T + np.eye(SIZE))


def remember(steps, changes, history):
    memory = lbfgs.empty(torch.zeros(SIZE, dtype=torch.float64), 1.0)
    for step, change in zip(steps, changes, strict=True):
        memory = lbfgs.updated(memory, torch.tensor(step), torch.tensor(change), history)
    return memory


def dense(memory):
    return torch.stack([lbfgs.times(memory, unit) for unit in torch.eye(SIZE, dtype=torch.float64)]).numpy()


@pytest.mark.parametrize("history", [1, 3, 20])
def test_product_is_that_of_the_dense_update_on_the_latest_pairs(history):
    steps, changes = random_pairs(9, seed=history)
    memory = remember(steps, changes, history)
    expected = np.diag(memory["diagonal"].numpy())
    for s, y in zip(steps[-history:], changes[-history:], strict=True):
        projection = np.eye(SIZE) - np.outer(s, y) / (s @ y)
        expected = projection @ expected @ projection.T + np.outer(s, s) / (s @ y)
    np.testing.assert_allclose(dense(memory), expected, atol=1e-13)


def test_product_agrees_with_scipy_on_the_identity():
    steps, changes = random_pairs(5, seed=0)
    memory = {**remember(steps, changes, 5), "diagonal": torch.ones(SIZE, dtype=torch.float64)}
    np.testing.assert_allclose(dense(memory), LbfgsInvHessProduct(steps, changes).todense(), atol=1e-13)


def test_diagonal_is_that_of_the_dense_update_of_the_hessian():
    steps, changes = random_pairs(6, seed=1)
    diagonal = np.ones(SIZE)
    for s, y in zip(steps, changes, strict=True):
        hessian = np.diag(1 / diagonal) * (y @ (diagonal * y)) / (s @ y)
        hessian += np.outer(y, y) / (s @ y) - np.outer(hessian @ s, hessian @ s) / (s @ hessian @ s)
        diagonal = 1 / np.diag(hessian)
        diagonal *= (s @ y) / (y @ (diagonal * y))
    np.testing.assert_allclose(remember(steps, changes, 2)["diagonal"], diagonal, rtol=1e-12)


@pytest.mark.parametrize("change", [[-1.0, 0], [0.0, 1], [0.0, 0], [1e-9, 1], [np.nan, 1], [np.inf, 1]])
def test_a_pair_without_clear_curvature_is_refused(change):
    memory = lbfgs.empty(torch.zeros(2), 1.0)
    assert lbfgs.updated(memory, torch.tensor([1.0, 0]), torch.tensor(change), 5) is None


def test_an_entry_that_no_pair_touches_does_not_overflow():
    generator = torch.Generator().manual_seed(0)
    memory = lbfgs.empty(torch.zeros(3), 1.0)
    for _ in range(1000):
        step = torch.randn(3, generator=generator) * torch.tensor([1.0, 1, 0])
        change = step + 3 * torch.stack([-step[1], step[0], step[2]])
        memory = lbfgs.updated(memory, step, change, 2)
    assert memory["diagonal"].min() > 1e-12
    assert memory["diagonal"].max() < 1e12
