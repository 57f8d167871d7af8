"""The network as a method sees it, against dense matrices."""

from contextlib import suppress

import networkx as nx
import numpy as np
import pytest
import torch
from nodes import on_each_node
from toys import Bowls

from torchdqn import DecentralizedOptimizer, Topology, simulate

GRAPH = Topology.from_graph(nx.Graph([(0, 1), (1, 2), (2, 3), (1, 3)]))
W = GRAPH.matrix
VALUES = np.random.default_rng(0).normal(size=(4, 300))


def each(work):
    return on_each_node(lambda node: work(node, torch.tensor(VALUES[node.rank])), GRAPH)[0]


def test_a_node_knows_its_place_in_the_graph():
    results = each(lambda node, _: (node.members, dict(node.neighbours), node.spectrum))
    for rank, (members, neighbours, spectrum) in enumerate(results):
        assert members == (0, 1, 2, 3)
        assert neighbours == {peer: W[rank, peer] for peer in GRAPH.neighbours(rank)}
        assert spectrum == pytest.approx(np.linalg.eigvalsh(W)[[0, -2]], abs=1e-11)


def test_mix_and_pull_are_products_with_the_matrices():
    def work(node, value):
        copies = node.broadcast(value)
        return torch.stack([node.mix(value, 3), node.pull(copies), node.pull(copies, 0.1)]).numpy()

    laplacian = nx.laplacian_matrix(GRAPH.graph, range(4)).toarray()
    matrices = np.array([W @ W @ W, W - np.eye(4), -0.1 * laplacian])
    np.testing.assert_allclose(np.stack(each(work), axis=1), matrices @ VALUES, atol=1e-14)


def test_a_silent_node_leaves_its_old_copy_with_its_neighbours():
    def work(node, value):
        def trigger(change):
            assert torch.equal(change, value)
            return node.rank != 1

        first = node.broadcast(value, trigger=lambda change: False)  # the first always sends
        return first, node.broadcast(2 * value, first, trigger)

    for rank, (first, second) in enumerate(each(work)):
        assert set(first) == set(second) == {rank, *GRAPH.neighbours(rank)}
        for peer in first:
            np.testing.assert_array_equal(first[peer], VALUES[peer])
            np.testing.assert_array_equal(second[peer], VALUES[peer] * (1 if peer == 1 else 2))


@pytest.mark.parametrize(("compression", "error"), [("bf16", 2**-8), ("int8", 1 / 254), ("int4", 1 / 14)])
def test_a_second_compressed_round_makes_up_for_the_first(compression, error):
    def work(node, value):
        return node.broadcast(value, node.broadcast(value, compression=compression), None, compression)

    results = each(work)
    for copies in results:
        for peer, copy in copies.items():
            assert torch.equal(copy, results[peer][peer])
            assert 0 < abs(copy.numpy() - VALUES[peer]).max() <= error**2 * abs(VALUES[peer]).max()


@pytest.mark.parametrize("op", ["mean", "sum", "max", "min"])
def test_all_reduce_gives_all_nodes_the_same_bits(op):
    results = each(lambda node, value: (node.all_reduce(value, op), node.all_reduce(float(value[0]), op)))
    np.testing.assert_allclose(results[0][0], getattr(VALUES, op)(axis=0), atol=1e-15)
    for vector, number in results:
        assert torch.equal(vector, results[0][0]) and isinstance(number, float) and number == vector[0]


def forget_the_copies_on_rank_0(node, value):
    copies = node.broadcast(value)
    node.broadcast(value, copies if node.rank else None, lambda change: False)


@pytest.mark.parametrize(
    ("work", "kind", "message"),
    [
        (forget_the_copies_on_rank_0, ValueError, "rank 0 has no copy"),
        (lambda node, value: node.broadcast(value, compression="int3"), ValueError, "compression must be"),
        (lambda node, value: node.all_reduce(value, "median"), ValueError, "op must be"),
        (lambda node, value: node.broadcast(value / 0), FloatingPointError, "inf or NaN"),
    ],
)
def test_a_mistake_is_named(work, kind, message):
    with pytest.raises(kind, match=message):
        each(work)


def test_a_method_that_reads_each_neighbours_copy_outlives_a_loss():
    class Tracking:
        def start(self, node, point):
            return point.gradient

        def step(self, node, point, tracker):
            new = node.evaluate(self.mixed(node, point.x - node.lr * tracker))
            return new, self.mixed(node, tracker + new.gradient - point.gradient)

        def mixed(self, node, vector):
            copies = node.broadcast(vector)
            return vector + sum(w * (copies[peer] - vector) for peer, w in node.neighbours.items())

    def train(rank):
        x = bowls.parameter()
        optimizer = DecentralizedOptimizer([x], None, 0.3, method=Tracking(), on_failure="continue")
        with suppress(MemoryError), optimizer:
            for step in range(60):
                if (rank, step) == (2, 3):
                    raise MemoryError
                optimizer.step(bowls.closure(rank, x))
        return x.detach().numpy()

    bowls = Bowls(3)
    np.testing.assert_allclose(simulate(train, Topology.ring(3))[0], bowls.optimum([0, 1]), atol=1e-7)
