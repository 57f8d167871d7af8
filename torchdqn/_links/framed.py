"""Messages on one wire: headers, the cutting of messages into frames, and heartbeats.

A message is a header and a payload. If both fit into one frame they share it; otherwise the payload follows
in further frames, each of which counts as a sign of life. Each wire has a reader and a writer thread, so
that sending never blocks and a wait can time out.
"""

import contextlib
import queue
import struct
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from .links import HEADER_BYTES, Channel, Message
from .pool import BufferPool
from .transport import Frame, Wire, WireClosed

# The channel, generation, epoch and sequence; then 40 bits of length, and 24 of the link's tag.
_HEADER = struct.Struct("<BBBBQ")
_LENGTHS = 1 << 40
TAGS = 1 << 24
_CHANNELS = tuple(Channel)


class Wait(NamedTuple):
    entered: float  # from when it is missing in ``Activity.waited``
    peer: int | None  # None for a wait with a deadline of its own, as for a link or at the end
    since: float  # when the program began to wait for this peer


class Activity:
    """What a process is doing on all its wires, which its heartbeats report."""

    def __init__(self) -> None:
        self.heartbeat_seconds = 1.0
        self.waits: dict[int, Wait] = {}  # of the threads that wait for the network now
        self.waited = 0.0  # seconds, in the waits that are over
        self.events = 0  # grows with each wait and each send
        # A logical clock that ticks with each frame of data and spreads with the heartbeats. While it
        # advances, data flows somewhere in the network, so ranks that wait for each other are in no deadlock.
        self.clock = 0
        self.ticked = 0.0

    def advance(self, clock: int) -> None:
        if clock > self.clock:
            self.clock, self.ticked = clock, time.monotonic()

    def tick(self) -> None:
        self.advance(self.clock + 1)


class FramedWire:
    """Each message has a tag, which says to which of the links on this wire it belongs."""

    def __init__(self, wire: Wire, frame_bytes: int, activity: Activity, pool: BufferPool) -> None:
        self.wire = wire
        self.heard = time.monotonic()
        self.sending = threading.Lock()
        self._frame_bytes = frame_bytes
        self._activity = activity
        self._pool = pool
        self._outbox: deque[tuple[int, Message]] = deque()
        self._open: queue.SimpleQueue[bool] = queue.SimpleQueue()  # True for each message, False at the end
        self._ended_tags: set[int] = set()

    def send(self, tag: int, message: Message) -> None:
        """Never blocks."""
        # A small message goes out from this thread if the wire is free, which saves waking the writer.
        if self._fits(message) and self.sending.acquire(blocking=False):
            try:
                if not self._outbox and self.wire.send_nowait(self._first_frame(tag, message)):
                    return
            except WireClosed:
                return
            finally:
                self.sending.release()
        self._outbox.append((tag, message))
        self._open.put(True)

    @property
    def is_idle(self) -> bool:
        return not self._outbox

    def end(self, tag: int) -> None:
        """Say goodbye on a link. Of its messages that are still queued, only the notices go out."""
        if self._outbox:
            self._ended_tags.add(tag)
        self.send(tag, Message(Channel.GOODBYE))

    def receive(self, limit: Callable[[], int]) -> tuple[int, Message]:
        """Block for the next message and its tag. One of more than ``limit()`` bytes ends the wire."""
        while True:
            frame = memoryview(self.wire.receive())
            if len(frame) < HEADER_BYTES:
                raise WireClosed(f"sent a damaged header (of {len(frame)} bytes)", gone=False)
            channel, generation, epoch, sequence, rest = _HEADER.unpack_from(frame)
            tag, length = divmod(rest, _LENGTHS)
            if channel != Channel.HEARTBEAT:
                break
            self.heard = time.monotonic()
            self._activity.advance(length)  # a heartbeat has the clock in place of a length
        if channel >= len(_CHANNELS) or length > limit():
            raise WireClosed(f"sent a damaged header (channel {channel}, {length:,} bytes)", gone=False)
        note_progress = (lambda: None) if channel == Channel.REPORT else self._note_progress
        note_progress()
        payload = self._pool.take(length) if length else None
        if payload is not None and HEADER_BYTES + length > self._frame_bytes:
            for _ in self.wire.receive_body(self._body(payload)):
                note_progress()
        elif payload is not None:
            if len(frame) < HEADER_BYTES + length:
                raise WireClosed("sent a damaged message", gone=False)
            payload.numpy().data[:] = frame[HEADER_BYTES : HEADER_BYTES + length]
        return tag, Message(_CHANNELS[channel], generation, sequence, payload, epoch)

    def write(self) -> None:
        """The writer thread's work, until the wire ends."""
        activity, events, last = self._activity, self._activity.events, time.monotonic()
        with contextlib.suppress(WireClosed):  # the reader reports the end, after all that has arrived
            while True:
                with contextlib.suppress(queue.Empty):
                    if not self._open.get(
                        timeout=max(0, last + activity.heartbeat_seconds - time.monotonic())
                    ):
                        return
                if not self._outbox and time.monotonic() >= last + activity.heartbeat_seconds:
                    last = time.monotonic()
                    # A node that is held up by a third says so, or its healthy neighbours would drop it.
                    # One that is stuck in its own code says nothing.
                    if activity.waits or events != activity.events:
                        events, clock = activity.events, activity.clock % _LENGTHS
                        with self.sending:
                            self.wire.send(bytearray(_HEADER.pack(Channel.HEARTBEAT, 0, 0, 0, clock)))
                with self.sending:
                    while self._outbox:
                        self._write_message(*self._outbox.popleft())

    def close(self) -> None:
        self._open.put(False)
        self.wire.close()

    def _write_message(self, tag: int, message: Message) -> None:
        if message.channel == Channel.GOODBYE:
            self._ended_tags.discard(tag)
        elif tag in self._ended_tags and message.channel != Channel.NOTICE:
            return
        self.wire.send(self._first_frame(tag, message))
        if message.payload is not None and not self._fits(message):
            for _ in self.wire.send_body(self._body(message.payload)):
                if message.channel != Channel.REPORT:
                    self._note_progress()

    def _note_progress(self) -> None:
        self.heard = time.monotonic()
        self._activity.tick()

    def _fits(self, message: Message) -> bool:
        return message.payload is None or HEADER_BYTES + message.payload.numel() <= self._frame_bytes

    def _first_frame(self, tag: int, message: Message) -> Frame:
        channel, generation, sequence, payload, epoch = message
        length = 0 if payload is None else payload.numel()
        frame = bytearray(_HEADER.pack(channel, generation, epoch, sequence, tag * _LENGTHS + length))
        if payload is not None and self._fits(message):
            frame += payload.contiguous().numpy().data
        return frame

    def _body(self, payload: Tensor) -> list[memoryview]:
        whole, step = payload.contiguous().numpy().data, self._frame_bytes
        return [whole[start : start + step] for start in range(0, len(whole), step)]
