"""How a rank enters a running network, and how a link that was lost is put to use again.

Both ends of an unused link keep dialling. A member reports a link that is ready in the next agreement, and
all members add it at the start of the next step. A newcomer comes in over one link, whose other end sends
it a welcome with the membership and the state. Its other links follow as links between members.
"""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._links.links import Channel, Outage
from .._topology.edgelist import MAX_NODES
from .._topology.membership import Membership
from .endpoint import Endpoint
from .packing import pack, unpack

_log = logging.getLogger("torchdqn")


class Welcome(NamedTuple):
    sponsor: int
    membership: Membership
    generation: int
    run: int
    setup: Any  # what the ranks settled before training
    snapshot: Any = None
    founded: bool = False  # the members have only just founded the run, and no snapshot has been sent
    afresh: bool = False  # and none of them has trained


class _Interrupted(Exception):
    """The link ended in the middle of a welcome."""


def extend(endpoint: Endpoint, setup: Any, snapshot: Callable[[], Any]) -> bool:
    """Add the offered links, and at most one rank. If True, the members must confirm it by an agreement."""
    before, offers = endpoint.membership, endpoint.offers
    endpoint.offers = frozenset()
    # A link between members needs the word of both ends.
    edges = sorted((a, b) for a, b in offers if a < b and (b, a) in offers)
    members = list(before.seniority)
    newcomer, sponsor = min(((b, a) for a, b in offers if b not in members), default=(None, None))
    if newcomer is not None and sponsor is not None:
        members.append(newcomer)
        edges.append((min(newcomer, sponsor), max(newcomer, sponsor)))
    if not edges:
        return False
    after = before.roster.restricted(members, [*before.edges, *edges], before.epoch + 1)
    if newcomer is not None and sponsor == endpoint.rank:
        run = endpoint.links.ticket.run
        for payload in pack((_as_data(after), endpoint.generation, run, setup, snapshot())):
            endpoint.send(newcomer, Channel.WELCOME, payload)
    name, iteration, world = endpoint.name, endpoint.iteration, endpoint.world
    if newcomer is None:
        _log.info("%s at iteration %d: the links %s are back", name, iteration, world.link_names(edges))
    else:
        _log.warning("%s at iteration %d: %s rejoins", name, iteration, world.name(newcomer))
    endpoint.change(after)
    endpoint.earlier_members = before.members
    return True


def read_welcome(endpoint: Endpoint, sponsor: int) -> Welcome | None:
    """None if the link ends before all of it has come."""
    links = endpoint.links
    messages = links.inbox[sponsor, Channel.WELCOME]

    def receive() -> Tensor:
        links.wait(sponsor, lambda: bool(messages))
        if not messages or (payload := messages.popleft().payload) is None:
            raise _Interrupted
        return payload

    try:
        membership, generation, run, setup, snapshot = unpack(receive)
        return Welcome(sponsor, _from_data(*membership), generation, run, setup, snapshot)
    except (ValueError, TypeError, IndexError):
        links.drop(sponsor, Outage("sent a damaged welcome", closed=False))
    except _Interrupted:
        pass
    return None


def _as_data(membership: Membership) -> tuple[Any, ...]:
    roster = membership.roster
    weights = [(int(a), int(b), float(roster.matrix[a, b])) for a, b in np.argwhere(roster.matrix)]
    own = membership.seniority, membership.edges, membership.epoch
    return len(roster.matrix), weights, roster.members, roster.epoch, own


def _from_data(size: int, weights: list[Any], ranks: list[int], number: int, own: Any) -> Membership:
    if size > MAX_NODES:
        raise ValueError
    matrix = np.zeros((size, size))
    for a, b, weight in weights:
        matrix[a, b] = weight
    return Membership(matrix, ranks, number).restricted(*own)
