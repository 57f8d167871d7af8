"""Waiting for a neighbour's next message, and what a node does meanwhile.

A rank that is out of batches waits at a barrier, on the control channel, while others still train. It joins
an exchange when a training message reaches it. A leaf of the tree must send first, so none would. It
therefore says that it has paused, and a neighbour that comes to wait for it wakes it.
"""

from collections.abc import Callable
from typing import NamedTuple

from .._links.links import Channel, Message
from .endpoint import Endpoint


class Worker(NamedTuple):
    """An optimizer, as a rank that waits at a barrier uses it."""

    is_training: Callable[[], bool]  # on minibatches, of which others may have more
    pause: Callable[[], None]
    is_needed: Callable[[], bool]
    serve: Callable[[], None]


class Superseded(Exception):
    """The membership changed while a worker served, so the interrupted call must start again."""


class Inbox:
    """The messages on one channel."""

    def __init__(self, endpoint: Endpoint, channel: Channel) -> None:
        self.channel = channel
        self.workers: list[Worker] = []  # whose serving comes before waiting
        self._endpoint = endpoint

    def take(self, peer: int) -> Message | None:
        """The peer's next message of this epoch, or None if it is lost and that is tolerated."""
        endpoint, workers = self._endpoint, self.workers
        messages, epoch = endpoint.links.inbox[peer, self.channel], endpoint.membership.epoch

        def ready() -> bool:
            return bool(messages) or endpoint.has_moved_on(peer) or any(w.is_needed() for w in workers)

        while True:
            lost = peer in endpoint.links.outages  # read first: no message arrives after an outage
            moved_on = endpoint.has_moved_on(peer)  # nor after this
            if any(worker.is_needed() for worker in workers):
                for worker in workers:
                    if worker.is_needed():
                        worker.serve()
                if endpoint.membership.epoch != epoch:
                    raise Superseded
            elif messages:
                if (message := messages.popleft()).epoch == epoch % 256:
                    return message
            else:
                endpoint.raise_notices()
                if moved_on and not lost:
                    endpoint.leave_behind(peer)
                elif not lost:
                    self._wait(peer, ready)
                elif endpoint.tolerant:
                    return None
                else:
                    endpoint.fail(peer, endpoint.links.outages[peer].reason)

    def _wait(self, peer: int, ready: Callable[[], bool]) -> None:
        self._endpoint.wait(peer, ready)


class TrainingInbox(Inbox):
    def __init__(self, endpoint: Endpoint) -> None:
        super().__init__(endpoint, Channel.TRAINING)
        self._paused: dict[int, Message] = {}
        self._calls: dict[int, Message] = {}  # to wake up

    def pause(self) -> None:
        """Tell the neighbours that this node now trains only when it is needed."""
        for peer in self._endpoint.weights:
            self._endpoint.send(peer, Channel.PAUSED)

    def is_needed(self) -> bool:
        """Whether a neighbour waits for this node to train. Not one that has passed the barrier already."""
        endpoint = self._endpoint
        for peer in endpoint.weights:
            if endpoint.tolerant and peer in endpoint.links.outages:
                continue
            messages, calls = (endpoint.links.inbox[peer, kind] for kind in (Channel.TRAINING, Channel.WAKE))
            # Its epoch may be the next one, if the neighbour has begun an admission.
            if messages and messages[0].generation == endpoint.generation % 256:
                return True
            if calls:
                self._calls[peer] = calls.popleft()
            if (call := self._calls.get(peer)) is not None:
                if endpoint.is_current(call) and call.sequence == endpoint.sent[peer, self.channel] % 256:
                    return True
                del self._calls[peer]  # it has been answered
        return False

    def _wait(self, peer: int, ready: Callable[[], bool]) -> None:
        endpoint = self._endpoint
        news = endpoint.links.inbox[peer, Channel.PAUSED]
        if news:
            self._paused[peer] = news.popleft()
        if peer in self._paused and endpoint.is_current(self._paused[peer]):
            endpoint.send(peer, Channel.WAKE, sequence=endpoint.received[peer, self.channel])
        endpoint.wait(peer, lambda: ready() or bool(news))
