"""Networks of sites on loopback, and a relay whose connections can be broken, for the tests."""

import contextlib
import multiprocessing
import socket
import threading
import time
from collections import Counter
from dataclasses import replace

import processes  # noqa: F401  (it sets up the fork server)

from torchdqn._links.sites.address import Address
from torchdqn._links.sites.graph import default_graph
from torchdqn._links.sites.keys import issue
from torchdqn._links.sites.site import Site


def free_addresses(count):
    with contextlib.ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [Address(*server.getsockname()) for server in held]


def make_sites(*listening):
    """The sites a, b, c ... of a new network. Each listens on a free port, or only dials out."""
    names = tuple("abcdefgh"[: len(listening)])
    free = free_addresses(len(names))
    addresses = tuple(address if listens else None for address, listens in zip(free, listening, strict=True))
    graph = default_graph(listening)
    return [Site(r, names, addresses, addresses[r], graph, keys) for r, keys in enumerate(issue(len(names)))]


def dialling(site, rank, address):
    """``site``, with another address for ``rank``."""
    return replace(site, addresses=tuple(address if r == rank else a for r, a in enumerate(site.addresses)))


def start_process(work, *arguments):
    process = multiprocessing.get_context("forkserver").Process(target=work, args=arguments, daemon=True)
    process.start()
    return process


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the awaited condition never held"
        time.sleep(0.02)
    return result


class Relay:
    """Forwards TCP connections to ``target``, as a router would."""

    def __init__(self, target):
        self.seen = bytearray()
        self.received = Counter()  # bytes, by socket
        self.connections = 0
        self.budget = float("inf")  # the bytes that each connection carries before it is reset
        self.refusing = False
        self.swallowing = False  # new connections are muted
        self._target = target
        self._server = socket.create_server(("127.0.0.1", 0))
        self.address = Address(*self._server.getsockname())
        self._sockets = []
        self._muted = set()
        threading.Thread(target=self._accept, daemon=True).start()

    def mute(self):
        """The open connections swallow all that follows, and neither end is told."""
        self._muted.update(self._sockets)

    def reset(self):
        _shut(*self._sockets)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        _shut(self._server, *self._sockets)
        for each in (self._server, *self._sockets):
            each.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while near := self._server.accept()[0]:
                far = socket.socket()
                self._sockets += [near, far]
                if self.refusing or far.connect_ex(self._target):
                    _shut(near)
                    continue
                if self.swallowing:
                    self._muted.update((near, far))
                self.connections += 1
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._pump, args=ends, daemon=True).start()

    def _pump(self, source, sink):
        carried = 0
        with contextlib.suppress(OSError):
            while (data := source.recv(1 << 16)) and (carried := carried + len(data)) < self.budget:
                if source not in self._muted:
                    self.seen += data
                    self.received[source] += len(data)
                    sink.sendall(data)
        if source not in self._muted:
            _shut(source, sink)


def _shut(*sockets):
    for each in sockets:
        with contextlib.suppress(OSError):
            each.shutdown(socket.SHUT_RDWR)
