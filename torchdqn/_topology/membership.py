"""What a node needs to know of the graph while it runs, also after part of it was lost."""

from collections.abc import Iterable
from functools import cached_property

import networkx as nx
import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float64]
Edge = tuple[int, int]


class Membership:
    """A mixing matrix, and the ranks that still take part."""

    def __init__(self, matrix: Matrix, members: Iterable[int]) -> None:
        self.matrix = matrix
        self.members = tuple(sorted(members))

    def weights(self, rank: int) -> dict[int, float]:
        """The weight of each neighbour, in rank order."""
        row = self.matrix[rank]
        return {int(peer): float(row[peer]) for peer in np.flatnonzero(row) if peer != rank}

    @cached_property
    def edges(self) -> tuple[Edge, ...]:
        return tuple((int(a), int(b)) for a, b in np.argwhere(np.triu(self.matrix, 1)))

    @cached_property
    def graph(self) -> "nx.Graph[int]":
        graph: nx.Graph[int] = nx.empty_graph(self.members)
        graph.add_edges_from(self.edges)
        return graph

    @cached_property
    def spectrum(self) -> tuple[float, float]:
        """The smallest and the largest eigenvalue apart from the 1 that belongs to consensus."""
        if len(self.members) == 1:
            return 0.0, 0.0
        values = np.linalg.eigvalsh(self.matrix[np.ix_(self.members, self.members)])
        # Rounded, so that machines with different LAPACKs derive the same number of rounds.
        return round(float(values[0]), 12), round(float(values[-2]), 12)

    @property
    def sigma(self) -> float:
        return max(map(abs, self.spectrum))

    @cached_property
    def tree(self) -> "nx.DiGraph[int]":
        """A shallow spanning tree, rooted at the middle of a long shortest path."""
        end = self.members[0]
        for _ in range(2):
            paths = nx.single_source_shortest_path(self.graph, end)
            end = max(paths, key=lambda node: (len(paths[node]), node))
        return nx.bfs_tree(self.graph, paths[end][len(paths[end]) // 2])

    def without(self, lost: Iterable[Edge], rank: int) -> "Membership":
        """The part that ``rank`` still reaches. Each end of a lost link takes its weight."""
        lost = list(lost)
        graph = self.graph.copy()
        graph.remove_edges_from(lost)
        members = nx.node_connected_component(graph, rank)
        matrix = self.matrix.copy()
        for a, b in {*lost, *(edge for edge in self.edges if not members.issuperset(edge))}:
            matrix[a, a] += matrix[a, b]
            matrix[b, b] += matrix[a, b]
            matrix[a, b] = matrix[b, a] = 0.0
        return Membership(matrix, members)
