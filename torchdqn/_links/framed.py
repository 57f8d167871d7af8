"""Links over any transport: headers, the cutting of messages into frames, heartbeats and timeouts.

A message is a header and a payload. If both fit into one frame they share it; otherwise the payload follows
in further frames, each of which counts as a sign of life. Each link has a reader and a writer thread, so
that sending never blocks and a wait can time out.
"""

import contextlib
import queue
import struct
import threading
import time
from collections.abc import Callable, Iterable
from functools import partial

from torch import Tensor

from .links import DEADLOCK, HEADER_BYTES, Channel, Links, Message, Outage
from .transport import Frame, Transport, Wire, WireClosed

# The channel, generation, epoch and sequence, then the payload's length or, in a heartbeat, ``_Node.clock``.
_HEADER = struct.Struct("<BBBBQ")
_CHANNELS = tuple(Channel)
_GRACE_SECONDS = 0.5
_CLOSED = Outage(str(WireClosed()), closed=True)


class _Node:
    """What all links of a process share, so that a wait on one connection can watch the others too."""

    changed = threading.Condition()
    waiting = 0  # threads that wait for the network now
    activity = 0  # grows with each wait and each send
    # A logical clock that ticks with each frame of data and spreads with the heartbeats. While it advances,
    # data flows somewhere in the network, so ranks that wait for each other are not in a deadlock.
    clock = 0
    ticked = 0.0

    @classmethod
    def advance(cls, clock: int) -> None:
        if clock > cls.clock:
            cls.clock, cls.ticked = clock, time.monotonic()


class _Link:
    """One wire to one peer, from dialling to its end."""

    wire: Wire

    def __init__(self, peer: int) -> None:
        self.peer = peer
        self.ended = threading.Event()
        self.heard = 0.0
        self.outbox: queue.SimpleQueue[Message | None] = queue.SimpleQueue()
        self.sending = threading.Lock()
        self.queued = 0  # messages put into the outbox
        self.written = 0  # those of them that the wire has taken

    def note_progress(self) -> None:
        self.heard = time.monotonic()
        _Node.advance(_Node.clock + 1)


