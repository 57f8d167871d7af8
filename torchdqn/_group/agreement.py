"""How the members agree on what has happened to their links, while more links may fail.

Facts flood the graph in rounds. A node decides once it has learned nothing new for long enough, and its
decision then floods the graph too. Let r be the number of hops to the farthest node that it still reaches.

- If it knows no fact after r rounds, no node had one on entry.
- Otherwise it waits for 2 r rounds without news. Its facts have then travelled to each of those nodes, and
  the echo has come back, so each of them once held exactly these facts and had not decided.

Facts only accumulate, so two nodes that still reach each other cannot decide differently.
"""

from collections.abc import Callable, Iterable
from enum import IntEnum
from typing import NamedTuple

import networkx as nx
import numpy as np
import torch
from torch import Tensor

from .._links.errors import NetworkError
from .._topology.membership import Membership
from .endpoint import GIVEN_UP, Endpoint

_CURE = "; restart from a checkpoint, with more links if you can"


class Kind(IntEnum):
    INVALID = 0  # a node's last result must not be used
    OFFERED = 1  # an unused link is ready
    OUTRANKED = 2  # it leads to another part that went on too, and has a lower rank
    ROSTER = 3  # the witness has a newer roster, whose number stands in place of a peer
    CLOSED = 4
    UNREACHABLE = 5


class Fact(NamedTuple):
    kind: int
    witness: int = 0
    peer: int = 0


class CutOffError(NetworkError):
    """Too few members are left with this node for it to go on."""

    @property
    def cause_only(self) -> str:
        """The message without its cure, which applies only once waiting has not helped."""
        return str(self).removesuffix(_CURE)


class TooFewError(CutOffError):
    """The members are too few to train, and all raise this together. They may go on once ``needed``."""

    def __init__(self, cause: str, absent: int, iteration: int, needed: int = 0) -> None:
        super().__init__(
            f"{cause}; start the missing ranks, or restart all from a checkpoint", absent, iteration
        )
        self.needed = needed

    @property
    def cause_only(self) -> str:
        return str(self).rpartition("; ")[0]


Post = Callable[[Tensor | None, list[int]], None]
Collect = Callable[[list[int]], dict[int, Tensor | None]]  # without the peers that are lost


def decide(endpoint: Endpoint, own: Iterable[Fact], post: Post, collect: Collect) -> set[Fact]:
    """The facts, ``own`` among them if this node is heard, on which all that stay connected agree."""
    outages = endpoint.links.outages
    peers = [peer for peer in endpoint.weights if peer not in outages]
    news = {*own, *(_loss(endpoint, peer) for peer in endpoint.weights if peer not in peers)}
    known, rounds_left = set(news), _quiet_rounds(endpoint, news)
    decisions: dict[int, set[Fact]] = {}
    while rounds_left:
        post(_encode(news, final=False) if news else None, peers)
        heard = {peer: _decode(endpoint, peer, payload) for peer, payload in collect(peers).items()}
        if decisions := {peer: facts for peer, (facts, final) in heard.items() if final}:
            known, peers = next(iter(decisions.values())), list(heard)
            break
        news = set().union(*(facts for facts, _ in heard.values())) - known
        for fact in news:
            if fact.kind >= Kind.CLOSED and fact.peer == endpoint.rank:
                endpoint.links.drop(fact.witness, GIVEN_UP)
                heard.pop(fact.witness, None)
        news |= {_loss(endpoint, peer) for peer in peers if peer not in heard}
        peers = list(heard)
        known |= news
        rounds_left = _quiet_rounds(endpoint, known) if news else rounds_left - 1
    # Tell the neighbours, and read each up to its own last message, so that nothing is left over.
    post(_encode(known, final=True), peers)
    waiting = sorted(set(peers).difference(decisions))
    while waiting:
        last = collect(waiting)
        waiting = [peer for peer, payload in last.items() if not _decode(endpoint, peer, payload)[1]]
    return known


def survivors(endpoint: Endpoint, facts: set[Fact]) -> Membership:
    """The next membership, without the lost links. Raises if another part of the graph might go on too."""
    before, world = endpoint.membership, endpoint.world
    if rivals := sorted(fact.peer for fact in facts if fact.kind == Kind.OUTRANKED):
        endpoint.last_members = ()
        raise CutOffError(
            f"the graph fell apart, and {world.name(rivals[0])} went on too, because each side saw its "
            "connections close as in a crash (does a firewall reset them?): the side of "
            f"{world.names(before.members)} gives way",
            rivals[0],
            endpoint.iteration,
        )
    graph = _without_losses(before, facts)
    members = nx.node_connected_component(graph, endpoint.rank)
    missing = sorted(set(before.members) - members)
    # No survivor ever had a link to these, so nobody has seen them fail.
    hidden = {rank for rank in missing if members.isdisjoint(before.roster.weights(rank))}
    # Whoever ends a link on a timeout calls it unreachable, so only one side can find all of them closed.
    all_closed = not any(
        fact.kind == Kind.UNREACHABLE and fact.witness in members and fact.peer not in members
        for fact in facts
    )
    # After an admission some of the earlier members may not have heard of it, and count without it.
    leads = [
        2 * len(members.intersection(c)) - len(c) for c in (before.members, endpoint.earlier_members) if c
    ]
    if hidden or min(leads) < 0 or (min(leads) == 0 and not all_closed):
        raise CutOffError(
            f"the graph fell apart at iteration {endpoint.iteration}: {world.names(missing)} cannot be "
            f"reached from {world.names(members)}{_CURE}",
            min(missing, key=lambda rank: rank in hidden),
            endpoint.iteration,
        )
    edges = [edge for edge in before.edges if edge[0] in members and graph.has_edge(*edge)]
    return before.roster.restricted(filter(members.__contains__, before.seniority), edges, before.epoch + 1)


def _quiet_rounds(endpoint: Endpoint, known: set[Fact]) -> int:
    if all(fact.kind < Kind.CLOSED for fact in known):
        return (2 if known else 1) * endpoint.membership.reach(endpoint.rank)
    graph = _without_losses(endpoint.membership, known)
    return 2 * max(nx.single_source_shortest_path_length(graph, endpoint.rank).values())


def _without_losses(membership: Membership, facts: set[Fact]) -> "nx.Graph[int]":
    graph = membership.graph.copy()
    graph.remove_edges_from((fact.witness, fact.peer) for fact in facts if fact.kind >= Kind.CLOSED)
    return graph


def _loss(endpoint: Endpoint, peer: int) -> Fact:
    return Fact(Kind.CLOSED if endpoint.links.outages[peer].closed else Kind.UNREACHABLE, endpoint.rank, peer)


def _encode(facts: set[Fact], final: bool) -> Tensor:
    numbers = [final, *(number for fact in sorted(facts) for number in fact)]
    return torch.from_numpy(np.array(numbers, dtype="<u2").view(np.uint8))


def _decode(endpoint: Endpoint, peer: int, payload: Tensor | None) -> tuple[set[Fact], bool]:
    if payload is None:
        return set(), False
    final, *numbers = payload.numpy().view("<u2").tolist() if payload.numel() % 6 == 2 else [-1]
    facts, size = set(map(Fact, numbers[::3], numbers[1::3], numbers[2::3])), len(endpoint.roster.matrix)
    if final not in (0, 1) or any(
        kind > Kind.UNREACHABLE or a >= size or (b >= size and kind != Kind.ROSTER) for kind, a, b in facts
    ):
        endpoint.fail(peer, "is out of step (make the same calls on every rank)")
    return facts, bool(final)
