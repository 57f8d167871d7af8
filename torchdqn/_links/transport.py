"""What a transport supplies: ordered frames to one neighbour, and a fresh wire to it whenever asked.

Headers, the cutting of messages into frames, heartbeats, timeouts and the threads lie in ``framed.py``.
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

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

    def send_nowait(self, frame: Frame) -> bool:
        """Like ``send`` if that would not block; otherwise False. It saves a change of threads."""
        return False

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
        """End the wire without blocking. Calls that are blocked at either end raise ``WireClosed``."""


class Transport(ABC):
    """One connection's way to its neighbours.

    Connections are numbered in each process from 0, in the order of their making. A transport is made for one
    number, and its wires lead to the neighbours' transports of the same number. A number can be used again
    after ``close``.
    """

    frame_bytes = 1 << 19  # equal at both ends; a frame must cross the slowest link well within the timeout

    @abstractmethod
    def connect(self, peer: int, cancelled: threading.Event) -> Wire:
        """Block until ``peer`` calls this too, and return a wire that shares nothing with earlier ones.

        Each peer has its own thread for this, which calls again once the last wire is closed, so the other
        end may be the same process or a new one. It keeps trying, without a deadline of its own. It raises
        ``WireClosed`` soon after ``cancelled`` is set, or if no later attempt can succeed either.
        """

    def obstacle(self, peer: int) -> str:
        """What to check if ``peer`` has not connected, for the user."""
        return "check that it is running and has the same topology"

    def patience(self, timeout: float) -> float:
        """The seconds to wait for the neighbours at the start."""
        return timeout

    @abstractmethod
    def close(self) -> None:
        """Free what this transport holds. Its wires are closed, and its calls of ``connect`` cancelled."""


class NoTransport(Transport):
    """For a node without neighbours."""

    def connect(self, peer: int, cancelled: threading.Event) -> Wire:
        raise WireClosed("is no neighbour", gone=False)

    def close(self) -> None:
        pass
