"""Rounds with the neighbours, and exact sums over a spanning tree of the same links.

All nodes make the same calls on a lane, in the same order.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._links.errors import DisagreementError
from .._links.links import HEADER_BYTES, Channel, Message
from .._topology.membership import Membership
from .agreement import agree

if TYPE_CHECKING:
    from .connection import Connection

Combine = Callable[[Tensor, Tensor], Tensor]


@dataclass
class Traffic:
    messages_sent: int = 0
    messages_skipped: int = 0
    bytes_sent: int = 0
    control_bytes_sent: int = 0


class Network:
    def __init__(self, connection: "Connection", channel: Channel, membership: Membership) -> None:
        self.connection = connection
        self.rank = connection.rank
        self.membership = membership  # replaced, on all nodes in the same call, when they agree on a loss
        self.weights = membership.weights(self.rank)
        self.intact = True  # no link has been lost
        # What to do when a neighbour is still training while this node waits on this lane.
        self.serve: Callable[[], None] | None = None
        self._channel = channel
        self._sent: Counter[int] = Counter()
        self._received: Counter[int] = Counter()

    def buffer(self, size: int) -> Tensor:
        """Bytes to write a payload into."""
        return self.connection.links.buffer(size)

    def count(self, sent: int, skipped: int, peers: list[int] | None = None) -> None:
        """Record how many vectors went to each neighbour, and how many the trigger held back."""
        self.connection.traffic.messages_sent += sent * len(self.weights if peers is None else peers)
        self.connection.traffic.messages_skipped += skipped * len(self.weights if peers is None else peers)

    def post(self, payload: Tensor | None, peers: Iterable[int] | None = None) -> None:
        """Send bytes, or silence, to each neighbour. The payload must not change afterwards."""
        connection = self.connection
        size = HEADER_BYTES + (0 if payload is None else len(payload))
        for peer in self.weights if peers is None else peers:
            message = Message(self._channel, connection.generation % 256, self._sent[peer] % 65536, payload)
            connection.links.send(peer, message)
            self._sent[peer] += 1
            if self._channel == Channel.TRAINING:
                connection.traffic.bytes_sent += size
            else:
                connection.traffic.control_bytes_sent += size

    def collect(self, *sizes: int, peers: Iterable[int] | None = None) -> dict[int, Tensor | None]:
        """Each neighbour's next payload, which has one of ``sizes`` if any are given; None for silence.

        A lost neighbour is left out, if losses are tolerated.
        """
        payloads = {}
        for peer in self.weights if peers is None else peers:
            message = self._receive(peer)
            if message is None:
                self.intact = False
                continue
            if self._channel == Channel.TRAINING and message.generation != self.connection.generation % 256:
                raise DisagreementError(
                    f"ranks {self.rank} and {peer} are out of step at iteration {self.connection.iteration}: "
                    "load weights or checkpoints on all ranks at the same step, or on none"
                )
            if message.sequence != self._received[peer] % 65536:
                self.connection.fail(peer, "is out of step (make the same calls on every rank)")
            self._received[peer] += 1
            if sizes and message.payload is not None and len(message.payload) not in sizes:
                self.connection.fail(
                    peer,
                    f"sent {len(message.payload):,} bytes where {sizes[0]:,} were due (make the same calls, "
                    "with the same shapes, on every rank)",
                )
            payloads[peer] = message.payload
        return payloads

    def exchange(self, payload: Tensor | None, *sizes: int) -> dict[int, Tensor | None]:
        """One round: ``post``, then ``collect``."""
        self.post(payload)
        return self.collect(*sizes)

    def agree(self, spoilt: bool = False) -> bool:
        """If losses are tolerated, settle on what is left. True if links were lost or any is ``spoilt``."""
        membership = agree(self, spoilt) if self.connection.tolerant else self.membership
        if membership is self.membership:
            return False
        self.membership, self.weights, self.intact = membership, membership.weights(self.rank), False
        return True

    def reduce(self, values: Tensor, combine: Combine = torch.add) -> Tensor:
        """All members' ``values`` combined, by default summed: the same bits on every member."""
        return self._over_tree(values, combine, lambda: True)

    def broadcast(self, values: Tensor) -> Tensor:
        """The ``values`` of the lowest rank."""
        return self._over_tree(values, torch.add, lambda: self.rank == self.membership.members[0])

    def _over_tree(self, values: Tensor, combine: Combine, contributes: Callable[[], bool]) -> Tensor:
        own = values.detach().to("cpu", copy=True).reshape(-1)
        while True:
            tree = self.membership.tree
            parent, children = list(tree.predecessors(self.rank)), list(tree.successors(self.rank))
            total = own if contributes() else None
            for part in self._parts(own, children):
                total = part if total is None else combine(total, part)
            if parent:
                self.post(_as_bytes(total), parent)
                total = next(iter(self._parts(own, parent)), None)
            self.post(_as_bytes(total), children)
            # A link lost during this pass may have spoilt the result: then all repeat it on what is left.
            if not self.agree(spoilt=total is None):
                if total is None:
                    self.connection.fail(parent[0], "sent no result (make the same calls on every rank)")
                return total.to(values.device, copy=True).view(values.shape)

    def _parts(self, like: Tensor, peers: list[int]) -> list[Tensor]:
        payloads = self.collect(like.nbytes, peers=peers).values()
        return [payload.view(like.dtype) for payload in payloads if payload is not None]

    def _receive(self, peer: int) -> Message | None:
        while True:
            message = self.connection.receive(peer, self._channel, self._must_serve)
            if message is not None or self.serve is None or not self._must_serve():
                return message
            self.serve()

    def _must_serve(self) -> bool:
        if self.serve is None:
            return False
        # A later generation comes from a neighbour that has already passed the barrier that we wait in.
        inbox, generation = self.connection.links.inbox, self.connection.generation % 256
        queues = (inbox[peer, Channel.TRAINING] for peer in self.connection.training.weights)
        return any(queue and queue[0].generation == generation for queue in queues)


def _as_bytes(values: Tensor | None) -> Tensor | None:
    return None if values is None else values.view(torch.uint8)
