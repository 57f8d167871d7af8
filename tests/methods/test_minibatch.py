"""The gossip exchange: its recursion, its invariants and what it learns."""

import contextlib
from functools import partial

import numpy as np
import pytest
import torch
from processes import run_ranks, timeless
from toys import Bowls

import torchdqn
from torchdqn import Topology, simulate
from torchdqn._compression.codecs import CODECS
from torchdqn._methods import vectors
from torchdqn._optim.replica.saved_state import record_of

AdaDQN = partial(torchdqn.AdaDQN, exchange="gossip")
RING = Topology.ring(4)
SGD = partial(torch.optim.SGD, lr=0.1)


def run_bowls(rank, steps, noise=0.0, dimension=6, **settings):
    bowls, generator = Bowls(4, dimension), torch.Generator().manual_seed(rank)
    x = bowls.parameter()
    closure = bowls.closure(rank, x)
    with AdaDQN([x], **settings) as optimizer:
        for _ in range(steps):
            closure()
            x.grad += noise * torch.randn(dimension, generator=generator, dtype=x.dtype)
            optimizer.step()
        return (
            x.detach().numpy().copy(),
            optimizer.stats,
            record_of(optimizer.state_dict())["engine"]["method"]["gossip"],
        )


@pytest.mark.parametrize("piece", [4, 1 << 18])
@pytest.mark.parametrize(("period", "rounds"), [(1, 1), (3, 1), (2, 3)])
def test_the_recursion_in_matrix_form(monkeypatch, period, rounds, piece):
    monkeypatch.setattr(vectors, "PIECE", piece)
    path = Topology.path(4)
    laplacian = np.eye(4) - path.matrix
    _, slowest, _, fastest = np.linalg.eigvalsh(laplacian)
    bowls, W = Bowls(4), np.linalg.matrix_power(np.eye(4) - 2 / (slowest + fastest) * laplacian, rounds)
    x, correction, total = np.zeros((3, 4, 6))
    for step in range(1, 13):
        g = np.array([bowls.gradient(i, x[i]) for i in range(4)])
        total = total + (g + correction) / period
        if step % period == 0:
            x, correction, total = W @ x, correction + W @ total - total, 0
        x = x - 0.1 * (g + correction)
    settings = {"max_local_steps": period, "gossip_rounds": rounds, "trigger_threshold": 0}
    results = simulate(partial(run_bowls, steps=12, local_optimizer=SGD, **settings), path)
    np.testing.assert_allclose([result[0] for result in results], x, atol=1e-10)
    assert results[0][1].iterations == 12 // period
    assert results[0][1].messages_sent == 2 * rounds * 12 // period


@pytest.mark.parametrize("weights", ["metropolis", "laplacian"])
def test_a_complete_graph_steps_as_all_reduce_does_and_rarely_sends_the_weights(weights):
    bowls, x = Bowls(4), np.zeros(6)
    for _ in range(20):
        x = x - 0.1 * np.mean([bowls.gradient(i, x) for i in range(4)], axis=0)
    work = partial(run_bowls, steps=20, local_optimizer=SGD, trigger_threshold=0)
    for own, stats, _ in simulate(work, Topology.complete(4, weights=weights)):
        np.testing.assert_allclose(own, x, atol=1e-10)
        assert stats.messages_sent == 3 * (20 + 2)


@pytest.mark.parametrize("compression", [None, "int4"])
def test_weights_that_part_on_a_complete_graph_meet_again(compression):
    def train(rank):
        x = Bowls(2).parameter()
        optimizer = AdaDQN([x], local_optimizer=SGD, compression=compression)
        for step in range(300):
            Bowls(2).closure(rank, x)()
            if (rank, step) == (1, 3):
                x.grad[0] = torch.nan
            optimizer.step()
        return x.detach()

    for x in simulate(train, Topology.path(2)):
        np.testing.assert_allclose(x, Bowls(2).optimum(), atol=1e-6)


