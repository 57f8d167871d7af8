import networkx as nx
import numpy as np
import pytest

from torchdqn import Topology

GRAPHS = {
    "ring": (lambda **k: Topology.ring(6, **k), 6, 6),
    "ring of 1": (lambda **k: Topology.ring(1, **k), 1, 0),
    "ring of 2": (lambda **k: Topology.ring(2, **k), 2, 1),
    "path": (lambda **k: Topology.path(5, **k), 5, 4),
    "star": (lambda **k: Topology.star(5, **k), 5, 4),
    "complete": (lambda **k: Topology.complete(5, **k), 5, 10),
    "grid": (lambda **k: Topology.grid(2, 3, **k), 6, 7),
    "torus": (lambda **k: Topology.torus(3, 4, **k), 12, 24),
    "exponential": (lambda **k: Topology.exponential(8, **k), 8, 20),
    "expander": (lambda **k: Topology.expander(16, **k), 16, 32),
    "random": (lambda **k: Topology.random(10, 5 / 9, seed=3, **k), 10, 25),
    "sparsest random": (lambda **k: Topology.random(40, 0.05, **k), 40, 39),
    "networkx": (lambda **k: Topology.from_graph(nx.petersen_graph(), **k), 10, 15),
}


@pytest.mark.parametrize("weights", ["metropolis", "laplacian"])
@pytest.mark.parametrize("name", GRAPHS)
def test_every_graph_has_an_admissible_matrix(name, weights):
    make, nodes, edges = GRAPHS[name]
    topology = make(weights=weights)
    W = topology.matrix
    assert (topology.size, len(topology.edges)) == (nodes, edges)
    np.testing.assert_array_equal(W, W.T)
    np.testing.assert_allclose(W.sum(1), 1, atol=1e-14)
    np.testing.assert_array_equal(W > 0, nx.to_numpy_array(topology.graph) + np.eye(nodes) > 0)
    assert topology.sigma == pytest.approx(np.linalg.norm(W - 1 / nodes, 2), abs=1e-11)
    assert topology.sigma < 1
    assert Topology(W) == topology == make(weights=weights)


def test_weights_by_hand():
    graph = nx.Graph([("a", "b"), ("b", "c"), ("c", "d"), ("c", "e")])
    np.testing.assert_allclose(Topology.from_graph(graph).matrix[1], [1 / 3, 5 / 12, 1 / 4, 0, 0])
    laplacian = Topology.from_graph(graph, weights="laplacian")
    np.testing.assert_allclose(laplacian.matrix, np.eye(5) - nx.laplacian_matrix(graph).toarray() / 4)
    assert laplacian.neighbours(2) == (1, 3, 4)


def test_ranks_are_the_node_numbers_whatever_the_order_of_the_edges():
    assert Topology.from_graph(nx.Graph([(2, 0), (0, 1)])) == Topology.star(3)


@pytest.mark.parametrize("nodes", [*range(1, 20), 64, 256])
def test_the_default_graph_is_sparse_and_mixes_well(nodes):
    topology = Topology.expander(nodes)
    assert len(topology.neighbours(0)) <= max(4, np.log2(nodes) + 2)
    assert topology.sigma < 0.85


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Topology.from_graph(nx.Graph([(0, 1), (1, 2), (3, 4)])), "not connected: nodes 3, 4"),
        (lambda: Topology.from_graph(nx.DiGraph([(0, 1), (1, 0), (1, 2)])), "directed.*1 -> 2"),
        (lambda: Topology(np.eye(3)), "not connected"),
        (lambda: Topology([[0.5, 0.5, 0], [0.25, 0.5, 0.25], [0, 0.25, 0.75]]), "symmetric.*nodes 0, 1:"),
        (lambda: Topology([[0.5, 0.5], [0.5, 0.6]]), "sum to 1 at nodes 1:"),
        (lambda: Topology([[0, 1], [1, 0]]), "diagonal at nodes 0, 1"),
        (lambda: Topology([[1.5, -0.5], [-0.5, 1.5]]), "negative"),
        (lambda: Topology([[np.nan]]), "not finite"),
        (lambda: Topology([[0.5, 0.5]]), "square"),
        (lambda: Topology.ring(0), "from 1 to 4096"),
        (lambda: Topology.complete(10**9), "from 1 to 4096"),
        (lambda: Topology.ring(3, weights="best"), "metropolis"),
        (lambda: Topology.random(10, 0.1), "from 0.2 to 1"),
        (lambda: Topology.ring(3).neighbours(3), "no rank 3"),
    ],
)
def test_bad_graphs_are_refused_with_the_nodes_at_fault(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def test_the_benchmark_graph(data_dir):
    topology = Topology.from_file(data_dir / "benchmark.edgelist")
    assert (topology.size, len(topology.edges), round(topology.sigma, 2)) == (10, 25, 0.61)
