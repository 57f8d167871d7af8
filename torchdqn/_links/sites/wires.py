"""A process's wires. All that lead to one neighbour share one session of the sidecar, and so one port."""

import itertools
import json
import struct
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from ..transport import Frame, Wire, WireClosed
from .process import SidecarProcess
from .sidecar.protocol import Record
from .site import Site

WINDOW_BYTES = 1 << 24  # what a wire may have sent and not yet read: enough for 1 Gbit/s over 130 ms

_HEADER = struct.Struct("<IBII")  # the connection's number, which is also the lane; the kind; wire; value
_FRAME = 0  # for the receiver's wire
_CREDIT = 1  # for the receiver's wire, of which so many more bytes have been read
_OFFER = 2  # of the sender's wire, in answer to the wire in the value
_CLOSE = 3  # of the sender's wire
_CREDIT_LANE = 0xFFFFFFFF  # credit must not queue behind frames
_FRAME_OVERHEAD = 512  # what a waiting frame takes in memory beyond its bytes
_MOST_OFFERS = 1024
_NO_WIRE = 0
_POLL_SECONDS = 0.1
_ENDED = "has ended (it crashed, was killed, or left)"
_CANCELLED = "is no longer waited for"
_NO_SIDECAR = "cannot be reached, since the process that runs gRPC for this site has ended"


@dataclass(eq=False)
class _Session:
    """The way to one process of a neighbour."""

    number: int
    peer: int
    offers: dict[int, int] = field(default_factory=dict)  # its latest unpaired wire for each connection


class SiteWire(Wire):
    def __init__(self, board: "Switchboard", peer: int, connection: int, number: int) -> None:
        self.peer = peer
        self.connection = connection
        self.number = number
        self.session: _Session | None = None  # set once it is paired
        self.partner = _NO_WIRE
        self.frames: deque[Frame] = deque()
        self.in_flight = 0  # bytes sent, for which no credit has come back
        self.arrived = 0  # bytes received, for which no credit has gone back
        self.consumed = 0  # the part of those that has been read
        self.ending: tuple[str, bool] | None = None  # the arguments of WireClosed
        self.readable = threading.Condition(board.lock)
        self._board = board

    def send(self, frame: Frame) -> None:
        self._board.send(self, frame, block=True)

    def send_nowait(self, frame: Frame) -> bool:
        return self._board.send(self, frame, block=False)

    def receive(self) -> Frame:
        return self._board.receive(self)

    def close(self) -> None:
        self._board.hang_up(self)

    def raise_if_ended(self) -> None:
        if self.ending is not None:
            raise WireClosed(*self.ending)