def test_the_built_in_step_is_its_formula():
    generator = np.random.default_rng(0)
    w = 3 * generator.normal(size=(4, 300))
    parameter = torch.tensor(w, requires_grad=True)
    optimizer = AdaDQN([parameter], lr=0.5)
    m, s, t = np.zeros_like(w), np.zeros((4, 1)), 0
    for step in range(1, 200):
        v = generator.normal(size=w.shape) * [[1], [10], [1e-3], [0]] * (1e4 if step == 190 else 1)
        parameter.grad = torch.tensor(v)
        optimizer.step()
        m, s = 0.9 * m + 0.1 * v, 0.999 * s + 0.001 * np.mean(v**2, 1, keepdims=True)
        scale = (s + 0.01 * s.mean()) / (1 - 0.999**step)
        t += max(0, 1 - np.sum(m**2) / np.sum(v**2))
        if step % 8 == 1:
            size = max(1, np.sqrt(np.mean(w**2)))
        divisor = np.sqrt(np.maximum(scale, np.mean(m**2, 1, keepdims=True)))
        w = w - 0.5 / np.sqrt(1 + t / (500 / 8**1.5)) * 40 / 300 * size * m / divisor
    np.testing.assert_allclose(parameter.detach(), w, rtol=1e-8)


@pytest.mark.parametrize("topology", [RING, Topology.complete(4)], ids=["ring", "complete"])
@pytest.mark.parametrize("seed", range(12))
def test_mixing_keeps_the_mean_and_the_corrections_sum_to_zero(monkeypatch, seed, topology):
    generator = np.random.default_rng(seed)
    monkeypatch.setattr(vectors, "PIECE", int(generator.integers(1, 20)))
    settings = {
        "compression": list(CODECS)[seed % 4],
        "overlap": seed % 3 == 0,
        "max_local_steps": int(generator.integers(1, 4)),
        "gossip_rounds": int(generator.integers(1, 3)),
        "trigger_threshold": generator.uniform(1.1, 3),
    }
    gradients = torch.tensor(generator.normal(size=(30, 4, 17)))

    def train(rank):
        x = torch.zeros(17, dtype=torch.float64, requires_grad=True)
        optimizer = AdaDQN([x], local_optimizer=SGD, **settings)
        for gradient in gradients[:, rank]:
            x.grad = gradient
            optimizer.step()
        with optimizer.averaged():
            return (
                x.detach().clone(),
                record_of(optimizer.state_dict())["engine"]["method"]["gossip"],
                optimizer.stats,
            )

    results = simulate(train, topology)
    torch.testing.assert_close(results[0][0], -0.1 * gradients.mean(1).sum(0), rtol=0, atol=1e-12)
    assert sum(state["correction"][0] for _, state, _ in results).abs().max() < 1e-12
    assert sum(stats.messages_skipped for *_, stats in results) > 0


@pytest.mark.parametrize(
    "settings",
    [{}, {"compression": "int4"}, {"compression": "bf16", "overlap": True}, {"max_local_steps": 2}],
    ids=str,
)
def test_exact_gradients_lead_to_the_exact_optimum(settings):
    for x, *_ in simulate(partial(run_bowls, steps=400, **settings), RING):
        np.testing.assert_allclose(x, Bowls(4).optimum(), atol=1e-6)


@pytest.mark.parametrize(
    "settings", [{}, {"compression": "int4", "overlap": True, "max_local_steps": 3}], ids=str
)
def test_gloo_gives_the_bits_of_the_simulation(settings):
    work = partial(run_bowls, steps=40, noise=1.0, **settings)
    for real, simulated in zip(run_ranks(work, 4), simulate(work, RING), strict=True):
        np.testing.assert_array_equal(real[0], simulated[0])
        assert timeless(real[1]) == timeless(simulated[1])


def long_vector(rank):
    x = torch.zeros(17 * vectors.PIECE + 5, requires_grad=True)
    optimizer = AdaDQN([x], local_optimizer=SGD)
    for step in range(6):
        x.grad = torch.arange(len(x)).remainder(7).float() * (rank + step)
        optimizer.step()
    with optimizer.averaged():
        return float((x + 0.1 * 18 * torch.arange(len(x)).remainder(7)).abs().max())


def test_a_vector_of_several_messages_crosses_gloo_whole():
    assert max(run_ranks(long_vector, 2)) < 1e-5


@pytest.mark.parametrize(
    ("name", "bits", "error"), [("bf16", 16, 2**-8), ("int8", 8, 1 / 254), ("int4", 4, 1 / 14)]
)
@pytest.mark.parametrize("length", [1, 7, 256, 513, 10000])
def test_codecs_are_within_half_a_level(name, bits, error, length):
    values = torch.randn(length, generator=torch.Generator().manual_seed(length))
    codec = CODECS[name]
    payload = torch.empty(codec.size(values), dtype=torch.uint8)
    codec.encode(values, payload)
    assert (codec.decode(payload, values) - values).abs().max() <= 1.001 * error * values.abs().max()
    assert len(payload) <= length * bits / 8 + length / 64 + 5


