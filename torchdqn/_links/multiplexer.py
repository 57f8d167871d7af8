"""A process's one wire to each neighbour, which carries the links of all its connections.

To make a link, the higher rank offers it under a tag that is new on the wire, with the connection's
``Ticket``. The lower rank accepts once one of its own connections dials with a ticket that fits. Either ends
the link with a goodbye, which the other answers.
"""

import contextlib
import itertools
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from .framed import TAGS, Activity, FramedWire, Wait
from .links import DEADLOCK, Channel, Links, Message, Obstacle, Outage, Ticket
from .payloads import decode_json, encode_json
from .pool import BufferPool
from .releases import incompatibility, own_release
from .reports import ABSENT, SILENT, Reports
from .transport import Transport, WireClosed

_GRACE_SECONDS = 0.5
_CLOSED = Outage(str(WireClosed()), closed=True)
_ABSENT = Obstacle("check that it is running and has the same topology")
_NOT_THIS_FAR = Obstacle("it is connected, but its program has not come this far: run the same on every rank")


@dataclass(eq=False)
class _Neighbour:
    """What is known of one wire. A fresh one stands for the next wire while that is dialled."""

    rank: int
    wire: FramedWire | None = None
    greeted: bool = False  # it has named its release
    incompatible: Outage | None = None
    links: dict[int, "MultiplexedLinks"] = field(default_factory=dict)  # by tag: offered, or connected
    offers: dict[int, Ticket] = field(default_factory=dict)  # the neighbour's, by tag


