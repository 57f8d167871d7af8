"""One node's connection to the others: the handshake, and what happens when a link fails."""

import json
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import torch
from torch import Tensor

from .._links.errors import DisagreementError, NetworkError
from .._links.links import Channel, Links, Message
from .._links.world import World
from .._topology.topology import Topology, full_membership, summary
from .network import Network, Traffic

_PROTOCOL = 1
_TEXT_LIMIT = 1 << 25


class Connection:
    """Two lanes over the same links: ``training`` for the method, ``control`` for all else.

    With ``tolerant`` a lost link is skipped until the nodes agree on what is left (``Network.agree``).
    Without, it raises here and, through a notice passed from neighbour to neighbour, everywhere else.
    """

    def __init__(self, rank: int, topology: Topology, links: Links, traffic: Traffic) -> None:
        self.rank = rank
        self.topology = topology
        self.links = links
        self.traffic = traffic
        self.tolerant = False
        self.iteration = 0  # for error messages; the owner keeps it current
        self.generation = 0
        self.error: BaseException | None = None
        self.closed = False
        self.training = Network(self, Channel.TRAINING, full_membership(topology))
        self.control = Network(self, Channel.CONTROL, full_membership(topology))
        self._notices = [links.inbox[peer, Channel.NOTICE] for peer in links.peers]

    @classmethod
    def connect(
        cls,
        world: World,
        topology: Topology,
        description: Mapping[str, Any],
        *,
        timeout: float,
        tolerant: bool = False,
        largest_payload: int = 0,
        traffic: Traffic | None = None,
    ) -> "Connection":
        """Link up with the neighbours, and check that they have the same ``description`` (JSON data)."""
        links = world.link(topology, timeout, _TEXT_LIMIT + largest_payload)
        connection = cls(world.rank, topology, links, traffic or Traffic())
        try:
            connection.compare({"protocol version": _PROTOCOL, "topology": summary(topology), **description})
        except BaseException as error:
            connection.abort(error)
            raise
        connection.tolerant = tolerant
        return connection

    def compare(self, description: Mapping[str, Any]) -> None:
        """Raise on every rank if two neighbours' descriptions differ, saying where."""
        payload = encode_json(description)
        mine = decode_json(payload)
        for peer, received in self.control.exchange(payload).items():
            theirs = decode_json(received)
            if not isinstance(theirs, dict):
                self.fail(peer, "sent a damaged handshake")
            for key in {**mine, **theirs}:
                if mine.get(key) != theirs.get(key):
                    raise DisagreementError(
                        f"the ranks differ in {key}: rank {self.rank} has {_shown(mine.get(key))} but its "
                        f"neighbour, rank {peer}, has {_shown(theirs.get(key))}; use the same model, "
                        "topology and settings on every rank"
                    )

    def allow(self, largest_payload: int) -> None:
        """Accept messages of this size from now on. Call it before the ``compare`` that precedes them."""
        self.links.payload_limit = max(self.links.payload_limit, _TEXT_LIMIT + largest_payload)

    def trim(self) -> None:
        """Give back pooled memory, after traffic that will not recur soon."""
        self.links.trim()

    def receive(self, peer: int, channel: Channel, interrupt: Callable[[], bool]) -> Message | None:
        """The peer's next message; None if it is lost and that is tolerated, or if ``interrupt()``."""
        inbox = self.links.inbox[peer, channel]
        if not inbox:
            self.links.wait(peer, lambda: bool(inbox) or any(self._notices) or interrupt())
        if inbox:
            return inbox.popleft()
        for sender, notices in zip(self.links.peers, self._notices, strict=True):
            if notices:
                self._raise_notice(sender, notices[0])
        if peer in self.links.outages and not self.tolerant:
            self.fail(peer, self.links.outages[peer].reason)
        return None

    def fail(self, peer: int, reason: str) -> NoReturn:
        raise NetworkError(
            f"rank {peer} {reason}; seen by rank {self.rank} at iteration {self.iteration}",
            peer,
            self.iteration,
        )

    def abort(self, error: BaseException) -> None:
        """Leave because of ``error``, and tell the neighbours what they need to know."""
        if self.closed:
            return
        self.error = error
        notice: dict[str, Any] | None = None
        if isinstance(error, DisagreementError):
            notice = {"message": str(error), "disagreement": True}
        elif self.tolerant:
            pass  # the others carry on without this node
        elif isinstance(error, NetworkError):
            notice = {"message": str(error), "rank": error.rank, "iteration": error.iteration}
        else:
            text = f"rank {self.rank} stopped at iteration {self.iteration} with {error!r:.500}"
            notice = {"message": text, "rank": self.rank, "iteration": self.iteration}
        if notice is not None:
            for peer in self.links.peers:
                self.links.send(peer, Message(Channel.NOTICE, payload=encode_json(notice)))
        self.close(patient=False)

    def close(self, patient: bool = True) -> None:
        if not self.closed:
            self.closed = True
            self.links.close(patient)

    def _raise_notice(self, sender: int, message: Message) -> NoReturn:
        notice = decode_json(message.payload)
        if not isinstance(notice, dict) or "message" not in notice:
            self.fail(sender, "sent a damaged notice")
        if notice.get("disagreement"):
            raise DisagreementError(notice["message"])
        raise NetworkError(notice["message"], notice.get("rank"), notice.get("iteration"))


def encode_json(value: Any) -> Tensor:
    return torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8)


def decode_json(payload: Tensor | None) -> Any:
    """The value in a payload, or None if it holds none."""
    try:
        return None if payload is None else json.loads(payload.numpy().tobytes())
    except (ValueError, RecursionError):
        return None


def _shown(value: Any) -> str:
    return f"{value:,}" if type(value) is int else f"{value!s:.200}"
