"""Chebyshev gossip against the polynomial of the dense mixing matrix."""

import numpy as np
import pytest
import torch

from torchdqn import Topology, simulate
from torchdqn._group.connection import Connection
from torchdqn._links.world import World
from torchdqn._methods.self_tuning.chebyshev import Chebyshev, Trigger


def mix(topology, shrink, compression=None, threshold=None):
    """The values before and after, the rounds, and the messages skipped."""
    values = np.random.default_rng(0).normal(size=(topology.size, 300))

    def train(rank):
        connection = Connection.connect(World.find(), topology, {}, timeout=10)
        gossip, value = Chebyshev(connection.training, compression), torch.tensor(values[rank])
        trigger = None if threshold is None else Trigger(threshold, torch.ones_like(value))
        mixed, _ = gossip.mix(value, {}, gossip.rounds(shrink), trigger)
        return mixed.numpy(), gossip.rounds(shrink), connection.traffic.messages_skipped

    mixed, rounds, skipped = zip(*simulate(train, topology), strict=True)
    return values, np.array(mixed), rounds[0], sum(skipped)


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


def test_silence_keeps_the_mean():
    values, mixed, _, skipped = mix(Topology.ring(8), 0.001, threshold=1.0)
    assert skipped > 0
    np.testing.assert_allclose(mixed.mean(axis=0), values.mean(axis=0), atol=1e-13)