class Multiplexer:
    """It ends with the last connection that uses it. ``changed`` guards all of its state."""

    def __init__(self, transport: Transport, rank: int, size: int) -> None:
        self.transport = transport
        self._size = size
        self.closed = threading.Event()
        self.changed = threading.Condition()
        self.activity = Activity()
        self.pool = BufferPool()
        self.neighbours: dict[int, _Neighbour] = {}
        self.reports = Reports(rank, size)
        self.on_report: Callable[[], None] | None = None  # also called once more after the end
        self._rank = rank
        self._users: list[MultiplexedLinks] = []
        self._tags = itertools.count(1)
        self._payload_limit = 0
        self._threads: list[threading.Thread] = []

    @property
    def size(self) -> int:
        return max(self._size, self.transport.size)

    def open(self, timeout: float) -> "MultiplexedLinks":
        """A new connection's links, none of which is dialled yet."""
        if self.size > 1:
            self.transport.prepare(timeout)
        self.activity.heartbeat_seconds = min(self.activity.heartbeat_seconds, timeout / 10)
        links = MultiplexedLinks(self, timeout)
        with self.changed:
            self._users.append(links)
        return links

    def watch(self, on_report: Callable[[], None]) -> None:
        """Begin to exchange reports."""
        before, self.on_report = self.on_report, on_report
        if before is None:
            self._start(self._keep_reporting)

    def release(self, links: "MultiplexedLinks") -> None:
        with self.changed:
            for peer in links.connected | links.dialling:
                self.end_link(links, peer, _CLOSED)
            self._users.remove(links)
            self.pool.trim()
            if self._users:
                return
            self.closed.set()
        try:
            for neighbour in list(self.neighbours.values()):
                self.end_wire(neighbour, _CLOSED)
            # A thread that returns from a C++ library while the interpreter shuts down aborts the process.
            deadline = time.monotonic() + 4 * _GRACE_SECONDS
            for thread in self._threads:
                thread.join(max(0.0, deadline - time.monotonic()))
        finally:
            self.transport.close()

    def dial(self, links: "MultiplexedLinks", peer: int) -> None:
        with self.changed:
            links.dialling.add(peer)
            self._pair(self.neighbours.get(peer) or self._dial_wire(peer))

    def end_link(self, links: "MultiplexedLinks", peer: int, outage: Outage) -> None:
        with self.changed:
            if peer in links.connected or peer in links.dialling:
                links.connected.discard(peer)
                links.dialling.discard(peer)
                links.outages[peer] = outage
                if (route := links.routes.pop(peer, None)) is not None:
                    wire, tag = route
                    del self.neighbours[peer].links[tag]
                    wire.end(tag)
                self.changed.notify_all()

    def end_wire(self, neighbour: _Neighbour, outage: Outage) -> None:
        """Its links end with ``outage``. Those that are only being dialled wait for the next wire."""
        peer = neighbour.rank
        with self.changed:
            if self.neighbours.get(peer) is not neighbour or neighbour.wire is None:
                return
            for links in list(neighbour.links.values()):
                if peer in links.connected:
                    self.end_link(links, peer, outage)
                links.routes.pop(peer, None)
            del self.neighbours[peer]
            self.reports.forget(peer)
            if any(peer in links.dialling for links in self._users):
                self._dial_wire(peer)
        neighbour.wire.close()

    def wait_for(
        self, ready: Callable[[], bool], seconds: float, peer: int | None = None, since: float = 0
    ) -> bool:
        with self.changed:
            start, thread = time.monotonic(), threading.get_ident()
            self.activity.waits[thread] = Wait(start, peer, since or start)
            try:
                return self.changed.wait_for(ready, seconds)
            finally:
                del self.activity.waits[thread]
                self.activity.waited += time.monotonic() - start
                self.activity.events += 1

    @contextlib.contextmanager
    def attending(self) -> Iterator[None]:
        """In the block this process sends heartbeats, as it does while it waits."""
        self.activity.waits[0] = Wait(now := time.monotonic(), None, now)
        try:
            yield
        finally:
            del self.activity.waits[0]

    def _start(self, work: Callable[[], None]) -> threading.Thread:
        thread = threading.Thread(target=work, name="torchdqn-link", daemon=True)
        thread.start()
        self._threads = [thread, *(other for other in self._threads if other.is_alive())]
        return thread

    def _keep_reporting(self) -> None:
        while self.on_report is not None:
            if not (ended := self.closed.is_set()):
                with self.changed:
                    self._report()
            self.on_report()
            if ended:
                return
            self.closed.wait(self.reports.seconds)

    def _report(self) -> None:
        now, wait = time.monotonic(), min(self.activity.waits.values(), key=lambda w: w.since, default=None)
        awaited, cause = None, ""
        if wait is not None and wait.peer is None:
            awaited, cause = min((p for links in self._users for p in links.dialling), default=None), ABSENT
        elif wait is not None and wait.peer is not None and now - wait.since > self.reports.seconds / 2:
            awaited, cause = wait.peer, SILENT * self.is_silent(wait.peer)
        steps = sum(links.count_steps() for links in self._users)
        busy = (now if wait is None else wait.entered) - self.activity.waited
        self.reports.make(steps, sum(links.batches for links in self._users), busy, awaited, cause)
        for peer, neighbour in self.neighbours.items():
            wire = neighbour.wire
            if wire is not None and wire.is_idle and neighbour.greeted and neighbour.incompatible is None:
                wire.send(0, Message(Channel.REPORT, payload=encode_json(self.reports.message(peer))))

    def is_silent(self, peer: int) -> bool:
        """Whether not even its reports arrive."""
        wire = self.neighbours[peer].wire if peer in self.neighbours else None
        return wire is None or self.reports.is_silent(peer, wire.heard)

    def _dial_wire(self, peer: int) -> _Neighbour:
        self.neighbours[peer] = neighbour = _Neighbour(peer)
        self._start(lambda: self._connect(neighbour))
        return neighbour

    def _connect(self, neighbour: _Neighbour) -> None:
        if (wire := self.transport.connect(neighbour.rank, self.closed)) is None:
            return
        with self.changed:
            if self.closed.is_set():
                wire.close()
                return
            neighbour.wire = framed = FramedWire(wire, self.transport.frame_bytes, self.activity, self.pool)
            framed.send(0, own_release())
            reader = self._start(lambda: self._read(neighbour, framed))
            self._start(framed.write)
        try:
            wire.wait_closed()
        except WireClosed as end:
            reader.join(_GRACE_SECONDS)  # it may still hold messages that arrived in time
            self.end_wire(neighbour, Outage(str(end), end.gone))

    def _read(self, neighbour: _Neighbour, wire: FramedWire) -> None:
        try:
            incompatible = incompatibility(wire.receive(self._largest_payload)[1])
            if incompatible is not None:
                self.closed.wait(_GRACE_SECONDS)  # for the neighbour to read this end's release too
            with self.changed:
                neighbour.greeted, neighbour.incompatible = True, incompatible
                self._pair(neighbour)
            while incompatible is not None:
                wire.wire.receive()
            while True:
                self._deliver(neighbour, *wire.receive(self._largest_payload))
        except WireClosed as end:
            self.end_wire(neighbour, Outage(str(end), end.gone))

    def _largest_payload(self) -> int:
        """It never shrinks, since messages for a connection that has closed may still be on their way."""
        self._payload_limit = max([self._payload_limit, *(links.payload_limit for links in self._users)])
        return self._payload_limit

    def _deliver(self, neighbour: _Neighbour, tag: int, message: Message) -> None:
        peer, channel = neighbour.rank, message.channel
        with self.changed:
            if self.neighbours.get(peer) is not neighbour:
                raise WireClosed
            if channel == Channel.REPORT:
                self.reports.receive(peer, decode_json(message.payload), self.size)
            elif channel == Channel.OFFER:
                match decode_json(message.payload):
                    case [int(run), list(finished)]:
                        neighbour.offers[tag] = Ticket(run, finished)
                    case _:
                        raise WireClosed("sent a damaged handshake", gone=False)
                self._pair(neighbour)
            elif (links := neighbour.links.get(tag)) is None:
                neighbour.offers.pop(tag, None)  # withdrawn, unless the link has ended here already
            elif channel == Channel.GOODBYE:
                self.end_link(links, peer, _CLOSED)
            elif channel == Channel.ACCEPT:
                self._link_up(links, peer)
            else:
                links.inbox[peer, channel].append(message)
                self.changed.notify_all()

    def _pair(self, neighbour: _Neighbour) -> None:
        peer, wire = neighbour.rank, neighbour.wire
        if wire is None or not neighbour.greeted or self.neighbours.get(peer) is not neighbour:
            return
        for links in [links for links in self._users if peer in links.dialling and peer not in links.routes]:
            if neighbour.incompatible is not None:
                self.end_link(links, peer, neighbour.incompatible)
            elif self._rank > peer:
                tag = next(self._tags) % TAGS
                neighbour.links[tag], links.routes[peer] = links, (wire, tag)
                wire.send(tag, Message(Channel.OFFER, payload=encode_json(links.ticket)))
            elif fitting := [tag for tag, ticket in neighbour.offers.items() if ticket.fits(links.ticket)]:
                del neighbour.offers[tag := fitting[0]]
                neighbour.links[tag], links.routes[peer] = links, (wire, tag)
                wire.send(tag, Message(Channel.ACCEPT))
                self._link_up(links, peer)

    def _link_up(self, links: "MultiplexedLinks", peer: int) -> None:
        links.dialling.discard(peer)
        links.connected.add(peer)
        self.changed.notify_all()


