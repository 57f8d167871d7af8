"""Plain data between a node's first process and its others.

They have wires of their own, beside the user's process group. Those notice a death at once, also under NCCL,
and let a process wait for longer than the group's timeout while the node pauses.
"""

import contextlib
import time
from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import Any, NoReturn

from torch import Tensor

from .._links.errors import NetworkError
from .._links.gloo import GlooTransport
from .._links.links import Channel, Message
from .._links.multiplexer import Multiplexer
from .._links.payloads import decode_json, encode_json
from .._links.world import World
from .packing import pack, unpack

_LARGEST_PAYLOAD = 1 << 30


class TeamLinks:
    def __init__(self, world: World, timeout: float) -> None:
        processes = world.processes
        self.peers = [0] if processes.index else list(range(1, len(processes.ranks)))
        self._world = world
        transport = GlooTransport(processes.index, f"/processes/{min(processes.ranks)}")
        self._links = links = Multiplexer(transport, processes.index, len(processes.ranks)).open(timeout)
        links.payload_limit = _LARGEST_PAYLOAD
        try:
            for peer in self.peers:
                links.dial(peer)
            links.wait_until(lambda: not links.dialling, timeout)
            for peer in sorted(links.dialling):
                self._fail(peer, f"did not come within {timeout:g} s (make the same calls on every process)")
        except BaseException as error:
            self.close(error)
            raise

    def send(self, data: Any, peers: Iterable[int]) -> None:
        """Never blocks."""
        for payload in pack(data):
            message = Message(Channel.CONTROL, payload=payload.clone())
            for peer in peers:
                self._links.send(peer, message)

    def receive(self, peer: int, timeout: float) -> Any:
        """``NetworkError`` if ``peer`` gives up, dies, or shows no sign of life for ``timeout`` seconds."""
        return unpack(lambda: self._take(peer, timeout))

    def attending(self) -> AbstractContextManager[None]:
        """In the block, those that wait for this process get signs of life."""
        return self._links.multiplexer.attending()

    def close(self, error: BaseException | None = None) -> None:
        """With an ``error``, the others raise too."""
        if error is not None:
            own = f"{self._name(self._world.processes.index)} stopped with {error!r:.500}"
            notice = (
                [str(error), error.cause] if isinstance(error, NetworkError) else [own, type(error).__name__]
            )
            for peer in self.peers:
                self._links.send(peer, Message(Channel.NOTICE, payload=encode_json(notice)))
        self._links.close(patient=error is None)

    def _take(self, peer: int, timeout: float) -> Tensor:
        links, start = self._links, time.monotonic()
        messages, notices = (links.inbox[peer, channel] for channel in (Channel.CONTROL, Channel.NOTICE))
        while True:
            outage = links.outages.get(peer)  # read first: no message arrives after an outage
            with contextlib.suppress(IndexError):
                payload = messages.popleft().payload
                assert payload is not None
                return payload
            if notices:
                text, cause = decode_json(notices[0].payload)
                raise NetworkError(text, self._world.rank, cause=cause)
            if outage is not None:
                self._fail(peer, outage.reason)
            route = links.routes.get(peer)
            if (left := max(start, route[0].heard if route else start) + timeout - time.monotonic()) <= 0:
                self._fail(peer, f"has not answered for {timeout:g} s (if it is only slow, raise timeout)")
            links.wait_until(lambda: bool(messages or notices) or peer in links.outages, left)

    def _name(self, index: int) -> str:
        return f"process {index} of {self._world.name(self._world.rank)}"

    def _fail(self, peer: int, reason: str) -> NoReturn:
        raise NetworkError(f"{self._name(peer)} {reason}", self._world.rank)
