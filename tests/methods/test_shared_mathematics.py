"""The shared exchange's arithmetic, against dense matrices."""

from functools import partial

import numpy as np
import pytest
import scipy.linalg
import torch
from small_models import mlp
from torch import nn

from torchdqn import AdaDQN, Topology, simulate
from torchdqn._methods.pieces import checksum
from torchdqn._methods.shared import curvature, solvers, stacks
from torchdqn._methods.shared.local_steps import Period
from torchdqn._optim.replica.saved_state import record_of


def about_inverse_root(values, shifts):
    return sum(np.sqrt(shift) / (values + shift) for shift in shifts)


def whitener(gram, block, count):
    """From the eigenvalues of the diagonal blocks, scaled to a mean of 1 and damped."""
    gram = gram * len(gram) / np.trace(gram) + (0.01 + 64 / count**2) * np.eye(len(gram))
    if block == 1:
        return np.diag(gram.diagonal() ** -0.5)
    spectra = [scipy.linalg.eigh(gram[i : i + block, i : i + block]) for i in range(0, len(gram), block)]
    return scipy.linalg.block_diag(*(v * about_inverse_root(w, (0.06, 2.5)) @ v.T for w, v in spectra))


def transcription(gradients, blocks):
    """The built-in step of docs/exchanges.md from zero weights, for a narrow matrix that travels whole."""
    weights = momentum = np.zeros_like(gradients[0])
    rows = columns = count = 0
    for t, gradient in enumerate(gradients, 1):
        if moves := gradient.any():
            count, unit = count + 1, gradient / scipy.linalg.norm(gradient)
            rows, columns = 0.95 * rows + unit @ unit.T, 0.95 * columns + unit.T @ unit
        if (moves and count in (1, 4, 10)) or t % 10 == 0:
            left, right = whitener(rows, blocks[0], count), whitener(columns, blocks[1], count)
        if moves:
            u, values, v = scipy.linalg.svd(left @ unit @ right, full_matrices=False)
            direction = u * values * about_inverse_root(values**2 / np.mean(values**2), (0.03, 0.6, 12)) @ v
            direction *= np.sqrt(direction.size) / scipy.linalg.norm(direction)
            # As long as a step with a full momentum, were all directions orthogonal.
            lengths = [1 + 0.15**2 * sum(0.9025**age for age in range(n)) for n in (count - 1, 1000)]
            size = 0.1 / 8 * min(1, t / 5) / np.sqrt(1 + t / 100) * np.sqrt(lengths[1] / lengths[0])
            weights = weights - 1.7 * size * (0.25 * direction + 0.75 * momentum)
            momentum = 0.95 * momentum + 0.05 * direction
    return weights


@pytest.mark.parametrize(
    ("block", "longest", "blocks", "tile"),
    [(128, 99, (6, 20), 999), (7, 99, (6, 7), 240), (7, 9, (6, 1), 80)],
)
def test_the_built_in_step_is_its_dense_transcription(block, longest, blocks, tile, monkeypatch):
    """On a stack of three matrices, of which one sits out some steps."""
    monkeypatch.setattr(curvature, "BLOCK", block)
    monkeypatch.setattr(curvature, "LONGEST_WITH_BLOCKS", longest)
    monkeypatch.setattr(stacks, "CPU_TILE", tile)
    gradients = np.random.default_rng(0).normal(size=(25, 3, 3, 6, 20)) * np.geomspace(1, 30, 20)
    gradients[[10, 11, 19], :, 1] = 0

    def train(rank):
        weights = [torch.zeros(6, 20, dtype=torch.float64, requires_grad=True) for _ in range(3)]
        optimizer = AdaDQN(weights)
        for step in gradients[:, rank]:
            for weight, gradient in zip(weights, step, strict=True):
                weight.grad = torch.tensor(gradient) if gradient.any() else None
            optimizer.step()
        return torch.stack(weights).detach()

    expected = [transcription(own, blocks) for own in gradients.mean(1).swapaxes(0, 1)]
    for weights in simulate(train, Topology.path(3)):
        np.testing.assert_allclose(weights, expected, atol=1e-7)


def test_the_sums_of_fractions_are_near_the_inverse_root_over_their_range():
    values = np.geomspace(0.03, 5, 50)
    ratios = about_inverse_root(values, curvature.SHIFTS) * np.sqrt(values)
    assert ratios.max() / ratios.min() < 1.2


