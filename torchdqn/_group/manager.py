"""The owner of a process's links and memberships."""

import os
import threading
from collections import deque
from collections.abc import Mapping
from typing import Any

from .._links.links import Links, Ticket
from .._links.local import LocalLinks
from .._links.multiplexer import Multiplexer
from .._links.world import World
from .._topology.topology import Topology, full_membership
from .connection import Connection
from .election import Standing
from .endpoint import Traffic
from .status import Status

_managers: dict[tuple[int, World], "Manager"] = {}  # by process id, since a forked child inherits no links


class Manager:
    """It holds one wire to each neighbour for as long as any of its connections is open.

    Most programs have one connection. Each further optimizer has its own, on the same wires, because it may
    have another graph and takes a lost rank back at its own steps.
    """

    def __init__(self, world: World) -> None:
        self.world = world
        self._connections: dict[Connection, int] = {}  # the open ones, each with the thread that opened it
        self._finished_runs: deque[int] = deque(maxlen=16)
        self._multiplexer: Multiplexer | None = None
        self._status = Status(world)

    @classmethod
    def of(cls, world: World) -> "Manager":
        """The manager of this process, or of this simulated node."""
        if (node := world.simulated) is not None:
            manager: Manager = node.manager or cls(world)
            node.manager = manager
            return manager
        return _managers.setdefault((os.getpid(), world), cls(world)) if world.size > 1 else cls(world)

    def connect(
        self,
        topology: Topology,
        description: Mapping[str, Any],
        *,
        timeout: float,
        tolerant: bool = False,
        largest_payload: int = 0,
        traffic: Traffic | None = None,
        min_ranks: int | None = None,
        saved_steps: int = -1,
    ) -> Connection:
        """Link up with what the neighbours are opening now, which must have the same ``description`` (JSON).

        If they are training already, the connection is ``outside`` and holds their ``welcome``. They
        go on from this rank's checkpoint if they have paused at fewer than its ``saved_steps``.
        """
        links = self._new_links(timeout)
        roster = self.world.roster() or full_membership(topology)
        peers = tuple(roster.weights(self.world.rank))
        links.ticket = Ticket(finished=tuple(self._finished_runs))
        connection = Connection(self.world, roster, links, traffic or Traffic(), description, self._forget)
        connection.min_ranks = min_ranks
        connection.allow(largest_payload)
        self._status.follow(connection)
        self._connections[connection] = threading.get_ident()
        earlier = self.siblings(connection)
        try:
            for other in earlier:
                other.suspend(peers)
            connection.start(tolerant, Standing(saved_steps))
        except BaseException as error:
            connection.abort(error)
            raise
        finally:
            for other in earlier:
                other.resume(peers)
        return connection

    def siblings(self, connection: Connection) -> list[Connection]:
        """The other open connections of the same thread, which stand still while this one waits."""
        thread, everyone = self._connections.get(connection), list(self._connections.items())
        return [other for other, opener in everyone if opener == thread and other is not connection]

    def _new_links(self, timeout: float) -> Links:
        world = self.world
        if world.simulated is not None:
            return LocalLinks(world.simulated)
        if self._multiplexer is None or self._multiplexer.closed.is_set():
            self._multiplexer = Multiplexer(world.transport(), world.rank, world.size)
        return self._multiplexer.open(timeout)

    def _forget(self, connection: Connection, finished: bool) -> None:
        self._connections.pop(connection, None)
        if finished and (run := connection.links.ticket.run):
            self._finished_runs.append(run)
