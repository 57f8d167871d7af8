"""Measuring a site's links, over the same kind of wire that training uses."""

import os
import struct
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from ..links import Obstacle
from ..transport import Wire, WireClosed
from .sidecar.protocol import PIECE_BYTES
from .site import Site
from .transport import SiteTransport

_PINGS = 7
_FIRST_BURST, _LARGEST_BURST = 2, 1024  # in pieces
_BURST_SECONDS = 0.5  # bursts double until one takes this long
_STALL_SECONDS = 120.0
_ECHO, _FILL, _RESULT = b"e", b"f", b"r"
_NUMBERS = struct.Struct("<dd")


class Measurement(NamedTuple):
    round_trip: float  # seconds
    sending: float  # bits a second
    receiving: float


def check_links(site: Site, seconds: float) -> Iterator[tuple[int, Measurement | str]]:
    """Each neighbour with its measurement, or with the reason why it was not reached within ``seconds``."""
    peers = site.peers
    transport, given_up = SiteTransport(site, purpose="check"), threading.Event()
    deadline = threading.Timer(seconds, given_up.set)
    pool = ThreadPoolExecutor(len(peers) or 1)

    def check(peer: int) -> Measurement | str:
        if (wire := transport.connect(peer, given_up)) is None:
            return (transport.obstacle(peer) or Obstacle("it answered too late")).advice
        stall = threading.Timer(_STALL_SECONDS, wire.close)
        stall.start()
        try:
            return _measure(wire, first=site.rank < peer)
        except (WireClosed, struct.error):
            return "it was reached, but the link broke during the measurement"
        finally:
            stall.cancel()
            wire.close()

    try:
        transport.prepare(_STALL_SECONDS)
        deadline.start()
        yield from zip(peers, pool.map(check, peers), strict=True)
    finally:
        deadline.cancel()
        transport.close()  # which also ends the threads that still wait
        pool.shutdown()


def _measure(wire: Wire, first: bool) -> Measurement:
    """The ends take turns, so that each direction has the link to itself."""
    if first:
        (own_trip, sending), (their_trip, receiving) = _probe(wire), _answer(wire)
    else:
        (their_trip, receiving), (own_trip, sending) = _answer(wire), _probe(wire)
    return Measurement(min(own_trip, their_trip), sending, receiving)


def _probe(wire: Wire) -> tuple[float, float]:
    filler = _FILL + os.urandom(PIECE_BYTES - 1)

    def timed(pieces: int) -> float:
        start = time.perf_counter()
        for _ in range(pieces):
            wire.send(filler)
        wire.send(_ECHO)
        wire.receive()
        return time.perf_counter() - start

    round_trip = min(timed(0) for _ in range(_PINGS))  # some wait behind the bursts on the site's other links
    pieces = _FIRST_BURST
    while (seconds := timed(pieces)) < _BURST_SECONDS + 2 * round_trip and pieces < _LARGEST_BURST:
        pieces *= 2
    rate = 8 * pieces * PIECE_BYTES / max(seconds - round_trip, seconds / 2)
    wire.send(_RESULT + _NUMBERS.pack(round_trip, rate))
    return round_trip, rate


def _answer(wire: Wire) -> tuple[float, float]:
    while (frame := wire.receive())[:1] != _RESULT:
        if frame == _ECHO:
            wire.send(_ECHO)
    return _NUMBERS.unpack(frame[1:])