class Switchboard:
    """Pairs wires with the neighbours', and sorts the arriving frames.

    Each end offers its wire's number beside the last one that it saw from the other, until it finds its own
    echoed. So no frame travels before both ends have asked for the wire, and a stale offer pairs nothing.
    """

    def __init__(self, site: Site, purpose: str = "train") -> None:
        self.lock = threading.RLock()
        self.running = True
        self._site = site
        self._changed = threading.Condition(self.lock)  # a wire was paired or ended, or a window has room
        self._numbers = itertools.count(_NO_WIRE + 1)
        self._wires: dict[int, SiteWire] = {}
        self._sessions: dict[int, _Session] = {}
        self._obstacles: dict[int, str] = {}
        self._sidecar = SidecarProcess(site, purpose)
        threading.Thread(target=self._read, name="torchdqn-site", daemon=True).start()

    def connect(
        self,
        peer: int,
        connection: int,
        timeout: float,
        cancelled: threading.Event,
        waiting: Callable[[], None] | None = None,
    ) -> SiteWire:
        """``waiting`` is called several times a second until the wire is paired."""
        address = self._site.addresses[peer]
        request = {"address": address and str(address), "timeout": float(timeout)}
        self._sidecar.write(Record.CONNECT, peer, json.dumps(request).encode())
        with self.lock:
            if not self.running:
                raise WireClosed(_NO_SIDECAR, gone=False)
            wire = SiteWire(self, peer, connection, next(self._numbers))
            self._wires[wire.number] = wire
            if session := self._session_with(peer):
                self._offer(wire, session)
        try:
            while True:
                with self.lock:
                    if self._changed.wait_for(lambda: wire.session, _POLL_SECONDS):
                        return wire
                    wire.raise_if_ended()
                if cancelled.is_set():
                    raise WireClosed(_CANCELLED, gone=False)
                if waiting is not None:
                    waiting()
        except BaseException:
            self.hang_up(wire)
            raise

    def obstacle(self, peer: int) -> str:
        """Why there is no wire to ``peer`` yet."""
        with self.lock:
            if reason := self._obstacles.get(peer):
                return reason
            if self._session_with(peer):
                return "it is connected, but its program has not come this far: run the same at every site"
        if address := self._site.addresses[peer]:
            return f"{address} has not answered yet"
        return f"it has no address, and has not dialled {self._site.addresses[self._site.rank]} yet"

    def send(self, wire: SiteWire, frame: Frame, block: bool) -> bool:
        with self.lock:
            wire.raise_if_ended()
            while wire.in_flight >= WINDOW_BYTES:
                if not block:
                    return False
                self._changed.wait()
                wire.raise_if_ended()
            wire.in_flight += _cost(frame)
            self._write(wire.session, _HEADER.pack(wire.connection, _FRAME, wire.partner, 0), frame)
            return True

    def receive(self, wire: SiteWire) -> Frame:
        with self.lock:
            while not wire.frames:
                wire.raise_if_ended()
                wire.readable.wait()
            frame = wire.frames.popleft()
            wire.consumed += _cost(frame)
            if wire.consumed >= WINDOW_BYTES // 8:
                self._write(wire.session, _HEADER.pack(_CREDIT_LANE, _CREDIT, wire.partner, wire.consumed))
                wire.arrived -= wire.consumed
                wire.consumed = 0
            return frame

    def hang_up(self, wire: SiteWire, reason: str = "was given up by this site") -> None:
        with self.lock:
            if wire.ending is None:
                session = wire.session or self._session_with(wire.peer)
                self._write(session, _HEADER.pack(wire.connection, _CLOSE, wire.number, 0))
            self._end(wire, reason, False)

    def close(self) -> None:
        self._sidecar.close()

    def _session_with(self, peer: int) -> _Session | None:
        return next((session for session in self._sessions.values() if session.peer == peer), None)

    def _write(self, session: _Session | None, *parts: Frame) -> None:
        if session is not None:
            self._sidecar.write(Record.DATA, session.number, *parts)

    def _offer(self, wire: SiteWire, session: _Session) -> None:
        wire.partner = session.offers.get(wire.connection, _NO_WIRE)
        self._write(session, _HEADER.pack(wire.connection, _OFFER, wire.number, wire.partner))

    def _end(self, wire: SiteWire, *ending: *tuple[str, bool]) -> None:
        if self._wires.pop(wire.number, None):
            wire.ending = ending
            wire.readable.notify_all()
            self._changed.notify_all()

    def _read(self) -> None:
        try:
            for record in self._sidecar.records:
                with self.lock:
                    self._on_record(*record)
        finally:
            with self.lock:
                self.running = False
                for wire in list(self._wires.values()):
                    self._end(wire, _NO_SIDECAR, False)

    def _on_record(self, kind: Record, subject: int, body: bytes) -> None:
        if kind == Record.DATA:
            self._on_piece(self._sessions[subject], body)
        elif kind == Record.OBSTACLE:
            self._obstacles[subject] = body.decode()
        elif kind == Record.SESSION:
            session = self._sessions[subject] = _Session(subject, int(body))
            for wire in self._unpaired(session.peer):
                self._offer(wire, session)
        elif kind == Record.GONE:
            session = self._sessions.pop(subject)
            for wire in [wire for wire in self._wires.values() if wire.session is session]:
                self._end(wire, _ENDED, True)

    def _on_piece(self, session: _Session, piece: bytes) -> None:
        if len(piece) < _HEADER.size:
            return
        connection, kind, number, value = _HEADER.unpack_from(piece)
        if kind == _OFFER:
            self._on_offer(session, number, connection, value)
        elif kind == _CLOSE:
            session.offers = {key: offer for key, offer in session.offers.items() if offer != number}
            for wire in [w for w in self._wires.values() if w.session is session and w.partner == number]:
                self._end(wire, "closed its connection (it failed or left)", True)
        # The session is checked too, or one neighbour could write into another's wire.
        elif (own := self._wires.get(number)) and own.session is session:
            if kind == _FRAME:
                self._on_frame(own, memoryview(piece)[_HEADER.size :])
            elif kind == _CREDIT:
                own.in_flight = max(0, own.in_flight - value)
                self._changed.notify_all()

    def _on_frame(self, wire: SiteWire, frame: Frame) -> None:
        if wire.arrived >= WINDOW_BYTES:
            self.hang_up(wire, "sent more than this site had room for: install the same torchdqn at both")
            return
        wire.arrived += _cost(frame)
        wire.frames.append(frame)
        wire.readable.notify()

    def _on_offer(self, session: _Session, number: int, connection: int, echo: int) -> None:
        if any(wire.session is session and wire.partner == number for wire in self._wires.values()):
            return
        if len(session.offers) >= _MOST_OFFERS and connection not in session.offers:
            return
        session.offers[connection] = number
        for wire in [wire for wire in self._unpaired(session.peer) if wire.connection == connection][:1]:
            if wire.partner != number:
                self._offer(wire, session)
            if echo == wire.number:
                wire.session = session
                del session.offers[connection]
                self._changed.notify_all()

    def _unpaired(self, peer: int) -> list[SiteWire]:
        return [wire for wire in self._wires.values() if wire.peer == peer and wire.session is None]


def _cost(frame: Frame) -> int:
    return memoryview(frame).nbytes + _FRAME_OVERHEAD
