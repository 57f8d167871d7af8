"""What all traffic of one node shares: its links, the membership, counters, and notices of failure."""

import time
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NoReturn

from torch import Tensor

from .._links.errors import DisagreementError, NetworkError
from .._links.links import HEADER_BYTES, Channel, Links, Message, Outage
from .._links.payloads import decode_json, encode_json
from .._links.world import World
from .._topology.membership import Edge, Membership

GIVEN_UP = Outage("was given up", closed=False)
_MOVED_ON = Outage(
    "has left this optimizer for a new one (was a notebook's cell run again?), so make a new one here too",
    closed=True,
)


@dataclass
class Traffic:
    messages_sent: int = 0
    messages_skipped: int = 0
    bytes_sent: int = 0
    control_bytes_sent: int = 0


class AlreadyRunning(Exception):
    """A rank that meant to start with the others has learned that they are training already."""


class Endpoint:
    """With ``tolerant`` a lost link is skipped until the nodes agree on what is left (``Network.agree``).

    Without, it raises here and, through a notice passed from neighbour to neighbour, everywhere else.
    """

    def __init__(self, world: World, roster: Membership, links: Links, traffic: Traffic) -> None:
        self.world = world
        self.rank = rank = world.rank
        self.name = world.name(rank)
        self.links = links
        self.traffic = traffic
        self.tolerant = False
        self.secure = False  # sums of floats are masked
        self.has_data = True  # so it counts among the nodes that a secure sum needs
        self.min_ranks: int | None = None
        self.paused = False  # it has trained, and waits outside for others
        self.starting = True  # it does not know yet that the network runs
        self.outside = False  # the network runs without this rank
        self.count_iterations: Callable[[], int] = lambda: 0  # for messages
        self.generation = 0  # barriers passed
        self.waited = 0.0  # seconds
        self.sent: Counter[tuple[int, Channel]] = Counter()  # messages in this epoch
        self.received: Counter[tuple[int, Channel]] = Counter()
        self.membership = roster
        self.weights = roster.weights(rank)  # of each neighbour among the members
        self.peers = tuple(self.weights)  # the neighbours in the roster, whether members or not
        self.intact = True  # every link of the roster is in use, as far as this node has seen
        self.offers: frozenset[Edge] = frozenset()  # unused links that are ready, each from its first rank
        self.earlier_members: tuple[int, ...] = ()  # from an admission until the agreement that confirms it
        self.last_members: tuple[int, ...] = ()  # this epoch's, unless a part may have gone on without them

    @property
    def roster(self) -> Membership:
        return self.membership.roster

    @property
    def iteration(self) -> int:
        return self.count_iterations()

    @property
    def floor(self) -> int:
        """The fewest members that may train. Under half, the absent might found a second run."""
        return max(self.min_ranks, (len(self.roster.members) + 1) // 2) if self.min_ranks else 1

    @property
    def quorum(self) -> int:
        """The fewest ranks that may found a run."""
        size = len(self.roster.members)
        return max(self.min_ranks, size // 2 + 1) if self.min_ranks else size

    def note_members(self) -> None:
        """This rank is among the members now."""
        members = self.membership.members
        self.last_members = members if len(members) >= self.floor else ()

    def take_up(self, membership: Membership, generation: int) -> None:
        """``change`` from outside, where none of the links is one that this rank had as a member."""
        self.weights, self.generation, self.earlier_members = {}, generation, ()
        self.change(membership)

    def change(self, membership: Membership) -> None:
        """The one event by which a node or a link leaves or comes. All members make it in the same call."""
        weights, peers = membership.weights(self.rank), tuple(membership.roster.weights(self.rank))
        for peer in sorted((self.weights.keys() - weights.keys()) | set(self.peers).difference(peers)):
            self.links.drop(peer, GIVEN_UP)
        for peer in set(peers).difference(self.peers):
            self.links.outages[peer] = GIVEN_UP  # so that it is dialled like any lost link
        self.membership, self.weights, self.peers = membership, weights, peers
        if not self.outside:
            self.note_members()
        self.intact = len(membership.edges) == len(self.roster.edges)
        self.offers = frozenset()
        self.sent.clear()
        self.received.clear()

    def send(self, peer: int, channel: Channel, payload: Tensor | None = None, sequence: int = 0) -> None:
        epoch = self.membership.epoch % 256
        self.links.send(peer, Message(channel, self.generation % 256, sequence % 256, payload, epoch))
        size = HEADER_BYTES + (0 if payload is None else payload.numel())
        if channel == Channel.TRAINING:
            self.traffic.bytes_sent += size
        else:
            self.traffic.control_bytes_sent += size

    def is_current(self, message: Message) -> bool:
        """Whether its sender was in this epoch, and between the same two barriers."""
        return (message.epoch, message.generation) == (self.membership.epoch % 256, self.generation % 256)

    def wait(self, peer: int, ready: Callable[[], bool]) -> None:
        """Block until ``ready()``, a notice, or the loss of ``peer``."""
        notices = [self.links.inbox[member, Channel.NOTICE] for member in self.weights]
        start = time.perf_counter()
        try:
            self.links.wait(peer, lambda: ready() or any(notices))
        finally:
            self.waited += time.perf_counter() - start

    def has_moved_on(self, peer: int) -> bool:
        """Whether ``peer`` is opening another connection with this rank, and sends nothing until it has."""
        news = self.links.inbox[peer, Channel.MOVED_ON]
        return bool(news and news[0].sequence)

    def leave_behind(self, peer: int) -> None:
        """End the link to a peer that has moved on, since each would wait for the other for ever."""
        name = self.world.name(peer)
        text = f"{name} made a new optimizer while {self.name} was waiting for this one"
        self.notify([peer], NetworkError(text, peer, self.iteration))
        self.links.drop(peer, _MOVED_ON)

    def fail(self, peer: int, reason: str) -> NoReturn:
        raise NetworkError(
            f"{self.world.name(peer)} {reason}; seen by {self.name} at iteration {self.iteration}",
            peer,
            self.iteration,
        )

    def notify(self, peers: Iterable[int], error: BaseException) -> None:
        """Send a notice that makes ``peers`` raise too."""
        notice: dict[str, Any] = {"message": str(error)}
        if isinstance(error, AlreadyRunning):
            notice["running"] = True
        elif isinstance(error, DisagreementError):
            notice["disagreement"] = True
        elif isinstance(error, NetworkError):
            notice |= {"rank": error.rank, "iteration": error.iteration, "cause": error.cause}
        else:
            notice["message"] = f"{self.name} stopped at iteration {self.iteration} with {error!r:.500}"
            notice |= {"rank": self.rank, "iteration": self.iteration, "cause": type(error).__name__}
        for peer in peers:
            self.links.send(peer, Message(Channel.NOTICE, payload=encode_json(notice)))

    def raise_notices(self) -> None:
        """Raise what a neighbour among the members has reported, if any has."""
        for sender in self.weights:
            while notices := self.links.inbox[sender, Channel.NOTICE]:
                notice = decode_json(notices.popleft().payload)
                if not isinstance(notice, dict) or "message" not in notice:
                    self.fail(sender, "sent a damaged notice")
                if notice.get("disagreement"):
                    raise DisagreementError(notice["message"])
                if not notice.get("running"):
                    raise NetworkError(notice["message"], *map(notice.get, ("rank", "iteration", "cause")))
                if self.starting:
                    raise AlreadyRunning