@pytest.mark.parametrize("settings", [{}, {"trigger_threshold": 3}, {"max_local_steps": 3}])
@pytest.mark.parametrize("graph", [Topology.path(5), Topology.star(4)], ids=["path", "star"])
def test_what_is_stepped_along_and_what_is_held_back_add_up_to_the_gradients(graph, settings, monkeypatch):
    """Neither the projection, the rounding on each hop, the trigger nor a local step loses anything."""
    shapes, applied = [(150, 100), (70,), (150, 100)], [0, 0, 0]

    def record(_, means, used, sent, options, gradients):
        ((factor, basis, is_left),) = means.matrices
        matrices = factor.mT @ basis if is_left else basis.mT @ factor
        for index, mean in enumerate([matrices[0], means.vectors[1], matrices[1]]):
            applied[index] += gradients * mean

    def train(rank):
        torch.manual_seed(rank)
        weights = [torch.zeros(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]
        optimizer = AdaDQN(weights, exchange="shared", compression="int4", **settings)
        totals = [0, 0, 0]
        for step in range(13):
            optimizer.zero_grad()
            for index, tensor in enumerate(weights[: 2 if step in (3, 6) else 3]):
                tensor.grad = torch.randn_like(tensor) + rank
                totals[index] += tensor.grad
            optimizer.step()
        return totals, record_of(optimizer.state_dict())["engine"]["method"]["own"]["residuals"]

    monkeypatch.setattr(stacks, "CPU_TILE", 4000 if graph.size == 5 else 40_000)
    monkeypatch.setattr(solvers.BuiltInSolver, "step", record)
    nodes = simulate(train, graph)
    for index, shape in enumerate(shapes):
        total, held = (sum(node[part][index].view(shape) for node in nodes) for part in (0, 1))
        assert 0 < held.norm() < total.norm() / 2
        torch.testing.assert_close(applied[index] + held, total)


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


@pytest.mark.parametrize("length", [32 * 32, 2 * 4099, 4 * 4099, 512 * 4099])
def test_the_checksum_sees_a_layer_that_is_halved_or_negated(length):
    x = torch.randn(length + 20_001, generator=torch.Generator().manual_seed(0))
    for start in (0, 1, 20_001):
        for factor in (0.5, -1):
            changed = x.clone()
            changed[start : start + length] *= factor
            assert checksum(changed) != checksum(x)


@pytest.mark.parametrize("is_named", [True, False], ids=["model given", "model found"])
@pytest.mark.parametrize(("settings", "gain"), [({}, (256 / 64) ** 0.75), ({"adamw_lr": 0.01}, 3)], ids=str)
def test_an_embedding_takes_a_longer_step_unless_a_linear_layer_shares_it(is_named, settings, gain):
    table, tied, head, layer = (
        nn.Embedding(9, 256),
        nn.Embedding(9, 256),
        nn.Linear(256, 9),
        nn.Linear(256, 9),
    )
    head.weight = tied.weight
    model, gradient = nn.ModuleList([table, tied, head, layer]), torch.randn(9, 256)
    for module in model:
        nn.init.zeros_(module.weight).grad = gradient
    AdaDQN(model.parameters(), model=model if is_named else None, **settings).step()
    torch.testing.assert_close(tied.weight, layer.weight)
    assert table.weight.norm().item() == pytest.approx(gain * layer.weight.norm().item(), 1e-4)


def test_a_short_run_on_one_output_keeps_up_with_adamw_at_its_stepsize():
    """Its gradients have a rank of one, which curvature and flattening must not water down."""
    inputs = torch.randn(15, 48, 48, generator=torch.Generator().manual_seed(0))

    def loss_after(make):
        optimizer = make((model := mlp(width=48)).parameters())
        for step, x in enumerate(inputs):
            optimizer.param_groups[0]["lr"] = 0.01 * (1 - step / 15)
            optimizer.zero_grad()
            (loss := (model(x) - x[:, :1]).square().mean()).backward()
            optimizer.step()
        return loss.item()

    assert loss_after(partial(AdaDQN, adamw_lr=0.01)) < 1.2 * loss_after(torch.optim.AdamW)
