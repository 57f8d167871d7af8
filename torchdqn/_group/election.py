"""How ranks that all wait, with no member to admit them, find out that they are enough to found a run.

They pass around a table with an entry for each, which lists its links to others that wait. The lowest rank of
a connected group proposes the founding, and that floods the group. A table may be out of date, so a founding
counts only once an agreement has shown that all of its members have taken it up.

No other part may be training meanwhile. That is certain in three cases:

- All ranks are in the group.
- With ``min_ranks``, more than half are, because fewer than half never train.
- All members of one membership are, and none of them has been in a later one.
"""

import secrets
import time
from typing import Any, NamedTuple

import networkx as nx

from .._links.links import Channel
from .._links.payloads import decode_json, encode_json
from .endpoint import GIVEN_UP, Endpoint


class Standing(NamedTuple):
    """What a waiting rank brings."""

    steps: int = -1  # of the state that it could go on from
    trained: bool = False  # that state is in its memory; else at most in a checkpoint
    needed: int = 0  # the fewest members with which its method can go on


class Entry(NamedTuple):
    """Of two entries for one rank, the greater is the later."""

    since: int  # when the rank began to wait, by its own clock
    revision: int
    links: list[int]
    steps: int
    trained: bool
    needed: int
    run: int
    epoch: int
    last: list[int]  # that epoch's members, if no part can have gone on without them
    roster: int


class Founding(NamedTuple):
    members: list[list[int]]  # each rank with its ``since``; first the one whose state all take
    edges: list[list[int]]
    epoch: int
    run: int
    keeper: int | None  # a rank that has trained; None if all start afresh


class Election:
    def __init__(self, endpoint: Endpoint, standing: Standing) -> None:
        self.verdicts: dict[int, Founding | None] = {}  # how each peer's wait has ended
        self._endpoint = endpoint
        run, epoch = endpoint.links.ticket.run, endpoint.membership.epoch
        last = [rank for rank in endpoint.last_members if rank in endpoint.roster.members]
        last = last if len(last) >= endpoint.floor else []
        own = Entry(time.time_ns(), 0, [], *standing, run, epoch, last, endpoint.roster.epoch)
        self._table = {endpoint.rank: own}
        self._waiting: set[int] = set()  # peers that have sent a table on the present link
        self._informed: set[int] = set()  # peers that have the present table
        self._group = self._connected()

    @property
    def absent(self) -> set[int]:
        return set(self._endpoint.roster.members).difference(self._group)

    @property
    def needed(self) -> int:
        """The size of group that is sure to be enough."""
        return max(self._endpoint.quorum, *(self._table[rank].needed for rank in self._group))

    def has_news(self) -> bool:
        return any(self._endpoint.links.inbox[peer, Channel.ELECTION] for peer in self._endpoint.peers)

    def exchange(self, greeted: set[int]) -> None:
        """Take in the neighbours' tables, and pass on what is new. Never blocks."""
        before, rank = dict(self._table), self._endpoint.rank
        for peer in self._endpoint.peers:
            self.read(peer)
        own, links = self._table[rank], sorted(self._waiting & greeted)
        if links != own.links:
            self._table[rank] = own._replace(revision=own.revision + 1, links=links)
        if self._table != before:
            self._informed, self._group = set(), self._connected()
        for peer in sorted(greeted - self._informed):
            self._endpoint.send(peer, Channel.ELECTION, encode_json({"table": list(self._table.items())}))
        self._informed = greeted

    def read(self, peer: int) -> None:
        messages = self._endpoint.links.inbox[peer, Channel.ELECTION]
        match decode_json(messages.popleft().payload) if messages else None:
            case {"table": list(rows)}:
                self._waiting.add(peer)
                self._merge(rows)
            case {"verdict": verdict}:
                self._waiting.discard(peer)
                self.verdicts[peer] = _founding(verdict)

    def forget_all_but(self, greeted: set[int]) -> None:
        """The others' links are being replaced."""
        self._informed &= greeted
        self._waiting &= greeted
        self.verdicts = {peer: verdict for peer, verdict in self.verdicts.items() if peer in greeted}

    def expects_verdict(self, peer: int) -> bool:
        return peer in self._waiting and peer not in self._endpoint.links.outages

    def may_propose(self) -> bool:
        endpoint, size = self._endpoint, len(self._group)
        if endpoint.rank != min(self._group):
            return False
        least = max(endpoint.floor, *(self._table[rank].needed for rank in self._group))
        return size >= self.needed or (size >= least and self._holds_last_members())

    def is_complete(self) -> bool:
        """Whether waiting longer could bring no better state, and no further link."""
        linked = self._endpoint.roster.graph.subgraph(self._group).size() == self._group.size()
        return linked and (not self.absent or self._holds_last_members())

    def propose(self) -> Founding:
        table = {rank: self._table[rank] for rank in sorted(self._group)}
        keeper = next((rank for rank, entry in table.items() if entry.trained), None)
        ranks = list(table)
        if keeper is not None:
            ranks.sort(key=lambda rank: (table[rank].steps, table[rank].trained), reverse=True)
        # A method restarts unless the epoch is 0, since a loaded state has shares of the absent in it.
        is_plain_start = keeper is None and not self.absent and self.is_complete()
        return Founding(
            [[rank, table[rank].since] for rank in ranks],
            sorted(sorted(edge) for edge in self._group.edges),
            0 if is_plain_start else 1 + max(entry.epoch for entry in table.values()),
            max(entry.run for entry in table.values()) or 1 + secrets.randbits(62),
            keeper,
        )

    def invitation(self) -> Founding | None:
        """A neighbour's founding that includes this rank in its present wait."""
        endpoint = self._endpoint
        for peer, founding in self.verdicts.items():
            if founding is not None and sorted((endpoint.rank, peer)) in founding.edges:
                if [endpoint.rank, self._table[endpoint.rank].since] in founding.members:
                    return founding
                endpoint.links.drop(peer, GIVEN_UP)  # or it would wait for this rank
        return None

    def end(self, verdict: Founding | None, greeted: set[int]) -> None:
        """Tell the neighbours that this rank waits no more."""
        for peer in sorted(greeted):
            self._endpoint.send(peer, Channel.ELECTION, encode_json({"verdict": verdict}))

    def _holds_last_members(self) -> bool:
        marks = {rank: (self._table[rank].epoch, self._table[rank].last) for rank in self._group}
        return any(
            last and all(marks.get(rank) == (epoch, last) for rank in last) for epoch, last in marks.values()
        )

    def _connected(self) -> "nx.Graph[int]":
        """This rank's group. A link needs the word of both ends, so a rank that is gone drops out."""
        table, rank = self._table, self._endpoint.rank
        graph: nx.Graph[int] = nx.empty_graph([rank])
        graph.add_edges_from(
            (a, b) for a, entry in table.items() for b in entry.links if b in table and a in table[b].links
        )
        return graph.subgraph(nx.node_connected_component(graph, rank))

    def _merge(self, rows: list[Any]) -> None:
        rank, roster = self._endpoint.rank, self._endpoint.roster
        for row in rows:
            match row:
                case [
                    int(other),
                    [int(), int(), list(), int(), bool(), int(), int(), int(), list(), int()] as f,
                ]:
                    entry = Entry._make(f)
                    if other != rank and other in roster.members and entry.roster == roster.epoch:
                        self._table[other] = max(entry, self._table.get(other, entry))


def _founding(fields: object) -> Founding | None:
    match fields:
        case [list(members), list(edges), int(epoch), int(run), int() | None as keeper]:
            return Founding(members, edges, epoch, run, keeper)
    return None