class MultiplexedLinks(Links):
    """One connection's share of the wires, with its own timeout."""

    def __init__(self, multiplexer: Multiplexer, timeout: float) -> None:
        super().__init__(timeout, multiplexer.transport.start_timeouts * timeout, multiplexer.pool)
        self.routes: dict[int, tuple[FramedWire, int]] = {}  # each peer's wire, and the link's tag on it
        self._multiplexer = multiplexer
        self._opened = time.monotonic()
        self._silence = Outage(
            f"has not answered for {timeout:g} s (if it is only slow, raise timeout)", False
        )

    @property
    def multiplexer(self) -> Multiplexer:
        return self._multiplexer

    def _dial(self, peer: int) -> None:
        self._multiplexer.dial(self, peer)

    def obstacle(self, peer: int) -> Obstacle:
        neighbour = self._multiplexer.neighbours.get(peer)
        usual = _NOT_THIS_FAR if neighbour is not None and neighbour.greeted else None
        return self._multiplexer.transport.obstacle(peer) or usual or _ABSENT

    def send(self, peer: int, message: Message) -> None:
        if peer in self.connected and (route := self.routes.get(peer)) is not None:
            self._multiplexer.activity.events += 1
            route[0].send(route[1], message)

    def wait(self, peer: int, ready: Callable[[], bool]) -> None:
        multiplexer, start = self._multiplexer, time.monotonic()
        while True:
            route = self.routes.get(peer)
            silent = max(start, route[0].heard if route else start) + self.timeout
            # A chain of slow but healthy nodes can hold a node up for one timeout each, and no longer.
            deadlocked = max(start, multiplexer.activity.ticked) + self.timeout * (multiplexer.size + 1)
            if (remaining := min(silent, deadlocked) - time.monotonic()) <= 0:
                self.drop(peer, self._silence if silent <= deadlocked else DEADLOCK)
                self.drop_if_silent(peer)
                return
            if multiplexer.wait_for(lambda: ready() or peer in self.outages, remaining, peer, start):
                return

    def wait_until(self, ready: Callable[[], bool], seconds: float) -> bool:
        self._multiplexer.activity.tick()  # this wait has its own deadline, so it is no deadlock
        self._multiplexer.wait_for(ready, seconds)
        return True

    def drop_if_silent(self, peer: int) -> None:
        neighbour = self._multiplexer.neighbours.get(peer)
        if neighbour is None or neighbour.wire is None:
            return
        if time.monotonic() >= max(neighbour.wire.heard, self._opened) + self.timeout:
            if not self._multiplexer.transport.reconnects:  # the wire may be broken for good
                self._multiplexer.end_wire(neighbour, self._silence)
            elif peer in self.connected:
                self.drop(peer, self._silence)

    def drop(self, peer: int, outage: Outage) -> None:
        self._multiplexer.end_link(self, peer, outage)

    def close(self, patient: bool) -> None:
        try:
            for peer in list(self.dialling):
                self.drop(peer, _CLOSED)
            # Closing a socket can discard what is still on its way, so wait for each goodbye's answer.
            for peer in list(self.connected):
                self.send(peer, Message(Channel.GOODBYE))
            if patient:
                for peer in list(self.connected):
                    self.wait(peer, lambda: False)
            else:
                self._multiplexer.wait_for(lambda: not self.connected, _GRACE_SECONDS)
        finally:
            self._multiplexer.release(self)
