"""Objectives, partitions and standardising, against autograd and dense NumPy."""

import numpy as np
import pytest
import torch
from sklearn.preprocessing import StandardScaler

from torchdqn._classifier.scaling import column_sums, fit_scaling, with_intercept
from torchdqn.problems import Dataset, Logistic, Quadratic, load_dataset, partition


def random_dataset(rows=53, width=7):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(rows, width)) * (rng.random((rows, width)) < 0.4)
    return Dataset(features, rng.choice([-1, 1], rows))


def random_point(size, scale=1.0):
    return torch.from_numpy(np.random.default_rng(1).normal(size=size) * scale)


@pytest.mark.parametrize("scale", [0, 1, 30, 1e4])
def test_logistic_matches_autograd(scale):
    dataset = random_dataset()
    x = random_point(7, scale).requires_grad_()
    margins = torch.from_numpy(dataset.labels) * (torch.from_numpy(dataset.features.toarray()) @ x)
    expected = 2.5 * (-torch.nn.functional.logsigmoid(margins).mean() + 0.3 * (x**2 / (1 + x**2)).sum())
    expected.backward()
    loss, gradient = Logistic(dataset, 0.3, weight=2.5).loss_and_gradient(x)
    assert loss == pytest.approx(expected.item(), rel=1e-13)
    torch.testing.assert_close(gradient, x.grad, rtol=1e-12, atol=1e-15)


def test_a_tiny_loss_keeps_its_digits():
    loss, gradient = Logistic(Dataset([[1.0]], [1]), 0).loss_and_gradient(torch.tensor([100.0]).double())
    assert [loss, -gradient.item()] == pytest.approx([np.exp(-100)] * 2, rel=1e-13, abs=0)


@pytest.mark.filterwarnings("error")
def test_a_diverged_point_gives_nan_quietly():
    loss, _ = Logistic(random_dataset()).loss_and_gradient(torch.full((7,), torch.inf))
    assert np.isnan(loss)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_closure_trains_with_a_torch_optimizer(dtype):
    problem = Logistic(load_dataset("breast-cancer"), 0.01)
    x = torch.nn.Parameter(torch.zeros(problem.dimension, dtype=dtype))
    loss = torch.optim.LBFGS([x], max_iter=50, line_search_fn="strong_wolfe").step(problem.closure(x))
    assert loss.dtype == x.grad.dtype == dtype
    assert loss.item() == pytest.approx(np.log(2))
    assert problem.accuracy(x) > 0.96


def test_accuracy_counts_rows():
    problem = Logistic(Dataset([[1], [-1], [0], [0], [2]], [1, 1, -1, -1, -1]))
    assert problem.accuracy(torch.ones(1)) == 3 / 5
    assert problem.accuracy(torch.tensor([torch.nan])) < 3 / 5


def test_weighted_unequal_shards_average_to_the_pooled_objective():
    dataset, x = random_dataset(), random_point(7)
    shards = partition(dataset, 5, "by-label", keep_remainder=True)
    losses = [Logistic(s, weight=5 * len(s) / len(dataset)).loss_and_gradient(x)[0] for s in shards]
    assert np.mean(losses) == pytest.approx(Logistic(dataset).loss_and_gradient(x)[0], rel=1e-13)


def quadratic_parts(rank, **settings):
    problem = Quadratic(rank, dimension=12, largest_eigenvalue=1000, regularization=0, **settings)
    linear = problem.loss_and_gradient(torch.zeros(12).double())[1]
    return torch.stack([problem.loss_and_gradient(e)[1] - linear for e in torch.eye(12).double()]), linear


def test_quadratic_has_the_papers_spectrum_and_formula():
    matrix, linear = quadratic_parts(3)
    eigenvalues = torch.linalg.eigvalsh(matrix).tolist()
    assert [eigenvalues[0], eigenvalues[-1]] == pytest.approx([1, 1000])
    assert 1 < eigenvalues[1] < eigenvalues[-2] < 2
    x = random_point(12).requires_grad_()
    expected = x @ matrix @ x / 2 + linear @ x + (x**2 / (1 + x**2)).sum()
    expected.backward()
    loss, gradient = Quadratic(3, dimension=12, largest_eigenvalue=1000).loss_and_gradient(x)
    assert loss == pytest.approx(expected.item())
    torch.testing.assert_close(gradient, x.grad)


