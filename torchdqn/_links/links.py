"""Ordered messages to each neighbour, and a way to wait for them: all that the layers above see."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import NamedTuple

from torch import Tensor

from .pool import BufferPool

HEADER_BYTES = 12


class Channel(IntEnum):
    """Messages keep their order within a channel, and each channel is read on its own."""

    TRAINING = 0  # the method's messages
    CONTROL = 1  # those of averaged() and the like
    NOTICE = 2  # why the sender gives up
    HEARTBEAT = 3
    GOODBYE = 4  # the end of a link
    HELLO = 5  # the first message on a link, and on a wire
    WELCOME = 6  # the state for a rank that rejoins
    PAUSED = 7  # the sender waits at a barrier, and trains only if it is woken
    WAKE = 8
    ELECTION = 9  # which ranks wait to be admitted
    MOVED_ON = 10  # whether the sender is opening another connection, and so sends nothing on this one
    OFFER = 11  # of a new link
    ACCEPT = 12
    NEWS = 13  # facts about a member, for which nobody waits
    REPORT = 14  # what every node is doing, from one wire's end to the other


_ONLY_LATEST = (Channel.PAUSED, Channel.WAKE, Channel.ELECTION, Channel.MOVED_ON)


class Message(NamedTuple):
    channel: Channel
    generation: int = 0  # barriers that the sender has passed, modulo 256
    sequence: int = 0  # earlier messages on this link and channel, modulo 256
    payload: Tensor | None = None  # bytes on the CPU that nobody changes after the send; None is silence
    epoch: int = 0  # of the sender's membership, modulo 256


class Outage(NamedTuple):
    reason: str  # completes "rank 3 ..."
    closed: bool  # the other end is known to be gone, and not merely out of reach
    incompatible: bool = False  # it speaks another protocol, so a new link would not help


DEADLOCK = Outage("is waiting too, for a message that never comes (make the same calls on every rank)", False)


class Obstacle(NamedTuple):
    """Why a neighbour has not connected."""

    advice: str
    may_be_late: bool = True  # waiting longer can help


class Ticket(NamedTuple):
    """What decides which of a neighbour's connections a link leads to."""

    run: int = 0  # a random number that the members of a running network share; 0 while it is not known
    finished: Sequence[int] = ()  # runs that this process has left for good

    def fits(self, other: "Ticket") -> bool:
        """A connection that is only starting takes whatever waits for it, however many came before."""
        if self.run and other.run:
            return self.run == other.run
        return self.run not in other.finished and other.run not in self.finished


class _Inbox(dict[tuple[int, Channel], deque[Message]]):
    def __missing__(self, key: tuple[int, Channel]) -> deque[Message]:
        return self.setdefault(key, deque(maxlen=1 if key[1] in _ONLY_LATEST else None))


class Links(ABC):
    """One connection's ends of its links. Each is being dialled, is ``connected``, or is in ``outages``."""

    def __init__(self, timeout: float, start_timeout: float, pool: BufferPool) -> None:
        self.timeout = timeout  # the seconds of silence after which a neighbour is lost
        self.start_timeout = start_timeout  # the seconds to wait for neighbours at the start
        self.pool = pool
        self.ticket = Ticket()
        self.payload_limit = 0
        self.inbox = _Inbox()
        self.dialling: set[int] = set()
        self.connected: set[int] = set()
        self.outages: dict[int, Outage] = {}
        # For the reports on this node:
        self.count_steps: Callable[[], int] = lambda: 0
        self.batches = 0  # computed since these links were made

    def dial(self, peer: int) -> None:
        """Seek a fresh link to a peer that has none, without blocking. What the last one brought is lost."""
        self.outages.pop(peer, None)
        for channel in Channel:
            self.inbox[peer, channel].clear()
        self._dial(peer)

    @abstractmethod
    def _dial(self, peer: int) -> None: ...

    @abstractmethod
    def obstacle(self, peer: int) -> Obstacle:
        """What to check if ``peer`` has not connected, for the user."""

    @abstractmethod
    def send(self, peer: int, message: Message) -> None:
        """Queue a message. Never blocks; a message for a peer that is not connected is dropped."""

    @abstractmethod
    def wait(self, peer: int, ready: Callable[[], bool]) -> None:
        """Block until ``ready()``, or until ``peer`` has an outage. A stalled peer gets one."""

    @abstractmethod
    def wait_until(self, ready: Callable[[], bool], seconds: float) -> bool:
        """Block until ``ready()``, or for at most ``seconds``. False if there is no point in waiting on."""

    @abstractmethod
    def drop_if_silent(self, peer: int) -> None:
        """Give up a link that nobody waits on, if it has shown no sign of life within the timeout."""

    @abstractmethod
    def drop(self, peer: int, outage: Outage) -> None:
        """End the link to ``peer``, if it is connected or being dialled."""

    @abstractmethod
    def close(self, patient: bool) -> None:
        """Deliver what is queued, waiting only briefly unless ``patient``, and end every link."""
