"""The little that a transport must provide: ordered messages to each neighbour, and a way to wait."""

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

    TRAINING = 0
    CONTROL = 1
    NOTICE = 2
    HEARTBEAT = 3
    GOODBYE = 4


class Message(NamedTuple):
    channel: Channel
    generation: int = 0  # barriers that the sender has passed, modulo 256
    sequence: int = 0  # earlier messages on this link and channel, modulo 65536
    payload: Tensor | None = None  # bytes on the CPU that nobody changes after the send; None is silence


class Outage(NamedTuple):
    reason: str  # completes "rank 3 ..."
    closed: bool  # the other end is known to be gone, and not merely out of reach


class Links(ABC):
    """One node's ends of its links."""

    def __init__(self, peers: Iterable[int]) -> None:
        self.peers = tuple(peers)
        self.payload_limit = 0
        self.inbox: dict[tuple[int, Channel], deque[Message]] = {
            (peer, channel): deque() for peer in self.peers for channel in Channel
        }
        self.outages: dict[int, Outage] = {}
        self._free: defaultdict[int, list[NDArray[np.uint8]]] = defaultdict(list)

    def buffer(self, size: int) -> Tensor:
        """Bytes for a payload. Large blocks return to a pool when their last view is dropped."""
        if size < _POOLED_BYTES:
            return torch.empty(size, dtype=torch.uint8)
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

    @abstractmethod
    def send(self, peer: int, message: Message) -> None:
        """Queue a message. Never blocks; a message for a lost peer is dropped."""

    @abstractmethod
    def wait(self, peer: int, ready: Callable[[], bool]) -> None:
        """Block until ``ready()``, or until ``peer`` has an outage. A stalled peer gets one."""

    @abstractmethod
    def close(self, patient: bool) -> None:
        """Deliver what is queued, waiting only briefly unless ``patient``, and end every link."""
