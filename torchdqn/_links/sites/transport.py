"""The transport between sites. A wire is the sidecar's session with one process of a neighbour."""

import json
import logging
import threading
import time
from collections import deque

from ..errors import NetworkError
from ..links import Obstacle
from ..transport import Frame, Transport, Wire, WireClosed
from . import members
from .process import SidecarProcess
from .roster import Roster
from .sidecar.protocol import PIECE_BYTES, WINDOW_BYTES, Ending, Record, cost
from .site import Site

_POLL_SECONDS = 0.1
_RESTART_SECONDS = 1.0
_ROSTER_SECONDS = 0.25  # between two looks for a new one
_REMOVED = f"{Ending.REMOVED}: ask its administrator to add it again, with a new key"
_NO_SIDECAR = "cannot be reached, since the process that runs gRPC for this site has ended"


class SiteWire(Wire):
    def __init__(self, sidecar: SidecarProcess, session: int) -> None:
        self.ending: tuple[str, bool] | None = None  # the arguments of WireClosed
        self._sidecar = sidecar
        self.session = session
        lock = threading.RLock()
        self._readable, self._writable = threading.Condition(lock), threading.Condition(lock)
        self._frames: deque[Frame] = deque()
        self._unacknowledged = 0  # the cost of the frames that the sidecar keeps, to send them again

    def send(self, frame: Frame) -> None:
        with self._writable:
            while not self.send_nowait(frame):
                self._writable.wait()

    def send_nowait(self, frame: Frame) -> bool:
        with self._writable:
            if self.ending is not None:
                raise WireClosed(*self.ending)
            if self._unacknowledged >= WINDOW_BYTES:
                return False
            self._unacknowledged += cost(frame)
            self._sidecar.write(Record.DATA, self.session, frame)
            return True

    def receive(self) -> Frame:
        with self._readable:
            while not self._frames:
                if self.ending is not None:
                    raise WireClosed(*self.ending)
                self._readable.wait()
            return self._frames.popleft()

    def close(self) -> None:
        self.end("was given up by this site", gone=False)

    def end(self, reason: str, gone: bool) -> None:
        with self._readable:
            self.ending = self.ending or (reason, gone)
            self._readable.notify_all()
            self._writable.notify_all()

    def on_record(self, kind: Record, body: bytes) -> None:
        with self._readable:
            if kind == Record.ACKNOWLEDGED:
                self._unacknowledged -= int(body)
                self._writable.notify()
            elif self.ending is None:
                self._frames.append(body)
                self._readable.notify()


