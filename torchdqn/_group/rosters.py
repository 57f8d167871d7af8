"""Taking up a newer roster, which reaches the ranks at different times.

Members report its number in their agreements, and switch in the first one where all report the same. The
ranks and links that it adds then count as lost, and come in as those do. A rank that waits switches at once.
"""

import logging

import networkx as nx

from .._links.errors import NetworkError
from .._topology.membership import Membership
from .agreement import CutOffError, Fact, Kind
from .endpoint import Endpoint

_log = logging.getLogger("torchdqn")


def newer_roster(endpoint: Endpoint) -> Membership | None:
    roster = endpoint.world.roster()
    return roster if roster is not None and roster.epoch > endpoint.roster.epoch else None


def report(rank: int, roster: Membership) -> Fact:
    return Fact(Kind.ROSTER, rank, roster.epoch % (1 << 16))


def require_member(endpoint: Endpoint) -> None:
    if endpoint.world.removed:
        text = f"{endpoint.name} was removed from the network: ask its administrator to add it again"
        raise NetworkError(text, endpoint.rank, endpoint.iteration)


def switch(endpoint: Endpoint, roster: Membership) -> None:
    """All members call this together. If the links that stay do not join them, all found the run anew."""
    require_member(endpoint)
    before, world = endpoint.membership, endpoint.world
    members = [rank for rank in before.seniority if rank in roster.members]
    edges = [edge for edge in before.edges if roster.graph.has_edge(*edge)]
    after = roster.restricted(members, edges, before.epoch + 1)
    if not nx.is_connected(after.graph):
        text = f"roster {roster.epoch} replaces links that the members need"
        raise CutOffError(text, endpoint.rank, endpoint.iteration)
    _log.warning(
        "%s at iteration %d: roster %d takes effect, with %s",
        *(endpoint.name, endpoint.iteration, roster.epoch, world.names(roster.members)),
    )
    endpoint.change(after)
