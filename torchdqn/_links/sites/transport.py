"""The transport between sites. All connections of a process share one switchboard, and so one port."""

import atexit
import logging
import os
import threading
import time

from ..transport import Transport, Wire
from .sidecar.protocol import PIECE_BYTES
from .site import Site
from .wires import Switchboard

_START_TIMEOUTS = 10  # people start sites by hand, so the first wait is longer than any later one
_QUIET_SECONDS = 3.0  # the least time between two notices of whom a site waits for
_REMINDER_SECONDS = 60.0  # and the most

_log = logging.getLogger("torchdqn")


class SiteTransport(Transport):
    frame_bytes = PIECE_BYTES

    def __init__(self, site: Site, number: int, timeout: float) -> None:
        self._site = site
        self._number = number
        self._timeout = timeout
        self._met: set[int] = set()
        self._port = _ports.setdefault((os.getpid(), site), _Port(site))
        self._board = self._port.acquire(self)

    def connect(self, peer: int, cancelled: threading.Event) -> Wire:
        notice = _Notice(self._site, self._board, peer)
        wire = self._board.connect(
            peer, self._number, self._timeout, cancelled, None if peer in self._met else notice.waiting
        )
        self._met.add(peer)
        notice.connected()
        return wire

    def obstacle(self, peer: int) -> str:
        return f"site {self._site.names[peer]}: {self._board.obstacle(peer)}"

    def patience(self, timeout: float) -> float:
        return _START_TIMEOUTS * timeout

    def close(self) -> None:
        self._port.release(self)


class _Notice:
    """Tells the user whom this site waits for, and why."""

    def __init__(self, site: Site, board: Switchboard, peer: int) -> None:
        self._names = site.name, site.describe(peer)
        self._board = board
        self._peer = peer
        self._said = ""
        self._said_at = time.monotonic()

    def waiting(self) -> None:
        obstacle = self._board.obstacle(self._peer)
        pause = _REMINDER_SECONDS if obstacle == self._said else _QUIET_SECONDS
        if time.monotonic() >= self._said_at + pause:
            self._said, self._said_at = obstacle, time.monotonic()
            _log.warning("site %s is waiting for %s: %s", *self._names, obstacle)

    def connected(self) -> None:
        if self._said:
            _log.warning("site %s is connected to %s", *self._names)


class _Port:
    """A site's switchboard, which stays open between connections until the process exits."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._lock = threading.RLock()
        self._board: Switchboard | None = None
        self._users: set[SiteTransport] = set()
        self._exiting = False

    def acquire(self, user: SiteTransport) -> Switchboard:
        with self._lock:
            if self._board is None or not self._board.running:
                self._board = Switchboard(self._site)
            self._users.add(user)
            return self._board

    def release(self, user: SiteTransport) -> None:
        with self._lock:
            self._users.discard(user)
            if self._exiting:
                self.exit()

    def exit(self) -> None:
        """An optimizer's own exit handler may run before this one or after it."""
        with self._lock:
            self._exiting = True
            if self._board is not None and not self._users:
                self._board.close()
                self._board = None


_ports: dict[tuple[int, Site], _Port] = {}  # by process id, since a forked child inherits no sidecar


@atexit.register
def _close_ports() -> None:
    for (process, _), port in list(_ports.items()):
        if process == os.getpid():
            port.exit()