class SiteTransport(Transport):
    frame_bytes = PIECE_BYTES
    start_timeouts = 10  # people start sites by hand
    reconnects = True

    def __init__(self, site: Site, purpose: str = "train") -> None:
        self._site = site
        self._purpose = purpose
        self._timeout = 1e8
        self._lifecycle = threading.Lock()  # held while a sidecar is started or stopped
        self._sidecar: SidecarProcess | None = None  # None until it is needed, also after its death
        self._changed = threading.Condition()
        self._wires: dict[int, SiteWire] = {}  # the latest to each peer
        self._obstacles: dict[int, Obstacle] = {}
        self._closed = False

    @property
    def size(self) -> int:
        return self._site.size

    def prepare(self, timeout: float) -> None:
        """Raises ``OSError`` if the site cannot listen. The shortest timeout of all connections counts."""
        members.look_beside(site := self._site)
        if site.removed:
            raise NetworkError(f"{site.describe(site.rank)} {_REMOVED}", site.rank, 0)
        self._timeout = min(self._timeout, timeout)
        self._running().write(Record.TIMEOUT, 0, repr(float(self._timeout)).encode())

    def connect(self, peer: int, cancelled: threading.Event) -> Wire | None:
        while not cancelled.is_set() and not self._closed:
            if self._site.removed:
                cancelled.wait(_POLL_SECONDS)
                continue
            try:
                sidecar = self._running()
            except OSError as error:
                self._obstacles[peer] = Obstacle(str(error), may_be_late=False)
                cancelled.wait(_RESTART_SECONDS)
                continue
            if (last := self._wires.get(peer)) is not None and last.ending is not None:
                sidecar.write(Record.RESET, last.session, b"")  # unless the session has ended with it
            sidecar.write(Record.CONNECT, peer, str(self._site.addresses[peer] or "").encode())
            with self._changed:
                while sidecar is self._sidecar and not cancelled.is_set():
                    if (wire := self._open_wire(peer)) is not None:
                        return wire
                    self._changed.wait(_POLL_SECONDS)
        return None

    def obstacle(self, peer: int) -> Obstacle | None:
        if self._site.removed or not self._site.is_member(peer):
            return Obstacle(f"this site {_REMOVED}" if self._site.removed else f"it {Ending.REMOVED}", False)
        if (known := self._obstacles.get(peer)) is not None and known.advice:
            return known
        if self._open_wire(peer) is not None:
            return None
        if address := self._site.addresses[peer]:
            return Obstacle(f"{address} has not answered yet")
        own = self._site.addresses[self._site.rank]
        return Obstacle(f"it has no address, and has not dialled {own} yet: if it runs, read what it says")

    def close(self) -> None:
        with self._lifecycle:
            self._closed = True
            if (sidecar := self._sidecar) is not None:
                sidecar.close()

    def _open_wire(self, peer: int) -> SiteWire | None:
        wire = self._wires.get(peer)
        return wire if wire is not None and wire.ending is None and not self._site.removed else None

    def _running(self) -> SidecarProcess:
        with self._lifecycle:
            if self._closed:
                raise OSError("this site has closed its links")
            if (sidecar := self._sidecar) is None:
                self._sidecar = sidecar = SidecarProcess(self._site, self._purpose, self._timeout)
                self._obstacles.clear()
                for work in [self._read, self._follow_roster][: 1 if self._site.roster is None else 2]:
                    threading.Thread(target=work, args=[sidecar], name="torchdqn-site", daemon=True).start()
            return sidecar

    def _follow_roster(self, sidecar: SidecarProcess) -> None:
        site, told = self._site, None
        while sidecar is self._sidecar:
            members.look_beside(site)
            if (roster := site.roster) is not None and roster is not told:
                told = roster
                sidecar.write(Record.ROSTER, site.rank, json.dumps(roster.as_data()).encode())
            self._cut_if_removed()
            time.sleep(_ROSTER_SECONDS)

    def _cut_if_removed(self) -> None:
        for wire in list(self._wires.values()) if self._site.removed else ():
            wire.end(Ending.REFUSES, gone=False)

    def _note(self, kind: Record, rank: int, body: bytes) -> None:
        site = self._site
        if kind == Record.EVENT:
            event, is_warning = json.loads(body)
            members.record(
                site, f"{site.describe(rank)} {event}", logging.WARNING if is_warning else logging.INFO
            )
        elif kind == Record.ROSTER:
            roster = Roster.parse(json.loads(body))
            members.take_up(site, roster, f"site {roster.sites[rank].name} (rank {rank})")
        elif not site.removed:
            site.removed = True
            members.record(site, f"{site.describe(rank)} {Ending.REFUSES}", logging.WARNING)
        self._cut_if_removed()

    def _read(self, sidecar: SidecarProcess) -> None:
        wires: dict[int, SiteWire] = {}  # by session
        try:
            for kind, subject, body in sidecar.records:
                if kind == Record.OBSTACLE:
                    self._obstacles[subject] = Obstacle(*json.loads(body))
                elif kind == Record.SESSION:
                    with self._changed:
                        self._wires[int(body)] = wires[subject] = SiteWire(sidecar, subject)
                        self._changed.notify_all()
                elif kind == Record.GONE:
                    ending = Ending(body.decode())
                    is_gone = ending in (Ending.LEFT, Ending.REMOVED) and not self._site.removed
                    wires.pop(subject).end(ending, is_gone)
                elif kind in (Record.EVENT, Record.ROSTER, Record.REMOVED):
                    self._note(kind, subject, body)
                else:
                    wires[subject].on_record(kind, body)
        finally:
            with self._changed:
                self._sidecar = None
                self._wires.clear()
                self._changed.notify_all()
            for wire in wires.values():
                wire.end(_NO_SIDECAR, gone=False)
            sidecar.close()
