"""Links between the nodes of a simulation."""

from collections.abc import Callable, Iterable

from .links import Links, Message, Outage
from .simulation import SimulatedNode

_LEFT = Outage("has left (it returned, failed or closed its optimizer)", closed=True)
_STUCK = Outage("is waiting too, for a message that never comes (make the same calls on every rank)", False)


class LocalLinks(Links):
    def __init__(self, node: SimulatedNode, peers: Iterable[int]) -> None:
        super().__init__(peers)
        self._node = node
        self._index = len(node.links)
        self._others: dict[int, LocalLinks] = {}
        node.links.append(self)
        for peer in self.peers:
            node.simulation.nodes[peer].wake()

    def connect(self) -> None:
        """Wait until each peer has made its own end."""
        for peer in self.peers:
            other = self._node.simulation.nodes[peer]
            self._node.block(lambda other=other: other.finished or len(other.links) > self._index)  # type: ignore[misc]
            if len(other.links) <= self._index:
                self.outages[peer] = _LEFT if other.finished else _STUCK
            elif self._node.rank not in other.links[self._index].peers:
                self.outages[peer] = Outage("has another topology (give every rank the same)", closed=False)
            else:
                self._others[peer] = other.links[self._index]

    def send(self, peer: int, message: Message) -> None:
        if peer not in self.outages:
            other = self._others[peer]
            other.inbox[self._node.rank, message.channel].append(message)
            other._node.wake()

    def wait(self, peer: int, ready: Callable[[], bool]) -> None:
        if not self._node.block(lambda: ready() or peer in self.outages):
            self.cut(peer, _STUCK)

    def close(self, patient: bool) -> None:
        for peer in self._others:
            self.cut(peer, _LEFT)
        self.trim()

    def cut(self, peer: int, outage: Outage) -> None:
        """End one link, for both ends."""
        other = self._others[peer]
        self.outages.setdefault(peer, outage)
        other.outages.setdefault(self._node.rank, outage)
        other._node.wake()
