"""The default graph between sites, in which every link has an end that can be dialled."""

from collections.abc import Sequence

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
