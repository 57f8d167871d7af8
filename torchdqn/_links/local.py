"""Links between the nodes of a simulation. It has no clock: a wait times out when no node can go on."""

import math
from collections.abc import Callable, Iterable

from .links import DEADLOCK, Links, Message, Outage
from .simulation import SimulatedNode

_LEFT = Outage("has left (it returned, failed or closed its optimizer)", closed=True)


class LocalLinks(Links):
    def __init__(self, node: SimulatedNode, peers: Iterable[int]) -> None:
        super().__init__(peers, patience=math.inf)
        self._node = node
        self._number = len(node.links)
        self._dialling: set[int] = set()
        self._others: dict[int, LocalLinks] = {}
        node.links.append(self)

    def _dial(self, peer: int) -> None:
        self._dialling.add(peer)
        self.pair(peer)

    def pair(self, peer: int) -> None:
        """Connect to ``peer`` if both ends are dialling, and the way is free."""
        rank, simulation = self._node.rank, self._node.simulation
        theirs = simulation.nodes[peer].links[self._number : self._number + 1]
        if not theirs or peer not in self._dialling or frozenset((rank, peer)) in simulation.severed:
            return
        if rank in (other := theirs[0])._dialling:
            for end, far_end in ((self, other), (other, self)):
                end._dialling.remove(far_end._node.rank)
                end.connected.add(far_end._node.rank)
                end._others[far_end._node.rank] = far_end
                end._node.wake()

    def obstacle(self, peer: int) -> str:
        if self._node.simulation.nodes[peer].finished:
            return f"it {_LEFT.reason}"
        return "give every rank the same topology, and make the same calls on each"

    def send(self, peer: int, message: Message) -> None:
        if (other := self._others.get(peer)) is not None:
            other.inbox[self._node.rank, message.channel].append(message)
            other._node.wake()

    def wait(self, peer: int, ready: Callable[[], bool]) -> None:
        if not self._node.block(lambda: ready() or peer in self.outages):
            self.cut(peer, DEADLOCK)

    def wait_until(self, ready: Callable[[], bool], seconds: float) -> bool:
        self._node.has_deadline = True
        try:
            return self._node.block(ready)
        finally:
            self._node.has_deadline = False

    def drop_if_silent(self, peer: int) -> None:
        """A simulated link never fails unnoticed."""

    def drop(self, peer: int, outage: Outage) -> None:
        self.cut(peer, outage, _LEFT)

    def close(self, patient: bool) -> None:
        self._dialling.clear()
        for peer in list(self._others):
            self.cut(peer, _LEFT)
        self.trim()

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