@pytest.mark.parametrize("shared", [False, True])
def test_quadratic_basis_is_shared_on_request(shared):
    (first, linear), (second, other) = (quadratic_parts(rank, shared_basis=shared) for rank in (0, 1))
    assert torch.allclose(first @ second, second @ first, atol=1e-6) == shared
    assert not torch.equal(linear, other)
    assert not torch.allclose(first, quadratic_parts(0, shared_basis=shared, seed=1)[0])


@pytest.mark.parametrize("how", ["contiguous", "shuffled", "by-label"])
@pytest.mark.parametrize(("keep", "sizes"), [(False, [5, 5, 5, 5]), (True, [6, 6, 6, 5])])
def test_partition_uses_each_row_once(how, keep, sizes):
    dataset = Dataset(np.arange(23)[:, None], np.where(np.arange(23) % 3, 1, -1), ("no", "yes"))
    shards = partition(dataset, 4, how, keep_remainder=keep)
    rows = np.concatenate([shard.features.toarray()[:, 0] for shard in shards]).astype(int)
    labels = np.concatenate([shard.labels for shard in shards])
    assert [len(shard) for shard in shards] == sizes
    assert sorted(rows) == list(range(sum(sizes)))
    assert (labels == dataset.labels[rows]).all()
    assert (np.diff(rows) > 0).all() == (how == "contiguous")
    assert (np.diff(labels) >= 0).all() == (how == "by-label")
    assert shards[0].classes == ("no", "yes")


def test_shuffle_follows_the_seed():
    first, again, other = (partition(random_dataset(), 2, "shuffled", seed)[0].labels for seed in (1, 1, 2))
    assert first.tolist() == again.tolist() != other.tolist()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Dataset([[1], [2]], [0, 1]), "must be -1 or"),
        (lambda: Dataset([[1], [2]], [1]), "one label a row"),
        (lambda: Dataset([[np.nan]], [1]), "NaN"),
        (lambda: partition(random_dataset(), 54), "53 rows cannot be split among 54"),
        (lambda: partition(random_dataset(), 2, "random"), "choose from"),
        (lambda: Logistic(random_dataset(), -1), "regularization"),
        (lambda: Logistic(random_dataset(), weight=0), "weight"),
        (lambda: Logistic(random_dataset()).accuracy(torch.zeros(8)), "vector of 7"),
        (lambda: Quadratic(largest_eigenvalue=1), "largest_eigenvalue"),
        (lambda: fit_scaling(Dataset([[1, 1e200], [2, 1]], [1, 1]).features), "feature 2 is too large"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_scaling_from_shards_sums_matches_scikit_learn():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(90, 3))
    rare = 7.0 * (rng.random(90) < 0.1)
    dense = np.column_stack([1e3 * noise[:, 0], 1e9 + noise[:, 1], rare, np.full(90, 0.1), np.zeros(90)])
    dataset = Dataset(dense, rng.choice([-1, 1], 90))
    mine, *others = partition(dataset, 4, keep_remainder=True)
    center = np.zeros(5)

    def add_up(sums):
        total = sums + sum(column_sums(shard.features, center) for shard in others)
        center[:] = total[2] / total[0]
        return total

    scaling = fit_scaling(mine.features, add_up)
    scaled = scaling.apply(dataset.features).toarray()
    np.testing.assert_allclose(scaled[:, :2], StandardScaler().fit_transform(dense[:, :2]), atol=1e-6)
    np.testing.assert_allclose(scaled[:, 2], rare / rare.std())
    np.testing.assert_allclose(scaled[:, 3:], [[1, 0]] * 90)
    np.testing.assert_array_equal(dataset.features.toarray(), dense)

    x = rng.normal(size=5)
    weights, intercept = scaling.unscale(x)
    np.testing.assert_allclose(dense @ weights + intercept, scaled @ x, atol=1e-5)


def test_intercept_survives_scaling():
    matrix = with_intercept(random_dataset().features)
    assert (fit_scaling(matrix).apply(matrix).toarray()[:, 7] == 1).all()
