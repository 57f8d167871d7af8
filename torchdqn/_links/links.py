"""Ordered messages to each neighbour, and a way to wait for them: all that the layers above see."""

import weakref
from abc import ABC, abstractmethod
from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

HEADER_BYTES = 12
_POOLED_BYTES = 1 << 16


class Channel(IntEnum):
    """Messages keep their order within a channel, and each channel is read on its own."""

    TRAINING = 0  # the method's messages
    CONTROL = 1  # those of averaged() and the like
    NOTICE = 2  # why the sender gives up
    HEARTBEAT = 3
    GOODBYE = 4
    HELLO = 5  # the first message on a link
    WELCOME = 6  # the state for a rank that rejoins
    PAUSED = 7  # the sender waits at a barrier, and trains only if it is woken
    WAKE = 8
    CENSUS = 9  # which ranks wait to be admitted


_ONLY_LATEST = (Channel.PAUSED, Channel.WAKE, Channel.CENSUS)


class Message(NamedTuple):
    channel: Channel
    generation: int = 0  # barriers that the sender has passed, modulo 256
    sequence: int = 0  # earlier messages on this link and channel, modulo 256
    payload: Tensor | None = None  # bytes on the CPU that nobody changes after the send; None is silence
    epoch: int = 0  # of the sender's membership, modulo 256


class Outage(NamedTuple):
    reason: str  # completes "rank 3 ..."
    closed: bool  # the other end is known to be gone, and not merely out of reach


DEADLOCK = Outage("is waiting too, for a message that never comes (make the same calls on every rank)", False)


class Links(ABC):
    """One node's ends of its links. Each is being dialled, is ``connected``, or is in ``outages``."""

    def __init__(self, peers: Iterable[int], patience: float) -> None:
        self.peers = tuple(peers)
        self.patience = patience  # the seconds to wait for neighbours at the start
        self.payload_limit = 0
        self.inbox: dict[tuple[int, Channel], deque[Message]] = {
            (peer, channel): deque(maxlen=1 if channel in _ONLY_LATEST else None)
            for peer in self.peers
            for channel in Channel
        }
        self.connected: set[int] = set()
        self.outages: dict[int, Outage] = {}
        self._free: defaultdict[int, list[NDArray[np.uint8]]] = defaultdict(list)

    def buffer(self, size: int) -> Tensor:
        """Bytes on the CPU for a payload. Large blocks return to a pool when their last view is dropped."""
        if size < _POOLED_BYTES:
            return torch.empty(size, dtype=torch.uint8, device="cpu")
        free = self._free[size]
        try:
            block = free.pop()
        except IndexError:
            block = np.empty(size, dtype=np.uint8)
        lease = block.view()
        weakref.finalize(lease, free.append, block).atexit = False
        return torch.from_numpy(lease)

    def trim(self) -> None:
        """Give back the pooled blocks, after traffic that will not recur soon."""
        self._free = defaultdict(list)

    def dial(self, peer: int) -> None:
        """Seek a fresh link to a peer that has none, without blocking. What the last one brought is lost."""
        self.outages.pop(peer, None)
        for channel in Channel:
            self.inbox[peer, channel].clear()
        self._dial(peer)

    @abstractmethod
    def _dial(self, peer: int) -> None: ...

    @abstractmethod
    def obstacle(self, peer: int) -> str:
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
        """End the link to ``peer``, if it is connected."""

    @abstractmethod
    def close(self, patient: bool) -> None:
        """Deliver what is queued, waiting only briefly unless ``patient``, and end every link."""
