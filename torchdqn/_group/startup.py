"""Waiting for the neighbours at the start, and saying for whom."""

import logging
import time
from collections.abc import Iterable

from .._links.errors import DisagreementError, NetworkError
from .._links.links import Channel
from .endpoint import AlreadyRunning, Endpoint
from .handshake import Handshake

POLL_SECONDS = 0.5
QUIET_SECONDS = 3.0  # the least time between two notices of whom a rank waits for
REMINDER_SECONDS = 60.0  # and the most
_log = logging.getLogger("torchdqn")


class WaitLog:
    """Tells the user which neighbours a rank waits for, and why."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._start = time.monotonic()
        self._said: dict[int, tuple[str, float]] = {}

    def update(self, missing: Iterable[int]) -> None:
        world, now = self._endpoint.world, time.monotonic()
        if world.simulated is not None:
            return
        name = self._endpoint.name if world.site is None else f"site {world.site.name}"
        for peer in missing:
            advice, (said, when) = self._endpoint.links.obstacle(peer).advice, self._said.get(peer, ("", 0))
            if now >= max(when, self._start) + (REMINDER_SECONDS if advice == said else QUIET_SECONDS):
                self._said[peer] = advice, now
                _log.warning("%s is waiting for %s: %s", name, world.name(peer), advice)
        for peer in self._said.keys() - missing:
            del self._said[peer]
            _log.warning("%s is connected to %s", name, world.name(peer))


def meet_neighbours(endpoint: Endpoint, handshake: Handshake, tolerant: bool) -> None:
    """Dial until every neighbour has said hello. Raises ``AlreadyRunning`` if one of them is training."""
    links, peers, log = endpoint.links, endpoint.peers, WaitLog(endpoint)
    deadline, hopeful = time.monotonic() + links.start_timeout, True

    def may_return(peer: int) -> bool:
        """Nothing is lost yet, so a neighbour that has left without a complaint is waited for again."""
        return peer not in handshake.heard or not links.inbox[peer, Channel.NOTICE]

    def has_news() -> bool:
        return handshake.has_work() or any(map(may_return, list(links.outages)))

    for peer in peers:
        handshake.dial(peer)
    while True:
        lost = dict(links.outages)  # read first: no hello arrives after an outage
        handshake.exchange(peers)
        if any(hello.running for hello in handshake.heard.values()):
            raise AlreadyRunning
        for peer, outage in sorted(lost.items()):
            if outage.incompatible:
                raise DisagreementError(f"{endpoint.world.name(peer)} {outage.reason}")
            if may_return(peer):
                handshake.dial(peer)
        missing = [peer for peer in peers if peer not in handshake.heard]
        log.update(missing)
        if not missing:
            return
        for peer in peers if tolerant else missing:
            links.drop_if_silent(peer)
        if not hopeful or time.monotonic() > deadline:
            handshake.require_alike()  # another topology is the likeliest cause
            raise _absent(endpoint, missing[0])
        hopeful = links.wait_until(has_news, POLL_SECONDS)


def _absent(endpoint: Endpoint, peer: int) -> NetworkError:
    advice, may_be_late = endpoint.links.obstacle(peer)
    return NetworkError(
        f"{endpoint.world.name(peer)} did not connect to {endpoint.name} in time, at iteration 0: {advice}"
        + "; if it is only slow to start, raise timeout" * may_be_late,
        peer,
        0,
    )
