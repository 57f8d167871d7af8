"""Low-rank factors, against dense matrices and SciPy."""

import numpy as np
import pytest
import scipy.linalg
import torch

from torchdqn._compression.low_rank import Projection, choose_ranks, mean_length


def message(projection, matrix):
    factor = matrix.new_zeros(projection.factor_shape)
    for rows in (slice(0, 3), slice(3, None)):
        projection.project(rows, matrix[rows], factor)
    return factor


def dense(factors):
    return factors.left.T @ factors.right


@pytest.mark.parametrize("shape", [(12, 30), (30, 12)])
def test_alternating_messages_approach_the_truncated_svd(shape):
    generator = np.random.default_rng(0)
    left, _, right = scipy.linalg.svd(generator.normal(size=shape), full_matrices=False)
    values = 0.5 ** np.arange(12)
    matrix = torch.tensor(left * values @ right)
    projection = Projection.first(shape, 3, matrix)
    for _ in range(20):
        factors = projection.factors(factor := message(projection, matrix))
        assert float(factors.norm()) == pytest.approx(scipy.linalg.norm(dense(factors)))
        projection = projection.after(factor)
    np.testing.assert_allclose(dense(factors), left[:, :3] * values[:3] @ right[:3], atol=2e-3)


@pytest.mark.parametrize("shape", [(4, 30), (30, 4)])
def test_at_full_rank_a_matrix_travels_whole(shape):
    matrix = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    projection = Projection.first(shape, 4, matrix)
    for _ in range(2):
        factor = message(projection, matrix)
        assert factor.numel() == matrix.numel()
        assert torch.equal(dense(projection.factors(factor)), matrix)
        projection = projection.after(factor)


@pytest.mark.parametrize("size", [0, 1e-30, 1, 1e30])
def test_a_factor_of_too_low_a_rank_gives_a_basis_that_rounding_does_not_decide(size):
    factor = size * torch.outer(torch.arange(1.0, 5), torch.linspace(1, 2, 20))
    projection = Projection.first((20, 9), 4, factor)._replace(sends_left=False)
    basis, nudged = projection.after(factor).basis, projection.after(factor * (1 + 1e-6)).basis
    torch.testing.assert_close(basis @ basis.T, torch.eye(4))
    torch.testing.assert_close(basis, nudged, atol=1e-3, rtol=0)


@pytest.mark.parametrize("seed", range(20))
def test_the_ranks_fit_the_budget_and_use_it(seed):
    generator = np.random.default_rng(seed)
    shapes = [tuple(shape) for shape in generator.integers(2, 400, (6, 2)).tolist()]
    budget = generator.uniform(2400, 15000)
    ranks = choose_ranks(shapes, budget, highest=32)
    used = sum(map(mean_length, shapes, ranks))
    assert all(1 <= rank <= min(shape) for rank, shape in zip(ranks, shapes, strict=True))
    assert budget / 2 < used <= budget
