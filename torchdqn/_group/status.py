"""Saying how a process's connections are doing: in the log after a stall, and always in its status file.

It runs in the thread that sends the reports, so it goes on while the program is held up.
"""

import contextlib
import logging
import os
import socket
import time
from typing import Any

from .._links.multiplexer import MultiplexedLinks, Multiplexer
from .._links.reports import ABSENT, BUSY, LINK, SILENT, Holdup
from .._links.status_file import VERSION, StatusFile
from .._links.world import World
from .connection import Connection

_STALL_SECONDS = 4.0
_FIRST_REMINDER, _LAST_REMINDER = 15.0, 600.0  # the pause doubles, so that slow steps do not fill the log
_CAUSES = {
    BUSY: "which is busy in its own code",
    ABSENT: "which has not connected to {}",
    SILENT: "which does not answer {}: it is frozen, or their link is cut",
    LINK: "whose link with {} is slow, unless the two make different calls",
}
_log = logging.getLogger("torchdqn")


def slowest(connection: Connection) -> int | None:
    """The member that takes longest over a batch. None in a simulation, and until all have reported."""
    if not isinstance(connection.links, MultiplexedLinks):
        return None
    multiplexer, members = connection.links.multiplexer, connection.membership.members
    with multiplexer.changed:
        reports = multiplexer.reports.current()
    seconds = {rank: reports[rank].batch_seconds for rank in members if rank in reports}
    if len(seconds) < len(members) or not any(seconds.values()):
        return None
    return max(seconds, key=seconds.__getitem__)


class Status:
    def __init__(self, world: World) -> None:
        self._world = world
        self._file = StatusFile(None if world.site is None else world.site.path)
        self._connections: list[Connection] = []
        self._reminders: dict[
            tuple[int, str], tuple[float, float]
        ] = {}  # when next, and the pause until then
        self._awake_since = self._updated = time.monotonic()

    def follow(self, connection: Connection) -> None:
        if isinstance(links := connection.links, MultiplexedLinks) and self._world.size > 1:
            self._connections = [connection, *(other for other in self._connections if not other.closed)]
            links.multiplexer.watch(lambda: self._update(links.multiplexer))

    def _update(self, multiplexer: Multiplexer) -> None:
        now = time.monotonic()
        if now > self._updated + _STALL_SECONDS:  # this process was the one that stood still
            self._awake_since = now
        self._updated = now
        if not self._connections:
            return
        connection = max(self._connections, key=lambda c: (not c.closed, c.links.batches * (not c.closed)))
        with multiplexer.changed:
            waits = [wait.since for wait in multiplexer.activity.waits.values() if wait.peer is not None]
            waited = now - max(min(waits, default=now), self._awake_since)
            holdup = None if connection.closed else multiplexer.reports.holdup()
            status = self._describe(connection, multiplexer, holdup, waited)
        if holdup is not None and waited >= _STALL_SECONDS and self._is_due(holdup, now):
            _log.warning(
                "%s has waited %.0f s at step %d for %s",
                *(connection.name, waited, status["step"], status["reason"]),
            )
        with contextlib.suppress(OSError):  # the command then says that the status is old, or missing
            self._file.write(status)
        if connection.closed and multiplexer.closed.is_set():
            self._file.close()
            self._connections = [other for other in self._connections if not other.closed]

    def _is_due(self, holdup: Holdup, now: float) -> bool:
        due, pause = self._reminders.get(holdup[:2], (now, 0.0))
        if now < due:
            return False
        pause = _FIRST_REMINDER if now >= due + pause else min(2 * pause, _LAST_REMINDER)
        self._reminders[holdup[:2]] = now + pause, pause
        return True

    def _describe(
        self, connection: Connection, multiplexer: Multiplexer, holdup: Holdup | None, waited: float
    ) -> dict[str, Any]:
        world, reports, links = self._world, multiplexer.reports.current(), connection.links
        state, members = _state(connection), set(connection.membership.members)
        if connection.starting or connection.outside:  # no membership holds for it yet
            near = {peer for peer in connection.peers if peer in links.connected}
            far = multiplexer.reports.current(recent=True).keys() - connection.peers
            members = {peer for peer in near if not multiplexer.is_silent(peer)} | far | {world.rank}
            members &= set(connection.roster.members)
        if state == "training" and holdup is not None and waited >= multiplexer.reports.seconds * 2:
            state = "waiting"
        elif state == "training":
            holdup = None
        reason = connection.error and f"{connection.error!r:.500}"
        if holdup is not None:
            reason = f"{world.name(holdup.rank)}, {_CAUSES[holdup.cause].format(world.name(holdup.witness))}"

        def name(rank: int) -> str:
            return f"rank {rank}" if world.site is None else world.site.names[rank]

        def link(peer: int) -> dict[str, Any]:
            up = not connection.closed and peer in links.connected
            silent = up and multiplexer.is_silent(peer)
            seconds = multiplexer.reports.round_trip(peer) if up and not silent else None
            return {
                "state": "silent" if silent else "up" if up else "down",
                "round_trip_ms": seconds and round(1000 * seconds, 2),
                "problem": None if up or connection.closed else links.obstacle(peer).advice,
            }

        last = holdup.rank if holdup is not None and state == "waiting" else slowest(connection)
        return {
            "version": VERSION,
            "node": name(world.rank),
            "rank": world.rank,
            "state": state,
            "reason": reason,
            "step": links.count_steps(),
            "members": [name(rank) for rank in sorted(members)],
            "missing": [name(rank) for rank in connection.roster.members if rank not in members],
            "slowest": None if last is None else name(last),
            "waiting_for": holdup and name(holdup.rank),
            "waited_seconds": round(waited, 1) if state == "waiting" else None,
            "batch_seconds": {name(r): report.batch_seconds for r, report in reports.items() if r in members},
            "links": {name(peer): link(peer) for peer in connection.peers},
            "versions": {name(r): report.versions for r, report in reports.items() if r in members},
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "port": None if world.site else os.environ.get("MASTER_PORT"),
            "time": time.time(),
        }


def _state(connection: Connection) -> str:
    if connection.closed:
        return "finished" if connection.error is None else "failed"
    if connection.paused:
        return "paused"
    return "starting" if connection.starting else "rejoining" if connection.outside else "training"
