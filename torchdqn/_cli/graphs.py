"""From ``--topology``, ``--nodes`` and the launcher to a graph."""

import math
import re
from argparse import Namespace
from pathlib import Path

from .._links.world import World
from .._topology.topology import Topology
from .rank_files import count_files


class _NotGiven(str):
    """A default that can be told from the same word on the command line."""


DEFAULT_TOPOLOGY = _NotGiven("expander")
DEFAULT_NODES = 10
_BY_SIZE = ("expander", "ring", "path", "star", "complete", "exponential")
FORMS = ", ".join([*_BY_SIZE, "grid[:ROWSxCOLUMNS]", "torus[:ROWSxCOLUMNS]", "random[:DENSITY]"])


def choose_topology(arguments: Namespace, world: World) -> Topology:
    launched = world.size if world.launched else None
    if launched is not None and arguments.nodes not in (None, launched):
        raise ValueError(f"--nodes is {arguments.nodes} but the world size is {launched}: leave out --nodes")
    if world.site is not None and arguments.topology is DEFAULT_TOPOLOGY:
        return world.fitted(Topology.from_graph(world.site.topology.graph, weights=arguments.mixing))
    nodes = launched or arguments.nodes or count_files(arguments.data)
    topology = _build(arguments, nodes)
    if nodes not in (None, topology.size):
        source = "the world size" if launched else "--nodes" if arguments.nodes else "the number of files"
        raise ValueError(
            f"the topology {arguments.topology} has {topology.size} nodes but {source} is {nodes}: "
            "make them equal"
        )
    return world.fitted(topology) if launched else topology


def _build(arguments: Namespace, nodes: int | None) -> Topology:
    text, weights, size = arguments.topology, arguments.mixing, nodes or DEFAULT_NODES
    topology: Topology
    if Path(text).is_file():
        return Topology.from_file(text, weights=weights)
    if text.lower() in _BY_SIZE:
        topology = getattr(Topology, text.lower())(size, weights=weights)
    elif match := re.fullmatch(r"(grid|torus)(?::(\d+)x(\d+))?", text.lower()):
        shape = (int(match[2]), int(match[3])) if match[2] else _squarest(size)
        topology = getattr(Topology, match[1])(*shape, weights=weights)
    elif match := re.fullmatch(r"random(?::(\d*\.?\d+))?", text.lower()):
        density = float(match[1]) if match[1] else min(1, max(0.5, 2 / size))
        topology = Topology.random(size, density, arguments.seed, weights=weights)
    else:
        raise ValueError(f"there is no topology or file {text!r}: give an edge list, or one of {FORMS}")
    return topology


def _squarest(size: int) -> tuple[int, int]:
    # A size far above any limit is refused by Topology, and must not be factored first.
    rows = max(rows for rows in range(1, min(math.isqrt(size), 1000) + 1) if size % rows == 0)
    return rows, size // rows