@pytest.mark.parametrize(
    "settings", [{}, {"local_optimizer": torch.optim.AdamW}, {"compression": "int4", "overlap": True}]
)
def test_the_state_is_a_few_vectors_and_does_not_grow(settings):
    def size(data):
        if isinstance(data, dict | list):
            return sum(map(size, data.values() if isinstance(data, dict) else data))
        return data.nbytes if isinstance(data, torch.Tensor) else 0

    def train(rank):
        x = torch.zeros(40, 100, requires_grad=True)
        optimizer, sizes = AdaDQN([x], **settings), []
        for _ in range(30):
            x.grad = torch.randn_like(x)
            optimizer.step()
            sizes.append(size(record_of(optimizer.state_dict())) / x.nbytes)
        return sizes

    for sizes in simulate(train, RING):
        assert 5 < sizes[0] == max(sizes) <= 10


def test_the_trigger_keeps_a_resting_network_quiet():
    def train(rank):
        x = Bowls(4).parameter()
        optimizer, sent = AdaDQN([x], stochastic=True), []
        for lr in (0.1, 0.0):
            optimizer.param_groups[0]["lr"] = lr
            for _ in range(20):
                optimizer.step(Bowls(4).closure(rank, x))
            sent.append(optimizer.stats.bytes_sent)
        return sent[0], sent[1] - sent[0]

    assert all(resting < moving / 2 for moving, resting in simulate(train, RING))


def test_a_node_that_drifts_too_far_waits_for_the_exchange():
    x = torch.zeros(1, requires_grad=True)
    x.grad = torch.ones(1)
    optimizer = AdaDQN([x], local_optimizer=SGD, max_local_steps=50, max_drift=4.5)
    for _ in range(50):
        optimizer.step()
    assert (optimizer.stats.local_steps, optimizer.stats.stop_reason) == (5, "drift")
    assert x.item() == pytest.approx(-0.6)


@pytest.mark.parametrize(("loss_scale", "weight_scale"), [(1e-8, 1), (1e8, 1), (1, 300)])
def test_the_default_step_suits_any_scale(loss_scale, weight_scale):
    def train(rank):
        truth = weight_scale * torch.linspace(-1, 1, 5)
        torch.manual_seed(rank)
        w = torch.zeros(5, requires_grad=True)
        optimizer = AdaDQN([w])
        for _ in range(600):
            optimizer.zero_grad()
            (loss_scale * (torch.randn(16, 5) @ (w - truth)).square().mean()).backward()
            optimizer.step()
        return float((w.detach() - truth).abs().max()) / weight_scale

    assert max(simulate(train, Topology.path(2))) < 0.05


def test_skewed_mnist_is_learnt_nearly_as_well_as_by_all_reduce(data_dir):
    import accuracy as benchmark
    import tasks

    task = tasks.mnist(data_dir, partial(tasks.mlp, 196, 64, 10), skewed=True)
    peer = benchmark.all_reduce(task, 8, 600, 0, partial(torch.optim.SGD, lr=0.1, momentum=0.9))
    own, traffic, _ = benchmark.decentralized(task, 8, 600, 0, exchange="gossip", compression="int4")
    assert own > peer - 1
    assert traffic < 1 / 3


@pytest.mark.parametrize(
    ("skewed", "local_steps", "warns"), [(True, 10, True), (False, 10, False), (True, 1, False)]
)
def test_models_that_drift_apart_get_a_warning_with_the_cure(data_dir, recwarn, skewed, local_steps, warns):
    import accuracy as benchmark
    import tasks

    task = tasks.mnist(data_dir, partial(tasks.mlp, 196, 64, 10), skewed=skewed)
    benchmark.decentralized(task, 4, 180, 0, exchange="gossip", max_local_steps=local_steps)
    assert any('exchange="shared"' in str(warning.message) for warning in recwarn) == warns


def test_a_lost_neighbours_last_copy_does_not_pull():
    """Rank 0 is far from the others when it dies. Until they agree on its loss, none may follow it."""

    def train(rank):
        x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
        x.grad = torch.zeros_like(x)
        optimizer, positions = (
            AdaDQN([x], local_optimizer=SGD, trigger_threshold=0, on_failure="continue"),
            [],
        )
        with contextlib.suppress(InterruptedError), optimizer:
            for step in range(7):
                if rank == 0 and step == 2:
                    raise InterruptedError
                x.data += 100 * (rank == 0 and step == 1)
                optimizer.step()
                positions.append(x.item())
        return positions

    highest = np.max(simulate(train, Topology.ring(8))[1:], axis=0)
    assert 0 < highest[1] < 100
    assert max(highest[2:]) <= highest[1]
