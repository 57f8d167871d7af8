"""The transport over gloo: a group of two for each wire, so that one failure closes one wire."""

import contextlib
import sys
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from .forks import kept_from_children
from .links import Obstacle
from .rendezvous import Rendezvous
from .transport import Frame, Transport, Wire, WireClosed

_FRAME_TAG, _BODY_TAG, _LENGTH_TAG, _WATCH_TAG, _CLOSE_TAG = range(5)
_FOREVER = timedelta(days=3650)
_POSTED_RECEIVES = 4  # a send starts only once its receive is posted, which costs a round trip otherwise
_WINDOW = 16  # frames that may be on their way
_ATTEMPT_SECONDS = 10.0
# Only gloo's Linux transport lets a message be shorter than the buffer that receives it.
_SHORT_FRAMES = sys.platform == "linux"


class GlooTransport(Transport):
    """The ranks of different ``scope``s can meet in one store."""

    def __init__(self, rank: int, scope: str = "") -> None:
        self._rank, self._scope = rank, scope
        self._rendezvous: Rendezvous | None = None
        self._attempt = timedelta(seconds=_ATTEMPT_SECONDS)
        self._errors: dict[int, str] = {}
        self._in_gloo = threading.Condition()
        self._attempts = 0  # under way

    def prepare(self, timeout: float) -> None:
        self._attempt = min(self._attempt, timedelta(seconds=timeout))
        # The program may have made a process group since the last connection, whose store then counts.
        rendezvous = Rendezvous(self._rank, timeout, self._scope)
        if self._rendezvous is None or self._rendezvous.group is not rendezvous.group:
            self._rendezvous = rendezvous

    def connect(self, peer: int, cancelled: threading.Event) -> Wire | None:
        while not cancelled.is_set():
            try:
                wire = self._try_to_connect(peer, cancelled)
            except (RuntimeError, OSError) as error:
                self._errors[peer] = str(error).partition("\n")[0]
                cancelled.wait(0.2)
            else:
                self._errors.pop(peer, None)
                return wire
        return None

    def obstacle(self, peer: int) -> Obstacle | None:
        if (error := self._errors.get(peer)) is not None:
            return Obstacle(
                "check that every rank is running, that MASTER_ADDR is right, and that GLOO_SOCKET_IFNAME "
                f"names an interface that its neighbours reach (could not connect: {error})"
            )
        return None

    def close(self) -> None:
        # An attempt cannot be cancelled inside gloo, and must not end while the interpreter shuts down.
        with self._in_gloo:
            self._in_gloo.wait_for(lambda: not self._attempts, 2 * self._attempt.total_seconds())

    def _try_to_connect(self, peer: int, cancelled: threading.Event) -> Wire:
        rendezvous = self._rendezvous
        assert rendezvous is not None
        store = rendezvous.meet(
            peer, lambda pause: cancelled.wait(pause) or self._rendezvous is not rendezvous
        )
        with self._attempting(), kept_from_children(store.has_published):
            group = dist.ProcessGroupGloo(store, int(self._rank > peer), 2, self._attempt)
            return GlooWire(group, int(peer > self._rank), self.frame_bytes)

    @contextlib.contextmanager
    def _attempting(self) -> Iterator[None]:
        with self._in_gloo:
            self._attempts += 1
        try:
            yield
        finally:
            with self._in_gloo:
                self._attempts -= 1
                self._in_gloo.notify_all()


