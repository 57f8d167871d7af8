"""How a rank enters a running network, and how a link that was lost is put to use again.

Both ends of an unused link keep dialling. A member reports a link that is ready in the next agreement, and
all members add it at the start of the next step. A newcomer comes in over one link, whose other end sends
it a welcome with the membership and the state. Its other links follow as links between members.
"""

import contextlib
import logging
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._links.errors import NetworkError
from .._links.links import Channel, Outage
from .._topology.edgelist import MAX_NODES
from .._topology.membership import Membership
from .election import Election
from .endpoint import Endpoint
from .handshake import Handshake
from .packing import pack, unpack
from .startup import POLL_SECONDS, WaitLog

_log = logging.getLogger("torchdqn")


class Welcome(NamedTuple):
    sponsor: int
    membership: Membership
    generation: int
    run: int
    state: Any


class _Interrupted(Exception):
    """The link ended in the middle of a welcome."""


def extend(endpoint: Endpoint, state: Callable[[], Any]) -> bool:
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
        for payload in pack((_as_data(after), endpoint.generation, endpoint.links.ticket.run, state())):
            endpoint.send(newcomer, Channel.WELCOME, payload)
    name, iteration, world = endpoint.name, endpoint.iteration, endpoint.world
    if newcomer is None:
        _log.info("%s at iteration %d: the links %s are back", name, iteration, world.link_names(edges))
    else:
        _log.warning("%s at iteration %d: %s rejoins", name, iteration, world.name(newcomer))
    endpoint.change(after)
    endpoint.earlier_members = before.members
    return True


def await_welcome(endpoint: Endpoint, handshake: Handshake, seconds: float, steps: int) -> Welcome | None:
    """Dial all neighbours until a member admits this rank. None if none does within ``seconds``.

    If no member is left, the rank whose state has the most ``steps`` welcomes itself.
    """
    election, log = Election(endpoint, steps), WaitLog(endpoint)
    links, deadline = endpoint.links, time.monotonic() + seconds
    welcomes = {peer: links.inbox[peer, Channel.WELCOME] for peer in endpoint.peers}
    while time.monotonic() < deadline:
        handshake.exchange(endpoint.peers)
        handshake.require_alike()
        for peer, hello in handshake.heard.items():
            if hello.refusal is not None:
                raise NetworkError(f"{endpoint.name} cannot rejoin: {hello.refusal}", peer, 0)
        election.exchange(set(handshake.greeted))
        if election.has_chosen_this_rank():
            alone = endpoint.roster.restricted([endpoint.rank], [], endpoint.membership.epoch + 1)
            return Welcome(endpoint.rank, alone, endpoint.generation, links.ticket.run, None)
        handshake.keep_dialling(endpoint.peers)
        election.forget_all_but(set(handshake.greeted))
        log.update([peer for peer in endpoint.peers if peer not in handshake.heard])
        for peer, messages in welcomes.items():
            if messages:
                with contextlib.suppress(_Interrupted):
                    return _read_welcome(endpoint, peer)
        if not links.wait_until(
            lambda: (
                handshake.has_work() or election.has_news() or any(welcomes.values()) or bool(links.outages)
            ),
            POLL_SECONDS,
        ):
            break
    return None


def _read_welcome(endpoint: Endpoint, sponsor: int) -> Welcome:
    links = endpoint.links
    messages = links.inbox[sponsor, Channel.WELCOME]

    def receive() -> Tensor:
        links.wait(sponsor, lambda: bool(messages))
        if not messages or (payload := messages.popleft().payload) is None:
            raise _Interrupted
        return payload

    try:
        membership, generation, run, state = unpack(receive)
        return Welcome(sponsor, _from_data(*membership), generation, run, state)
    except (ValueError, TypeError, IndexError):
        links.drop(sponsor, Outage("sent a damaged welcome", closed=False))
        raise _Interrupted from None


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
