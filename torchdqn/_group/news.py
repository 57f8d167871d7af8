"""A few facts about each member that spread to all the others, without anybody waiting for them."""

from typing import Any

from .._links.links import Channel, Message
from .._links.payloads import decode_json, encode_json
from .endpoint import Endpoint


class News:
    """Facts follow the tree, one link further with each ``poll``. No result may depend on their timing."""

    def __init__(self, endpoint: Endpoint) -> None:
        self.own: dict[str, Any] = {}
        self._others: dict[int, dict[str, Any]] = {}
        self._endpoint = endpoint
        self._membership = endpoint.membership

    def publish(self, **facts: Any) -> None:
        """Add to this node's facts, which are JSON data."""
        self.poll()
        self.own |= facts
        self._pass_on(self._endpoint.rank, self.own)

    def poll(self) -> dict[int, dict[str, Any]]:
        """The latest facts of each other member that has any."""
        endpoint = self._endpoint
        if endpoint.membership is not self._membership:
            self._membership, self._others = endpoint.membership, {}
            if self.own:
                self._pass_on(endpoint.rank, self.own)
        for peer in endpoint.weights:
            messages = endpoint.links.inbox[peer, Channel.NEWS]
            while messages:
                self._read(peer, messages.popleft())
        return self._others

    def _read(self, peer: int, message: Message) -> None:
        match decode_json(message.payload):
            case [int(rank), dict(facts)] if message.epoch == self._membership.epoch % 256:
                self._others[rank] = facts
                self._pass_on(rank, facts, peer)

    def _pass_on(self, rank: int, facts: dict[str, Any], source: int | None = None) -> None:
        endpoint, tree = self._endpoint, self._membership.tree
        for peer in (*tree.predecessors(endpoint.rank), *tree.successors(endpoint.rank)):
            if peer != source:
                endpoint.send(peer, Channel.NEWS, encode_json([rank, facts]))
