"""The first message on each link: what the sender trains, and whether the network is running already."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from .._links.errors import DisagreementError
from .._links.links import Channel, Outage
from .._links.payloads import decode_json, encode_json
from .agreement import Fact, Kind
from .endpoint import Endpoint

_DAMAGED = Outage("sent a damaged handshake", closed=False, incompatible=True)


class Hello(NamedTuple):
    description: dict[str, Any]
    running: bool
    refusal: str | None  # why no rank can rejoin
    leader: int | None  # the lowest member, if the sender trains without the receiver
    roster: int  # the number of the sender's roster
    graph: str  # and its summary


class Handshake:
    def __init__(self, endpoint: Endpoint, description: Mapping[str, Any]) -> None:
        self.description: dict[str, Any] = decode_json(encode_json(description))
        self.refusal: str | None = None
        self.heard: dict[int, Hello] = {}  # on the present link to each peer
        self.greeted: dict[int, Hello] = {}  # what each was told
        self._endpoint = endpoint
        self._links = endpoint.links

    def dial(self, peer: int) -> None:
        self.heard.pop(peer, None)
        self.greeted.pop(peer, None)
        self._links.dial(peer)

    def exchange(self, peers: Iterable[int]) -> None:
        """Greet those that have connected, and read the hellos that have arrived. Never blocks."""
        for peer in peers:
            if peer in self._links.connected and peer not in self.greeted:
                self.greeted[peer] = hello = self._hello(peer)
                self._endpoint.send(peer, Channel.HELLO, encode_json(hello))
            while messages := self._links.inbox[peer, Channel.HELLO]:
                match decode_json(messages.popleft().payload):
                    case [dict(), bool(), str() | None, int() | None, int(), str()] as fields:
                        self.heard[peer] = Hello(*fields)
                    case _:
                        self._links.drop(peer, _DAMAGED)

    def has_work(self) -> bool:
        """Whether ``exchange`` would do anything."""
        links = self._links
        return any(
            links.inbox[peer, Channel.HELLO] or (peer in links.connected and peer not in self.greeted)
            for peer in self._endpoint.peers
        )

    def keep_dialling(self, peers: Iterable[int]) -> None:
        """Replace those of these unused links that have ended or gone silent."""
        for peer in peers:
            self._links.drop_if_silent(peer)
            if peer in self._links.outages:
                self.dial(peer)

    def survey(self) -> list[Fact]:
        """Tend the links that the membership does not use, and say where they lead."""
        if len(self._endpoint.weights) == len(self._endpoint.peers):
            return []
        unused = [peer for peer in self._endpoint.peers if peer not in self._endpoint.weights]
        self.keep_dialling(unused)
        self.exchange(unused)
        facts = []
        for peer in sorted(self.alike().intersection(unused)):
            mine, theirs = self.greeted[peer], self.heard[peer]
            if mine.leader is not None and theirs.leader is not None:
                if theirs.leader < mine.leader:
                    facts.append(Fact(Kind.OUTRANKED, self._endpoint.rank, peer))
            elif self.refusal is None:
                facts.append(Fact(Kind.OFFERED, self._endpoint.rank, peer))
        return facts

    def alike(self) -> set[int]:
        """The peers that were greeted, and have answered with the same description."""
        greeted = self.heard.keys() & self.greeted.keys()
        return {peer for peer in greeted if self._expected(self.heard[peer]) == _described(self.heard[peer])}

    def require_alike(self) -> None:
        for peer, hello in sorted(self.heard.items()):
            require_equal(self._endpoint, self._expected(hello), peer, _described(hello))

    def _expected(self, hello: Hello) -> dict[str, Any]:
        """Graphs must be equal only under one roster. A rank with an older one gets the new on joining."""
        roster = self._endpoint.roster
        return {
            "topology": roster.summary if hello.roster == roster.epoch else hello.graph,
            **self.description,
        }

    def _hello(self, peer: int) -> Hello:
        endpoint, members = self._endpoint, self._endpoint.membership.members
        leader = None if endpoint.outside or peer in members else members[0]
        roster = endpoint.roster
        return Hello(
            self.description, not endpoint.starting, self.refusal, leader, roster.epoch, roster.summary
        )


def _described(hello: Hello) -> dict[str, Any]:
    return {"topology": hello.graph, **hello.description}


def require_equal(endpoint: Endpoint, mine: Mapping[str, Any], peer: int, theirs: Mapping[str, Any]) -> None:
    """Raise if two descriptions differ, saying where."""
    for key in {**mine, **theirs}:
        if mine.get(key) != theirs.get(key):
            raise DisagreementError(
                f"the ranks differ in {key}: {endpoint.name} has {_shown(mine.get(key))} but its neighbour, "
                f"{endpoint.world.name(peer)}, has {_shown(theirs.get(key))}; use the same model, topology "
                "and settings on every rank"
            )


def _shown(value: Any) -> str:
    return f"{value:,}" if type(value) is int else f"{value!s:.200}"
