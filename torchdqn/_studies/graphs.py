"""The studies' graphs. The paper gives the size and density of its own, but not the edges."""

import networkx as nx

from .._topology.topology import Topology
from .published import DENSITY

# Each node's neighbours of higher rank.
_BENCHMARK = {
    0: [2, 3, 4, 5, 8],
    1: [2, 3, 5, 6, 8, 9],
    2: [4, 5, 7, 9],
    3: [6, 8],
    4: [5, 6, 8, 9],
    5: [6, 7],
    6: [9],
    7: [8],
}


def benchmark_graph() -> Topology:
    """The graph behind the figures in the docs: a random one with 10 nodes, 25 edges and sigma 0.61."""
    edges = [(rank, peer) for rank, peers in _BENCHMARK.items() for peer in peers]
    return Topology.from_graph(nx.Graph(edges))


def random_graph(nodes: int, seed: int) -> Topology:
    """A graph of the paper's density, or as near to that as so few nodes allow."""
    return Topology.random(nodes, max(DENSITY, 2 / nodes), seed)
