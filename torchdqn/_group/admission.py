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

from torch import Tensor

from .._links.errors import NetworkError
from .._links.links import Channel, Outage
from .._topology.membership import Membership
from .._topology.mixing_matrix import listed
from .census import Census
from .endpoint import GIVEN_UP, Endpoint
from .greetings import Greetings
from .packing import pack, unpack

_LOOK_SECONDS = 0.5
_log = logging.getLogger("torchdqn")


class Welcome(NamedTuple):
    sponsor: int
    membership: Membership
    generation: int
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
    after = endpoint.membership_of(members, [*before.edges, *edges], before.epoch + 1)
    if newcomer is not None and sponsor == endpoint.rank:
        for payload in pack((after.seniority, after.edges, after.epoch, endpoint.generation, state())):
            endpoint.send(newcomer, Channel.WELCOME, payload)
    if newcomer is None:
        _log.info(
            "rank %d at iteration %d: the links %s are back", endpoint.rank, endpoint.iteration, listed(edges)
        )
    else:
        _log.warning("rank %d at iteration %d: rank %d rejoins", endpoint.rank, endpoint.iteration, newcomer)
    endpoint.change(after)
    endpoint.earlier_members = before.members
    return True


def await_welcome(endpoint: Endpoint, greetings: Greetings, seconds: float, steps: int) -> Welcome | None:
    """Dial all neighbours until a member admits this rank. None if none does within ``seconds``.

    If no member is left, the rank whose state has the most ``steps`` welcomes itself.
    """
    census = Census(endpoint, steps)
    links, deadline = endpoint.links, time.monotonic() + seconds
    welcomes = {peer: links.inbox[peer, Channel.WELCOME] for peer in links.peers}
    while time.monotonic() < deadline:
        greetings.exchange(links.peers)
        greetings.require_alike()
        for peer, hello in greetings.heard.items():
            if hello.refusal is not None:
                raise NetworkError(f"rank {endpoint.rank} cannot rejoin: {hello.refusal}", peer, 0)
        greetings.keep_dialling(links.peers)
        census.exchange(set(greetings.greeted))
        if census.has_chosen_this_rank():
            alone = endpoint.membership_of([endpoint.rank], [], endpoint.membership.epoch + 1)
            return Welcome(endpoint.rank, alone, endpoint.generation, None)
        for peer, messages in welcomes.items():
            if messages:
                with contextlib.suppress(_Interrupted):
                    return _read_welcome(endpoint, peer)
        if not links.wait_until(
            lambda: (
                greetings.has_work() or census.has_news() or any(welcomes.values()) or bool(links.outages)
            ),
            _LOOK_SECONDS,
        ):
            break
    return None


def accept(endpoint: Endpoint, welcome: Welcome) -> None:
    """Become a member. An agreement must follow, as it does on the others."""
    endpoint.weights = {}  # the links that it has now are none of those that it had as a member
    endpoint.change(welcome.membership)
    endpoint.generation = welcome.generation
    endpoint.earlier_members = tuple(rank for rank in welcome.membership.members if rank != endpoint.rank)


def withdraw(endpoint: Endpoint) -> None:
    """End every link, so that nobody takes this node for a member any more."""
    for peer in endpoint.links.peers:
        endpoint.links.drop(peer, GIVEN_UP)


def _read_welcome(endpoint: Endpoint, sponsor: int) -> Welcome:
    links = endpoint.links
    messages = links.inbox[sponsor, Channel.WELCOME]

    def receive() -> Tensor:
        links.wait(sponsor, lambda: bool(messages))
        if not messages or (payload := messages.popleft().payload) is None:
            raise _Interrupted
        return payload

    try:
        members, edges, epoch, generation, state = unpack(receive)
    except (ValueError, TypeError):
        links.drop(sponsor, Outage("sent a damaged welcome", closed=False))
        raise _Interrupted from None
    return Welcome(sponsor, endpoint.membership_of(members, edges, epoch), generation, state)
