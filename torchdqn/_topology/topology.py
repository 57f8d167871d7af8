"""The public description of who talks to whom."""

import functools
import math
import operator
import os
import random
from collections.abc import Iterable
from itertools import combinations
from typing import Any, Literal

import networkx as nx
import numpy as np
from numpy.typing import ArrayLike

from .edgelist import MAX_NODES, read_edgelist
from .membership import Edge, Matrix, Membership
from .mixing_matrix import admissible, listed, mixing_matrix, require_connected

Weights = Literal["metropolis", "laplacian"]


class Topology:
    """A connected, undirected graph on the ranks 0 to n - 1, with its mixing matrix.

    ``Topology(matrix)`` takes your own matrix: symmetric and nonnegative, with rows that sum to 1 and a
    positive diagonal. The class methods build the usual graphs, with Metropolis or Laplacian ``weights``.
    """

    def __init__(self, matrix: ArrayLike) -> None:
        array = np.asarray(matrix, dtype=np.float64)
        if array.ndim == 2:
            _count(len(array))
        array = admissible(array)
        self._membership = Membership(array, range(len(array)))

    @classmethod
    def from_graph(cls, graph: "nx.Graph[Any]", *, weights: Weights = "metropolis") -> "Topology":
        """Any networkx graph. Ranks follow the sorted nodes, or the graph's order if they do not sort."""
        if not isinstance(graph, nx.Graph):
            raise TypeError(f"from_graph takes a networkx graph, not {type(graph).__name__}")
        try:
            nodes = sorted(graph)
        except TypeError:
            nodes = list(graph)
        return cls._on_nodes(graph, nodes, weights)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], *, weights: Weights = "metropolis") -> "Topology":
        """An edge list: two nodes, numbered or named, on each line."""
        graph = read_edgelist(path)
        try:
            return cls._on_nodes(graph, list(graph), weights)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None

    @classmethod
    def ring(cls, n: int, *, weights: Weights = "metropolis") -> "Topology":
        """Each node joined to the next, and the last to the first."""
        return cls.from_graph(nx.cycle_graph(_count(n)), weights=weights)

    @classmethod
    def path(cls, n: int, *, weights: Weights = "metropolis") -> "Topology":
        """Each node joined to the next."""
        return cls.from_graph(nx.path_graph(_count(n)), weights=weights)

    @classmethod
    def star(cls, n: int, *, weights: Weights = "metropolis") -> "Topology":
        """Rank 0 joined to each of the other n - 1."""
        return cls.from_graph(nx.star_graph(_count(n) - 1), weights=weights)

    @classmethod
    def complete(cls, n: int, *, weights: Weights = "metropolis") -> "Topology":
        """Every node joined to every other."""
        return cls.from_graph(nx.complete_graph(_count(n)), weights=weights)

    @classmethod
    def grid(cls, rows: int, columns: int, *, weights: Weights = "metropolis") -> "Topology":
        """A rectangle, with ranks row by row."""
        _count(_count(rows) * _count(columns))
        return cls.from_graph(nx.grid_2d_graph(rows, columns), weights=weights)

    @classmethod
    def torus(cls, rows: int, columns: int, *, weights: Weights = "metropolis") -> "Topology":
        """A grid whose rows and columns wrap around."""
        _count(_count(rows) * _count(columns))
        return cls.from_graph(nx.grid_2d_graph(rows, columns, periodic=True), weights=weights)

    @classmethod
    def exponential(cls, n: int, *, weights: Weights = "metropolis") -> "Topology":
        """Each node joined to those 1, 2, 4, ... places away on a ring."""
        offsets = [2**power for power in range((_count(n) - 1).bit_length())]
        return cls.from_graph(nx.circulant_graph(n, offsets), weights=weights)

    @classmethod
    def expander(cls, n: int, *, weights: Weights = "metropolis") -> "Topology":
        """The default graph: a ring up to 5 nodes, then a ring with chords and a degree near log2(n)."""
        kinds = 1 if _count(n) <= 5 else max(2, math.ceil(math.log2(n) / 2))
        offsets = [round(n ** (kind / kinds)) for kind in range(kinds)]
        return cls.from_graph(nx.circulant_graph(n, offsets), weights=weights)

    @classmethod
    def random(cls, n: int, density: float, seed: int = 0, *, weights: Weights = "metropolis") -> "Topology":
        """A connected random graph that holds the share ``density`` of all possible edges."""
        possible = _count(n) * (n - 1) // 2
        if not 0 < density <= 1 or round(density * possible) < n - 1:
            raise ValueError(
                f"density {density} cannot give a connected graph on {n} nodes: "
                f"choose one from {min(1, 2 / n):.3g} to 1"
            )
        edges = round(density * possible)
        generator = random.Random(operator.index(seed))
        for _ in range(100):
            graph = nx.gnm_random_graph(n, edges, seed=generator)
            if nx.is_connected(graph):
                return cls.from_graph(graph, weights=weights)
        # So sparse that chance does not connect it: grow it from a tree.
        graph = nx.Graph(nx.from_prufer_sequence([generator.randrange(n) for _ in range(n - 2)]))
        absent = [edge for edge in combinations(range(n), 2) if not graph.has_edge(*edge)]
        graph.add_edges_from(generator.sample(absent, edges - (n - 1)))
        return cls.from_graph(graph, weights=weights)

    @classmethod
    def _on_nodes(cls, graph: "nx.Graph[Any]", nodes: Iterable[Any], weights: Weights) -> "Topology":
        _count(len(graph))
        if graph.is_directed():
            one_way = listed(f"{a} -> {b}" for a, b in graph.edges() if not graph.has_edge(b, a))
            raise ValueError(
                f"the graph is directed (one-way edges: {one_way or 'none'}), but neighbours must talk "
                "both ways: pass graph.to_undirected()"
            )
        require_connected(graph)
        adjacency = nx.to_numpy_array(nx.Graph(graph.edges()) if graph.edges else graph, nodelist=list(nodes))
        np.fill_diagonal(adjacency, 0)
        return cls(mixing_matrix(adjacency, weights))

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self._membership.members)

    @property
    def edges(self) -> tuple[Edge, ...]:
        """The links, as sorted pairs of ranks."""
        return self._membership.edges

    @property
    def matrix(self) -> Matrix:
        """A copy of the mixing matrix W."""
        return self._membership.matrix.copy()

    @property
    def graph(self) -> "nx.Graph[int]":
        """A copy of the graph, with ranks as nodes."""
        return self._membership.graph.copy()

    @property
    def sigma(self) -> float:
        """The second largest magnitude among W's eigenvalues: what one round leaves of a disagreement."""
        return self._membership.sigma

    def neighbours(self, rank: int) -> tuple[int, ...]:
        """The ranks that ``rank`` talks to, without itself."""
        if not 0 <= rank < self.size:
            raise ValueError(f"there is no rank {rank}: this topology has ranks 0 to {self.size - 1}")
        return tuple(self._membership.weights(rank))

    def __len__(self) -> int:
        return self.size

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Topology) and np.array_equal(
            self._membership.matrix, other._membership.matrix
        )

    def __hash__(self) -> int:
        return hash(self._membership.summary)

    def __repr__(self) -> str:
        return f"Topology({self.size} nodes, {len(self.edges)} edges, sigma={self.sigma:.3f})"


def full_membership(topology: Topology) -> Membership:
    """The membership at the start, with every node and link."""
    return topology._membership


@functools.lru_cache(maxsize=4)
def without_gaps(roster: Membership) -> Topology:
    """A roster's graph, with its members numbered from 0."""
    return Topology(roster.matrix[np.ix_(roster.members, roster.members)])


def summary(topology: Topology) -> str:
    """A line that differs between different topologies."""
    return topology._membership.summary


def _count(nodes: int) -> int:
    if not isinstance(nodes, int | np.integer) or not 1 <= nodes <= MAX_NODES:
        raise ValueError(f"a topology has a whole number of nodes from 1 to {MAX_NODES}, not {nodes!r}")
    return int(nodes)