class GlooWire(Wire):
    """gloo cannot say whether an operation has finished, and each must be waited for exactly once."""

    def __init__(self, group: Any, other_end: int, frame_bytes: int) -> None:
        self._group = group
        self._other_end = other_end
        self._sends: deque[Any] = deque()
        self._receives: deque[tuple[Any, memoryview]] = deque()
        self._lent: memoryview | None = None  # the buffer that ``receive`` last returned
        self._watch = self._post_receive(bytearray(1), _WATCH_TAG)
        for _ in range(_POSTED_RECEIVES if _SHORT_FRAMES else 0):
            self._expect_frame(np.empty(frame_bytes, dtype=np.uint8).data)

    def send(self, frame: Frame) -> None:
        with _as_wire_errors():
            self._finish_sends(leave=0 if len(self._sends) >= _WINDOW else _WINDOW)
            self._post_frame(frame)

    def send_nowait(self, frame: Frame) -> bool:
        if len(self._sends) >= _WINDOW:
            return False
        with _as_wire_errors():
            self._post_frame(frame)
        return True

    def send_body(self, frames: Sequence[memoryview]) -> Iterator[None]:
        with _as_wire_errors():
            for frame in frames:
                self._post_send(frame, _BODY_TAG)
                if len(self._sends) > _WINDOW:
                    self._finish_sends(leave=_WINDOW)
                    yield
            while self._sends:  # to the end, which returns the payload to its pool
                self._sends.popleft().wait(_FOREVER)
                yield

    def receive(self) -> Frame:
        with _as_wire_errors():
            if not _SHORT_FRAMES:
                return self._receive_exactly()
            # Frames that have arrived still count if the wire has ended since.
            with contextlib.suppress(RuntimeError):
                if self._lent is not None:
                    self._expect_frame(self._lent)
            if not self._receives:
                raise WireClosed
            work, self._lent = self._receives.popleft()
            work.wait(_FOREVER)
            return self._lent

    def receive_body(self, frames: Sequence[memoryview]) -> Iterator[None]:
        with _as_wire_errors():
            for work in [self._post_receive(frame, _BODY_TAG) for frame in frames]:
                work.wait(_FOREVER)
                yield

    def wait_closed(self) -> None:
        # If the peer dies in mid-frame, gloo fails every receive except the one that is under way.
        with _as_wire_errors():
            self._watch.wait(_FOREVER)

    def close(self) -> None:
        # gloo has no call that closes a group under a waiting thread, but a timeout does just that.
        with contextlib.suppress(RuntimeError):
            self._post_receive(bytearray(1), _CLOSE_TAG).wait(timedelta(milliseconds=1))

    def _post_frame(self, frame: Frame) -> None:
        if not _SHORT_FRAMES:
            self._post_send(bytearray(len(frame).to_bytes(3, "little")), _LENGTH_TAG)
        self._post_send(bytearray(frame) if isinstance(frame, bytes) else frame, _FRAME_TAG)

    def _receive_exactly(self) -> Frame:
        self._post_receive(length := bytearray(3), _LENGTH_TAG).wait(_FOREVER)
        frame = bytearray(max(1, int.from_bytes(length, "little")))
        self._post_receive(frame, _FRAME_TAG).wait(_FOREVER)
        return frame

    def _expect_frame(self, buffer: memoryview) -> None:
        self._receives.append((self._post_receive(buffer, _FRAME_TAG), buffer))

    def _post_send(self, data: Frame, tag: int) -> None:
        self._sends.append(
            self._group.send([torch.frombuffer(data, dtype=torch.uint8)], self._other_end, tag)
        )

    def _post_receive(self, data: Frame, tag: int) -> Any:
        return self._group.recv([torch.frombuffer(data, dtype=torch.uint8)], self._other_end, tag)

    def _finish_sends(self, leave: int) -> None:
        while len(self._sends) > leave:
            self._sends.popleft().wait(_FOREVER)


@contextlib.contextmanager
def _as_wire_errors() -> Iterator[None]:
    """Turns gloo's errors into ``WireClosed``."""
    try:
        yield
    except RuntimeError as error:
        # The system gives up on a silent connection after many minutes. That is lost contact, no death.
        if any(words in str(error) for words in ("timed out", "No route", "unreachable")):
            raise WireClosed("can no longer be reached", gone=False) from None
        raise WireClosed from None
