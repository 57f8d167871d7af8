"""Links over gloo: a group of two per edge, so that one failure closes one link.

gloo can neither poll a receive nor wait softly, so each link has a reader and a writer thread, and the
node waits on a condition. The reader always has a receive posted, which also keeps latency low.
"""

import contextlib
import queue
import struct
import threading
import time
from collections.abc import Callable, Mapping
from datetime import timedelta
from typing import Any

import torch

from .links import HEADER_BYTES, Channel, Links, Message, Outage

_HEADER = struct.Struct("<BBHQ")  # channel, generation, sequence, length of the payload
_HEADER_TAG, _PAYLOAD_TAG, _UNUSED_TAG = range(3)
_FOREVER = timedelta(days=3650)
_GRACE_SECONDS = 0.5
_CLOSED = Outage("closed its connection (it crashed, was killed, or left)", closed=True)


class GlooLinks(Links):
    def __init__(
        self, rank: int, size: int, groups: Mapping[int, Any], timeout: float, payload_limit: int
    ) -> None:
        super().__init__(groups)
        self._groups = dict(groups)
        self._other_end = {peer: int(peer > rank) for peer in groups}
        self._timeout = timeout
        # A chain of slow but healthy nodes can hold a node up for one timeout each, and no longer.
        self._longest_wait = timeout * (size + 1)
        self.payload_limit = payload_limit
        self._changed = threading.Condition()
        self._heard = dict.fromkeys(groups, 0.0)
        self._waiting = False
        self._waits = 0
        self._outbox: dict[int, queue.SimpleQueue[Message | None]] = {p: queue.SimpleQueue() for p in groups}
        self._threads = [self._start(work, peer) for peer in groups for work in (self._read, self._write)]

    def send(self, peer: int, message: Message) -> None:
        if peer not in self.outages:
            self._outbox[peer].put(message)

    def wait(self, peer: int, ready: Callable[[], bool]) -> None:
        start = time.monotonic()
        self._waiting = True
        try:
            with self._changed:
                while not ready() and peer not in self.outages:
                    silent = max(start, self._heard[peer]) + self._timeout
                    remaining = min(silent, start + self._longest_wait) - time.monotonic()
                    if remaining <= 0:
                        break
                    self._changed.wait(remaining)
                else:
                    return
        finally:
            self._waiting = False
            self._waits += 1
        if silent <= start + self._longest_wait:
            reason = f"has not answered for {self._timeout:g} s (if it is only slow, raise timeout)"
        else:
            reason = "is waiting too, for a message that never comes (make the same calls on every rank)"
        self._drop(peer, Outage(reason, closed=False))

    def close(self, patient: bool) -> None:
        # Closing a socket can discard what is still on its way, so the receiver of a goodbye closes it.
        for peer in self.peers:
            self.send(peer, Message(Channel.GOODBYE))
        try:
            with self._changed:
                self._changed.wait_for(
                    lambda: len(self.outages) == len(self.peers), self._timeout if patient else _GRACE_SECONDS
                )
        finally:
            for peer in self.peers:
                self._drop(peer, _CLOSED)
            # A thread that returns from gloo while the interpreter shuts down aborts the process.
            for thread in self._threads:
                thread.join(_GRACE_SECONDS * 4)
            self._groups.clear()
            self.trim()

    def _start(self, work: Callable[[int, Any], None], peer: int) -> threading.Thread:
        def run(group: Any) -> None:
            try:
                work(peer, group)
            except RuntimeError:
                # The reader may still hold messages that arrived in time, so only it reports the end.
                if work == self._read:
                    self._drop(peer, _CLOSED)

        thread = threading.Thread(target=run, args=(self._groups[peer],), name="torchdqn-link", daemon=True)
        thread.start()
        return thread

    def _read(self, peer: int, group: Any) -> None:
        source = self._other_end[peer]
        raw = bytearray(HEADER_BYTES)
        header = torch.frombuffer(raw, dtype=torch.uint8)
        next_header = group.recv([header], source, _HEADER_TAG)
        while True:
            next_header.wait(_FOREVER)
            self._heard[peer] = time.monotonic()
            channel, generation, sequence, length = _HEADER.unpack(raw)
            if channel > max(Channel) or length > self.payload_limit:
                reason = f"sent a damaged header (channel {channel}, {length:,} bytes)"
                self._drop(peer, Outage(reason, closed=False))
                return
            if channel == Channel.GOODBYE:
                self._drop(peer, _CLOSED)
                return
            payload = self.buffer(length) if length else None
            body = group.recv([payload], source, _PAYLOAD_TAG) if length else None
            # Posted now, so that the next header follows this payload without a round trip.
            next_header = group.recv([header], source, _HEADER_TAG)
            if body is not None:
                body.wait(_FOREVER)
                self._heard[peer] = time.monotonic()
            if channel == Channel.HEARTBEAT:
                continue
            with self._changed:
                self.inbox[peer, channel].append(Message(Channel(channel), generation, sequence, payload))
                self._changed.notify()
            del payload, body  # or it would stay out of the pool until the next message

    def _write(self, peer: int, group: Any) -> None:
        waits = self._waits
        while True:
            try:
                message = self._outbox[peer].get(timeout=min(self._timeout / 10, 1.0))
            except queue.Empty:
                # A node that is held up by a third says so, or its healthy neighbours would drop it.
                # One that is stuck in its own code says nothing.
                if not self._waiting and waits == self._waits:
                    continue
                message = Message(Channel.HEARTBEAT)
            if message is None:
                return
            waits = self._waits
            self._transmit(group, self._other_end[peer], message)
            del message

    @staticmethod
    def _transmit(group: Any, target: int, message: Message) -> None:
        length = 0 if message.payload is None else len(message.payload)
        raw = bytearray(_HEADER.pack(message.channel, message.generation, message.sequence, length))
        works = [group.send([torch.frombuffer(raw, dtype=torch.uint8)], target, _HEADER_TAG)]
        if length:
            works.append(group.send([message.payload], target, _PAYLOAD_TAG))
        for work in works:
            work.wait(_FOREVER)

    def _drop(self, peer: int, outage: Outage) -> None:
        with self._changed:
            if peer in self.outages:
                return
            self.outages[peer] = outage
            self._changed.notify()
        self._outbox[peer].put(None)
        # gloo has no call that closes a group under a waiting thread, but a timeout does just that.
        with contextlib.suppress(RuntimeError, KeyError):
            work = self._groups[peer].recv([torch.empty(1)], self._other_end[peer], _UNUSED_TAG)
            work.wait(timedelta(milliseconds=1))