class FramedLinks(Links):
    def __init__(self, transport: Transport, peers: Iterable[int], size: int, timeout: float) -> None:
        super().__init__(peers, transport.patience(timeout))
        self._transport = transport
        self._frame_bytes = transport.frame_bytes
        self._timeout = timeout
        # A chain of slow but healthy nodes can hold a node up for one timeout each, and no longer.
        self._longest_wait = timeout * (size + 1)
        self._silence = Outage(
            f"has not answered for {timeout:g} s (if it is only slow, raise timeout)", False
        )
        self._links: dict[int, _Link] = {}
        self._threads: list[threading.Thread] = []

    def _dial(self, peer: int) -> None:
        self._links[peer] = link = _Link(peer)
        self._start(partial(self._connect, link))

    def obstacle(self, peer: int) -> str:
        return self.outages[peer].reason if peer in self.outages else self._transport.obstacle(peer)

    def send(self, peer: int, message: Message) -> None:
        if peer not in self.connected:
            return
        link = self._links[peer]
        _Node.activity += 1
        # A small message goes out from this thread if the wire is free, which saves waking the writer.
        if link.queued == link.written and self._fits(message) and link.sending.acquire(blocking=False):
            try:
                if link.wire.send_nowait(self._first_frame(message)):
                    return
            except WireClosed:
                return
            finally:
                link.sending.release()
        link.queued += 1
        link.outbox.put(message)

    def wait(self, peer: int, ready: Callable[[], bool]) -> None:
        link, start = self._links[peer], time.monotonic()
        while True:
            silent = max(start, link.heard) + self._timeout
            deadlocked = max(start, _Node.ticked) + self._longest_wait
            remaining = min(silent, deadlocked) - time.monotonic()
            if remaining <= 0:
                self._end(link, self._silence if silent <= deadlocked else DEADLOCK)
                return
            if self._wait_for(lambda: ready() or peer in self.outages, remaining):
                return

    def wait_until(self, ready: Callable[[], bool], seconds: float) -> bool:
        _Node.advance(_Node.clock + 1)  # this wait has its own deadline, so it is no deadlock
        self._wait_for(ready, seconds)
        return True

    def drop_if_silent(self, peer: int) -> None:
        if peer in self.connected and time.monotonic() > self._links[peer].heard + self._timeout:
            self.drop(peer, self._silence)

    def drop(self, peer: int, outage: Outage) -> None:
        if peer in self.connected:
            self._end(self._links[peer], outage)

    def close(self, patient: bool) -> None:
        with _Node.changed:
            for peer in self._links.keys() - self.connected:
                self._end(self._links[peer], _CLOSED)
        # Closing a socket can discard what is still on its way, so the receiver of a goodbye closes it.
        for peer in self.peers:
            self.send(peer, Message(Channel.GOODBYE))
        try:
            if patient:
                for peer in list(self.connected):
                    self.wait(peer, lambda: False)
            else:
                self._wait_for(lambda: not self.connected, _GRACE_SECONDS)
        finally:
            for link in self._links.values():
                self._end(link, _CLOSED)
            # A thread that returns from a C++ library while the interpreter shuts down aborts the process.
            deadline = time.monotonic() + 4 * _GRACE_SECONDS
            for thread in self._threads:
                thread.join(max(0.0, deadline - time.monotonic()))
            self._transport.close()
            self._links = {peer: _Link(peer) for peer in self._links}  # which frees the wires
            self.trim()

    @staticmethod
    def _wait_for(ready: Callable[[], bool], seconds: float) -> bool:
        with _Node.changed:
            _Node.waiting += 1
            try:
                return _Node.changed.wait_for(ready, seconds)
            finally:
                _Node.waiting -= 1
                _Node.activity += 1

    def _start(self, work: Callable[[], None]) -> threading.Thread:
        thread = threading.Thread(target=work, name="torchdqn-link", daemon=True)
        with _Node.changed:
            thread.start()
            self._threads = [thread, *(other for other in self._threads if other.is_alive())]
        return thread

    def _connect(self, link: _Link) -> None:
        reader = None
        try:
            wire = self._transport.connect(link.peer, link.ended)
            with _Node.changed:
                if link.ended.is_set():
                    wire.close()
                    return
                link.wire, link.heard = wire, time.monotonic()
                self.connected.add(link.peer)
                reader = self._start(partial(self._read, link))
                self._start(partial(self._write, link))
                _Node.changed.notify_all()
            wire.wait_closed()
        except WireClosed as end:
            if reader is not None:
                reader.join(_GRACE_SECONDS)  # it may still hold messages that arrived in time
            else:
                link.ended.wait(_GRACE_SECONDS)  # or the next dial would follow at once
            self._end(link, Outage(str(end), end.gone))

    def _read(self, link: _Link) -> None:
        try:
            while True:
                self._read_message(link)
        except WireClosed as end:
            self._end(link, Outage(str(end), end.gone))

    def _read_message(self, link: _Link) -> None:
        frame = memoryview(link.wire.receive())
        if len(frame) < HEADER_BYTES:
            raise WireClosed(f"sent a damaged header (of {len(frame)} bytes)", gone=False)
        channel, generation, epoch, sequence, length = _HEADER.unpack_from(frame)
        if channel == Channel.HEARTBEAT:
            link.heard = time.monotonic()
            _Node.advance(min(length, 1 << 62))
            return
        if channel >= len(_CHANNELS) or length > self.payload_limit:
            raise WireClosed(f"sent a damaged header (channel {channel}, {length:,} bytes)", gone=False)
        if channel == Channel.GOODBYE:
            raise WireClosed
        link.note_progress()
        payload = self.buffer(length) if length else None
        if payload is not None and HEADER_BYTES + length > self._frame_bytes:
            for _ in link.wire.receive_body(self._body(payload)):
                link.note_progress()
        elif payload is not None:
            if len(frame) < HEADER_BYTES + length:
                raise WireClosed("sent a damaged message", gone=False)
            payload.numpy().data[:] = frame[HEADER_BYTES : HEADER_BYTES + length]
        message = Message(_CHANNELS[channel], generation, sequence, payload, epoch)
        with _Node.changed:
            if not link.ended.is_set():
                self.inbox[link.peer, channel].append(message)
                _Node.changed.notify_all()

    def _write(self, link: _Link) -> None:
        activity = _Node.activity
        with contextlib.suppress(WireClosed):  # the reader reports the end, after all that has arrived
            while True:
                try:
                    message = link.outbox.get(timeout=min(self._timeout / 10, 1.0))
                except queue.Empty:
                    # A node that is held up by a third says so, or its healthy neighbours would drop it.
                    # One that is stuck in its own code says nothing.
                    if _Node.waiting or activity != _Node.activity:
                        activity = _Node.activity
                        with link.sending:
                            link.wire.send(bytearray(_HEADER.pack(Channel.HEARTBEAT, 0, 0, 0, _Node.clock)))
                    continue
                if message is None:
                    return
                self._write_message(link, message)
                del message  # or its payload would stay out of the pool until the next one

    def _write_message(self, link: _Link, message: Message) -> None:
        with link.sending:
            link.wire.send(self._first_frame(message))
            if message.payload is not None and not self._fits(message):
                for _ in link.wire.send_body(self._body(message.payload)):
                    link.note_progress()
            link.written += 1

    def _fits(self, message: Message) -> bool:
        return message.payload is None or HEADER_BYTES + message.payload.numel() <= self._frame_bytes

    def _first_frame(self, message: Message) -> Frame:
        channel, generation, sequence, payload, epoch = message
        length = 0 if payload is None else payload.numel()
        frame = bytearray(_HEADER.pack(channel, generation, epoch, sequence, length))
        if payload is not None and self._fits(message):
            frame += payload.contiguous().numpy().data
        return frame

    def _body(self, payload: Tensor) -> list[memoryview]:
        whole, step = payload.contiguous().numpy().data, self._frame_bytes
        return [whole[start : start + step] for start in range(0, len(whole), step)]

    def _end(self, link: _Link, outage: Outage) -> None:
        with _Node.changed:
            if link.ended.is_set():
                return
            link.ended.set()
            had_wire = link.peer in self.connected
            self.connected.discard(link.peer)
            self.outages[link.peer] = outage
            _Node.changed.notify_all()
        if had_wire:
            link.outbox.put(None)
            link.wire.close()
