"""Low-rank factors, against dense matrices and SciPy."""

import numpy as np
import pytest
import scipy.linalg
import torch

from torchdqn._compression.low_rank import Projection, choose_ranks, mean_length, orthonormal


def exchanged(projection, matrices):
    """The size of one message, and the matrices that it stands for."""
    factor = matrices.new_zeros(len(matrices), *projection.factor_shape)
    for rows in (slice(0, 3), slice(3, None)):
        projection.project(slice(None), rows, matrices[:, rows], factor)
    left, right = projection.factors(factor)
    dense = left.mT @ right
    projection.renew(factor, None)
    projection.turn()
    return factor.numel(), dense


@pytest.mark.parametrize("shape", [(12, 30), (30, 12)])
def test_alternating_messages_approach_the_truncated_svd(shape):
    left, _, right = np.linalg.svd(np.random.default_rng(0).normal(size=(2, *shape)), full_matrices=False)
    values = 0.5 ** np.arange(12)
    matrices = torch.tensor(left * values @ right)
    projection = Projection(2, shape, 3, matrices)
    for _ in range(20):
        _, dense = exchanged(projection, matrices)
    np.testing.assert_allclose(dense, left[..., :3] * values[:3] @ right[:, :3], atol=2e-3)


@pytest.mark.parametrize("shape", [(4, 30), (30, 4), (4, 4)])
def test_at_full_rank_a_matrix_travels_whole(shape):
    matrices = torch.randn(2, *shape, generator=torch.Generator().manual_seed(0))
    projection = Projection(2, shape, 4, matrices)
    for _ in range(2):
        size, dense = exchanged(projection, matrices)
        assert size == matrices.numel()
        assert torch.equal(dense, matrices)


def test_a_basis_is_the_q_of_a_qr_whose_diagonal_is_positive():
    factors = np.random.default_rng(0).normal(size=(3, 5, 40))
    for factor, basis in zip(factors, orthonormal(torch.tensor(factors).float()), strict=True):
        q, r = scipy.linalg.qr(factor.T, mode="economic")
        np.testing.assert_allclose(basis, (q * np.sign(r.diagonal())).T, atol=2e-3)


@pytest.mark.parametrize(("shape", "error"), [((4, 20), 1e-5), ((64, 30_000), 1e-4), ((64, 70), 0.03)])
@pytest.mark.parametrize("size", [0, 1e-30, 1, 1e30])
def test_a_factor_of_too_low_a_rank_gives_a_basis_that_rounding_does_not_decide(size, shape, error):
    factor = size * torch.outer(torch.linspace(1, 4, shape[0]), torch.linspace(1, 2, shape[1]))[None]
    basis, nudged = orthonormal(factor)[0], orthonormal(factor * (1 + 1e-6))[0]
    torch.testing.assert_close(basis @ basis.T, torch.eye(shape[0]), atol=error, rtol=0)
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
    assert choose_ranks(shapes * 3, 3 * budget, highest=32) == ranks * 3
