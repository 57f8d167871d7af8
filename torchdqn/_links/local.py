"""Links between the nodes of a simulation. It has no clock: a wait times out when no node can go on."""

import math
from collections.abc import Callable

from .links import DEADLOCK, Links, Message, Obstacle, Outage
from .pool import BufferPool
from .simulation import SimulatedNode

_LEFT = Outage("has left (it returned, failed or closed its optimizer)", closed=True)


class LocalLinks(Links):
    def __init__(self, node: SimulatedNode) -> None:
        super().__init__(math.inf, math.inf, BufferPool())
        self._node = node
        self._others: dict[int, LocalLinks] = {}
        node.links.append(self)

    def _dial(self, peer: int) -> None:
        self.dialling.add(peer)
        self.pair(peer)

    def pair(self, peer: int) -> None:
        """Connect to ``peer`` if both ends are dialling, and the way is free."""
        rank, simulation = self._node.rank, self._node.simulation
        if peer not in self.dialling or frozenset((rank, peer)) in simulation.severed:
            return
        for other in simulation.nodes[peer].links:
            if rank in other.dialling and other.ticket.fits(self.ticket):
                for end, far_end in ((self, other), (other, self)):
                    end.dialling.remove(far_end._node.rank)
                    end.connected.add(far_end._node.rank)
                    end._others[far_end._node.rank] = far_end
                    end._node.wake()
                return

    def obstacle(self, peer: int) -> Obstacle:
        if self._node.simulation.nodes[peer].finished:
            return Obstacle(f"it {_LEFT.reason}", may_be_late=False)
        return Obstacle("give every rank the same topology, and make the same calls on each", False)

    def send(self, peer: int, message: Message) -> None:
        if (other := self._others.get(peer)) is not None:
            other.inbox[self._node.rank, message.channel].append(message)
            other._node.wake()

    def wait(self, peer: int, ready: Callable[[], bool]) -> None:
        if not self._node.block(lambda: ready() or peer in self.outages):
            self.cut(peer, DEADLOCK)

    def wait_until(self, ready: Callable[[], bool], seconds: float) -> bool:
        return self._node.block(ready, seconds)

    def drop_if_silent(self, peer: int) -> None:
        """A simulated link never fails unnoticed."""

    def drop(self, peer: int, outage: Outage) -> None:
        if peer in self.dialling:
            self.dialling.remove(peer)
            self.outages[peer] = outage
        self.cut(peer, outage, _LEFT)

    def close(self, patient: bool) -> None:
        for peer in sorted(self.dialling | self.connected):
            self.drop(peer, _LEFT)
        self.pool.trim()

    def cut(self, peer: int, outage: Outage, far_outage: Outage | None = None) -> None:
        """End one link, for both ends."""
        if (other := self._others.get(peer)) is not None:
            self._end(peer, outage)
            other._end(self._node.rank, far_outage or outage)

    def _end(self, peer: int, outage: Outage) -> None:
        del self._others[peer]
        self.connected.remove(peer)
        self.outages[peer] = outage
        self._node.wake()
