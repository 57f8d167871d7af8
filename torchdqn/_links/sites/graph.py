"""The default graph between sites, in which every link has an end that can be dialled."""

import math
from collections.abc import Collection, Sequence

import networkx as nx

from ..._topology.topology import Topology

_COMPLETE_UP_TO = 4


def default_graph(has_address: Sequence[bool]) -> Topology:
    """The sites with an address form the usual default graph, and each other site dials two of them.

    Up to four sites get every possible link, so that the rest stay connected whichever of them fail.
    """
    listeners = [rank for rank, listens in enumerate(has_address) if listens]
    diallers = [rank for rank, listens in enumerate(has_address) if not listens]
    graph: nx.Graph[int] = nx.empty_graph(len(has_address))
    if len(has_address) <= _COMPLETE_UP_TO:
        graph.add_edges_from((a, b) for a in listeners for b in graph if a != b)
    else:
        graph.add_edges_from((listeners[a], listeners[b]) for a, b in Topology.expander(len(listeners)).edges)
        for turn, rank in enumerate(diallers):
            graph.add_edges_from((rank, listeners[(2 * turn + step) % len(listeners)]) for step in (0, 1))
    return Topology.from_graph(graph)


def mended(graph: "nx.Graph[int]", listeners: Collection[int]) -> "nx.Graph[int]":
    """With the further links that it needs after sites have come or gone. Those in use stay.

    It is then connected, outlives any one site but an only listener, and is at most log2(n) hops wide.
    """
    graph = graph.copy()

    def link(some: Collection[int], others: Collection[int]) -> bool:
        """Join the least busy pair that can be dialled."""
        pairs = [(a, b) for a in some for b in others if a in listeners or b in listeners]
        if pairs:
            graph.add_edge(*min(pairs, key=lambda pair: (sum(len(graph[end]) for end in pair), pair)))
        return bool(pairs)

    def join_parts(nodes: set[int]) -> None:
        while len(part := min(nx.connected_components(graph.subgraph(nodes)), key=len)) < len(nodes):
            if not link(part, nodes - part):
                return

    if len(graph) <= _COMPLETE_UP_TO:
        graph.add_edges_from((a, b) for a in listeners for b in list(graph) if a != b)
        return graph
    join_parts(set(graph))
    for rank in sorted(nx.articulation_points(graph)):
        join_parts(set(graph) - {rank})
    while True:
        hops, a, b = max((n, a, b) for a, row in nx.shortest_path_length(graph) for b, n in row.items())
        if hops <= math.ceil(math.log2(len(graph))):
            return graph
        if not link([a], [b]):
            link([a], list(graph[b]))
