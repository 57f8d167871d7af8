"""The shared exchange's arithmetic, against dense matrices."""

import numpy as np
import pytest
import scipy.linalg
import torch

from torchdqn import AdaDQN, Topology, simulate
from torchdqn._compression.low_rank import Factors
from torchdqn._methods.shared import curvature, solvers, tiles
from torchdqn._methods.shared.local_steps import Period
from torchdqn._methods.shared.unity import checksum


def inverse_root(gram, block):
    """Of the diagonal blocks, scaled to a mean eigenvalue of 1 and damped."""
    gram = gram * len(gram) / np.trace(gram) + 0.01 * np.eye(len(gram))
    blocks = [gram[i : i + block, i : i + block] for i in range(0, len(gram), block)]
    return scipy.linalg.block_diag(*(scipy.linalg.inv(scipy.linalg.sqrtm(b)) for b in blocks))


def transcription(gradients, lr, blocks):
    """The built-in step of docs/exchanges.md from zero weights, for a narrow matrix that travels whole."""
    weights = momentum = np.zeros_like(gradients[0])
    rows = columns = 0
    for t, gradient in enumerate(gradients, 1):
        unit = gradient / scipy.linalg.norm(gradient)
        rows, columns = 0.95 * rows + unit @ unit.T, 0.95 * columns + unit.T @ unit
        if t in (1, 3, 8) or t % 20 == 0:
            left, right = inverse_root(rows, blocks[0]), inverse_root(columns, blocks[1])
        direction = left @ unit @ right
        direction /= scipy.linalg.norm(direction)
        length = np.hypot(0.9**2 * scipy.linalg.norm(momentum), 1.9)
        momentum = 0.9 * momentum + direction
        size = lr / 16 * min(1, t / 5) / np.sqrt(1 + t / 100)
        weights = weights - size * np.sqrt(weights.size) * (direction + 0.9 * momentum) / length
    return weights


@pytest.mark.parametrize(
    ("block", "longest", "blocks"), [(128, 99, (6, 20)), (7, 99, (6, 7)), (7, 9, (6, 1))]
)
def test_the_built_in_step_is_its_dense_transcription(block, longest, blocks, monkeypatch):
    monkeypatch.setattr(curvature, "BLOCK", block)
    monkeypatch.setattr(curvature, "LONGEST_WITH_BLOCKS", longest)
    monkeypatch.setattr(tiles, "CPU_TILE", 80)
    gradients = np.random.default_rng(0).normal(size=(25, 3, 6, 20)) * np.geomspace(1, 30, 20)

    def train(rank):
        weights = torch.zeros(6, 20, dtype=torch.float64, requires_grad=True)
        optimizer = AdaDQN([weights])
        for gradient in gradients[:, rank]:
            weights.grad = torch.tensor(gradient)
            optimizer.step()
        return weights.detach()

    for weights in simulate(train, Topology.path(3)):
        np.testing.assert_allclose(weights, transcription(gradients.mean(1), 0.1, blocks), atol=1e-7)


@pytest.mark.parametrize("settings", [{}, {"trigger_threshold": 3}, {"max_local_steps": 3}])
@pytest.mark.parametrize("graph", [Topology.path(5), Topology.star(4)], ids=["path", "star"])
def test_what_is_stepped_along_and_what_is_held_back_add_up_to_the_gradients(graph, settings, monkeypatch):
    """Neither the projection, the rounding on each hop, the trigger nor a local step loses anything."""
    shapes, applied = [(150, 200), (70,)], [0, 0]

    def record(_, means, options, gradients):
        for index, mean in means.items():
            if mean is not None:
                applied[index] += gradients * (
                    mean.left.T @ mean.right if isinstance(mean, Factors) else mean
                )

    def train(rank):
        torch.manual_seed(rank)
        weights = [torch.zeros(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]
        optimizer = AdaDQN(weights, exchange="shared", compression="int4", **settings)
        totals = [0, 0]
        for _ in range(13):
            for index, tensor in enumerate(weights):
                tensor.grad = torch.randn_like(tensor) + rank
                totals[index] += tensor.grad
            optimizer.step()
        return totals, find(optimizer.state_dict(), "residuals")

    monkeypatch.setattr(solvers.BuiltInSolver, "step", record)
    nodes = simulate(train, graph)
    for index, shape in enumerate(shapes):
        total, held = (sum(node[part][index].view(shape) for node in nodes) for part in (0, 1))
        assert 0 < held.norm() < total.norm() / 2
        torch.testing.assert_close(applied[index] + held, total)


def find(state, key):
    if not isinstance(state, dict):
        return None
    return state.get(key) or next(filter(None, (find(value, key) for value in state.values())), None)


@pytest.mark.parametrize("noise_to_signal", [0.2, 3.5, 7.5, 1000])
def test_the_period_grows_until_the_noise_is_as_small_as_the_signal(noise_to_signal):
    """The square of a mean of k gradients is the signal's, plus the noise over k."""
    period, lengths = Period(), []
    for _ in range(200):
        evidence = np.float32([np.sqrt(1 + noise_to_signal / period.length), noise_to_signal])
        period = period.following(evidence, budget=20)
        lengths.append(period.length)
    assert np.median(lengths[-40:]) == min(20, np.ceil(noise_to_signal))
    assert max(lengths[:8]) <= 3


def test_the_checksum_sees_any_flipped_bit_and_swapped_values():
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(10_000, generator=generator)
    for place in [0, 9999, *torch.randint(9999, (30,), generator=generator).tolist()]:
        flipped, swapped = x.clone(), x.clone()
        flipped.view(torch.int32)[place] ^= 1 << place % 31
        swapped[place], swapped[place - 1] = x[place - 1], x[place]
        assert checksum(flipped) != checksum(x) != checksum(swapped)
