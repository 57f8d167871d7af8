"""What a node needs to know of the graph while it runs, also after nodes have left or come back."""

import zlib
from collections.abc import Iterable
from functools import cached_property

import networkx as nx
import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float64]
Edge = tuple[int, int]

_ROOT_SEARCHES = 8


class Membership:
    """The ranks that take part in one epoch, with their graph, mixing matrix and tree.

    A rank is a member's identity. It never changes or passes to another, so the ranks may have gaps.

    Attributes:
        seniority: The members in the order in which they came in, the longest-serving first.
        epoch: The number of changes so far.
        roster: The members and links that there would be if none were lost. Its own epoch is its number.
    """

    def __init__(
        self, matrix: Matrix, members: Iterable[int], epoch: int = 0, roster: "Membership | None" = None
    ) -> None:
        self.matrix = matrix
        self.seniority = tuple(members)
        self.members = tuple(sorted(self.seniority))
        self.epoch = epoch
        self.roster: Membership = roster or self
        self._reaches: dict[int, int] = {}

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
        """A shallow spanning tree: the shortest paths from a central node."""
        return nx.bfs_tree(self.graph, self._centre())

    @cached_property
    def summary(self) -> str:
        """A line that differs between different graphs. Checkpoints hold it, so its form is fixed."""
        checksum = zlib.crc32(np.rint(self.matrix * 1e9).astype("<i8").tobytes())
        return f"{len(self.members)} nodes, {len(self.edges)} edges, weights {checksum:08x}"

    def reach(self, rank: int) -> int:
        """The number of hops from ``rank`` to the farthest member."""
        if rank not in self._reaches:
            self._reaches[rank] = max(nx.single_source_shortest_path_length(self.graph, rank).values())
        return self._reaches[rank]

    def restricted(self, members: Iterable[int], edges: Iterable[Edge], epoch: int) -> "Membership":
        """Only these members and links. Each end of a link that is left out takes its weight."""
        matrix = self.matrix.copy()
        for a, b in sorted(set(self.edges).difference(edges)):
            matrix[a, a] += matrix[a, b]
            matrix[b, b] += matrix[a, b]
            matrix[a, b] = matrix[b, a] = 0.0
        return Membership(matrix, members, epoch, self)

    def _centre(self) -> int:
        """The middle of a long shortest path, unless a few searches find a better root, as in a grid."""
        end = self.members[0]
        for _ in range(2):
            paths = nx.single_source_shortest_path(self.graph, end)
            end = max(paths, key=lambda node: (len(paths[node]), node))
        best = candidate = paths[end][len(paths[end]) // 2]
        at_least = dict.fromkeys(self.members, 0)  # bounds on each node's reach
        for _ in range(_ROOT_SEARCHES):
            hops = nx.single_source_shortest_path_length(self.graph, candidate)
            farthest = max(hops, key=lambda node: (hops[node], node))
            for node, distance in nx.single_source_shortest_path_length(self.graph, farthest).items():
                at_least[node] = max(at_least[node], distance, hops[node])
            candidate = min(self.members, key=at_least.__getitem__)
            if at_least[candidate] >= self.reach(best):
                break
            best = min(best, candidate, key=self.reach)
        return int(best)
