"""Chebyshev gossip against the polynomial of the dense mixing matrix."""

import numpy as np
import pytest
import torch
from nodes import on_each_node

from torchdqn import Topology
from torchdqn._methods.mixing import at_least
from torchdqn._methods.self_tuning.chebyshev import Chebyshev

PAIR = Topology.complete(2)
SPREAD = torch.linspace(0, 1, 256, dtype=torch.float64)


def mix(topology, shrink, compression=None, threshold=0):
    """The values before and after, the rounds, and the messages skipped."""
    values = np.random.default_rng(0).normal(size=(topology.size, 300))

    def work(node):
        gossip = Chebyshev(node, compression)
        rounds = gossip.rounds(shrink)
        return gossip.mix(
            torch.tensor(values[node.rank]), {}, rounds, at_least(threshold)
        ).value.numpy(), rounds

    results, stats = on_each_node(work, topology)
    mixed, rounds = zip(*results, strict=True)
    return values, np.array(mixed), rounds[0], sum(node.messages_skipped for node in stats)


def disagreement(values):
    return np.linalg.norm(values - values.mean(axis=0))


@pytest.mark.parametrize("topology", [Topology.ring(10), Topology.star(5), Topology.random(8, 0.5)], ids=str)
def test_it_applies_the_shortest_chebyshev_polynomial_that_suffices(topology):
    values, mixed, rounds, _ = mix(topology, 0.01)
    eigenvalues, vectors = np.linalg.eigh(topology.matrix)

    def factors(degree):
        polynomial = np.polynomial.Chebyshev.basis(degree, domain=eigenvalues[[0, -2]])
        return polynomial(eigenvalues) / polynomial(1)

    np.testing.assert_allclose(mixed, vectors * factors(rounds) @ vectors.T @ values, atol=1e-10)
    assert abs(factors(rounds)[:-1]).max() <= 0.01 < abs(factors(rounds - 1)[:-1]).max()


@pytest.mark.parametrize("compression", ["bf16", "int8", "int4"])
@pytest.mark.parametrize("topology", [Topology.path(12), Topology.complete(3)], ids=str)
def test_compression_keeps_the_mean_and_the_mixing(topology, compression):
    values, mixed, _, _ = mix(topology, 0.003, compression)
    np.testing.assert_allclose(mixed.mean(axis=0), values.mean(axis=0), atol=1e-13)
    assert disagreement(mixed) < 0.01 * disagreement(values)


@pytest.mark.parametrize("compression", ["bf16", "int8", "int4"])
def test_the_rounds_outlast_the_error_that_the_codec_really_makes(compression):
    """One round mixes exactly on a complete graph, so the codec alone sets the number."""
    values = torch.linspace(1, 1.01, 256, dtype=torch.float64) if compression == "bf16" else SPREAD
    (copies, _), _ = on_each_node(lambda node: node.broadcast(values, compression=compression), PAIR)
    error = float((copies[0] - values).abs().max() / values.max())
    assert mix(PAIR, 0.9 * error, compression)[2] == 3
    assert mix(PAIR, 1.1 * error, compression)[2] == 2


def test_silence_keeps_the_mean():
    values, mixed, _, skipped = mix(Topology.ring(8), 0.001, threshold=1.0)
    assert skipped > 0
    np.testing.assert_allclose(mixed.mean(axis=0), values.mean(axis=0), atol=1e-13)
