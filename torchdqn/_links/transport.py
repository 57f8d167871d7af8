"""What a transport supplies: ordered frames to one neighbour, and a fresh wire to it whenever asked.

``framed.py`` cuts messages into frames, and ``multiplexer.py`` has the threads and the timeouts.
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

from .links import Obstacle

Frame = bytes | bytearray | memoryview


class WireClosed(Exception):
    """A wire has ended. The text completes "rank 3 ...".

    ``gone`` is true only if the other end is known to have given this wire up: it closed it, died or was
    started again. Half of a network goes on alone on that evidence, so lost contact must not set it.
    """

    def __init__(
        self, reason: str = "closed its connection (it crashed, was killed, or left)", gone: bool = True
    ) -> None:
        super().__init__(reason)
        self.gone = gone


class Wire(ABC):
    """Frames between two processes, in order, each exactly once. Once it has ended it never works again.

    One thread at a time sends, another receives, and any may close.
    """

    @abstractmethod
    def send(self, frame: Frame) -> None:
        """Send 1 to ``frame_bytes`` bytes, which never change afterwards.

        Blocks while a few frames are still on their way, so that memory stays bounded. Raises ``WireClosed``.
        """

    @abstractmethod
    def send_nowait(self, frame: Frame) -> bool:
        """Like ``send`` if that would not block; otherwise False. It saves a change of threads."""

    @abstractmethod
    def receive(self) -> Frame:
        """Block for the next frame. The result may run on past the frame, and is valid until the next call.

        Raises ``WireClosed`` after the last frame that arrived.
        """

    def send_body(self, frames: Sequence[memoryview]) -> Iterator[None]:
        """Send frames whose lengths the other end knows, and yield after each. It calls ``receive_body``."""
        for frame in frames:
            self.send(frame)
            yield

    def receive_body(self, frames: Sequence[memoryview]) -> Iterator[None]:
        """Fill ``frames``, and yield after each. A wire that can receive in place saves a copy here."""
        for frame in frames:
            received = memoryview(self.receive())[: len(frame)]
            if len(received) < len(frame):
                raise WireClosed("sent a damaged message", gone=False)
            frame[:] = received
            yield

    def wait_closed(self) -> None:
        """Block until the wire ends, and raise ``WireClosed``. Only for a ``receive`` that can miss it."""
        return

    @abstractmethod
    def close(self) -> None:
        """End the wire without blocking. Calls that are blocked in it raise ``WireClosed``."""


class Transport(ABC):
    """A process's way to its neighbours, with one wire to each at a time."""

    frame_bytes = 1 << 19  # equal at both ends; a frame must cross the slowest link well within the timeout
    start_timeouts = 1  # how many timeouts a connection waits for the neighbours at its start
    reconnects = False  # whether a wire outlives a cut of any length, so that a silent one needs no replacing

    @property
    def size(self) -> int:
        """The number of ranks, if it can grow."""
        return 0

    @abstractmethod
    def prepare(self, timeout: float) -> None:
        """Called before each connection dials. Raises what the user must mend before any link can work."""

    @abstractmethod
    def connect(self, peer: int, cancelled: threading.Event) -> Wire | None:
        """Block until there is a wire to ``peer`` that shares nothing with earlier ones.

        Each peer has its own thread for this, which calls again once the last wire has ended, so the other
        end may be the same process or a new one. It keeps trying, without a deadline of its own, and
        returns None soon after ``cancelled`` is set.
        """

    @abstractmethod
    def obstacle(self, peer: int) -> Obstacle | None:
        """What keeps ``peer`` from being reached, if anything is known to."""

    @abstractmethod
    def close(self) -> None:
        """Free what this transport holds. Its wires are closed, and its calls of ``connect`` cancelled."""
