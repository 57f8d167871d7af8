"""How two neighbours find each other for gloo. The store is needed only here, never once they are linked."""

import ipaddress
import os
import secrets
import socket
import threading
import time
from collections.abc import Callable, Sequence
from datetime import timedelta

import torch.distributed as dist
from torch.distributed import Store, TCPStore  # type: ignore[attr-defined]

from .errors import NetworkError
from .forks import kept_from_children

_PROBE_SECONDS = 1.0
_PAIRING_SECONDS = 10.0
_PREFIX = "torchdqn/0"  # the same in all releases, so that two different ones meet and can name each other

Pause = Callable[[float], bool]  # sleeps for so many seconds, and says whether to give up


class _OwnStore:
    """The store at MASTER_ADDR. It is kept for the life of the process, which may be its server."""

    lock = threading.Lock()
    store: Store | None = None
    serving = False


class Rendezvous:
    """Raises ``ValueError`` at once if nothing says where the store is."""

    def __init__(self, rank: int, timeout: float, scope: str = "") -> None:
        self._rank, self._prefix = rank, f"{_PREFIX}{scope}"
        self._timeout = timedelta(seconds=timeout)
        self.group = dist.group.WORLD if dist.is_initialized() else None
        # ProcessGroup.get_group_store is public, but torch 2.8 lacks it.
        self._group_store = None if self.group is None else dist.distributed_c10d._get_default_store()
        if self._group_store is None:
            self._address = _master_address(rank)
            if rank == 0 and os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True":
                self._serve()

    def meet(self, peer: int, pause: Pause) -> "PairStore":
        """Block until ``peer`` calls this too, and return a store that only these two calls share.

        A key may be a dead process's, or an earlier call's. Each end therefore posts a random token beside
        the last one that it saw from the other, until it finds its own token echoed.
        """
        store = self._group_store or self._own_store()
        mine, theirs = f"{self._prefix}/{self._rank}>{peer}", f"{self._prefix}/{peer}>{self._rank}"
        token, seen = secrets.token_hex(8), ""

        def is_echoed() -> bool:
            nonlocal seen
            posted, _, echo = (store.get(theirs).decode() if store.check([theirs]) else "").partition(" ")
            if posted != seen:
                seen = posted
                store.set(mine, f"{token} {seen}")
            return echo == token

        try:
            store.set(mine, f"{token} ")
            _poll(is_echoed, pause)
        except RuntimeError:
            if store is _OwnStore.store and not _OwnStore.serving:
                _OwnStore.store = None  # its host may be started again
            raise
        return PairStore(store, f"{_PREFIX}/{min(token, seen)}{max(token, seen)}/", pause)

    def _serve(self) -> None:
        with _OwnStore.lock:
            if _OwnStore.store is None:
                try:
                    with kept_from_children(lambda _, port: port == self._address[1]):
                        _OwnStore.store = TCPStore(
                            *self._address,
                            None,
                            True,
                            self._timeout,
                            wait_for_workers=False,
                            multi_tenant=True,
                            master_listen_fd=_loopback_listener(*self._address),
                        )
                except RuntimeError as error:
                    raise NetworkError(
                        f"rank 0 could not connect at iteration 0, as it cannot open the rendezvous store: "
                        f"check MASTER_ADDR, and that MASTER_PORT is free ({str(error).splitlines()[0]})",
                        None,
                        0,
                    ) from error
                _OwnStore.serving = True

    def _own_store(self) -> Store:
        with _OwnStore.lock:
            if _OwnStore.store is None:
                # torch would wait for the server in a call that cannot be cancelled, and fill the log.
                socket.create_connection(self._address, _PROBE_SECONDS).close()
                _OwnStore.store = TCPStore(*self._address, None, False, self._timeout)
            return _OwnStore.store


class PairStore(Store):
    """Where gloo swaps addresses. It polls, since a store that blocks would hold up the other links."""

    def __init__(self, store: Store, prefix: str, pause: Pause) -> None:
        super().__init__()
        self._store = store
        self._prefix = prefix
        self._pause = pause
        self._values: list[bytes] = []

    def has_published(self, host: str, port: int) -> bool:
        """Whether either end listens at this address. gloo's values hold the bytes of a ``sockaddr``."""
        ip = ipaddress.ip_address(host.partition("%")[0]).packed
        address = port.to_bytes(2, "big") + (ip if len(ip) == 4 else bytes(4) + ip)
        return port != 0 and any(address in value for value in self._values)

    def set(self, key: str, value: str | bytes) -> None:
        self._values.append(value.encode() if isinstance(value, str) else value)
        self._store.set(self._prefix + key, value)  # type: ignore[arg-type]

    def get(self, key: str) -> bytes:
        self.wait([key])
        self._values.append(self._store.get(self._prefix + key))
        return self._values[-1]

    def check(self, keys: Sequence[str]) -> bool:
        return self._store.check([self._prefix + key for key in keys])

    def wait(self, keys: Sequence[str], timeout: timedelta | None = None) -> None:
        _poll(lambda: self.check(keys), self._pause, timeout.total_seconds() if timeout else _PAIRING_SECONDS)


def _poll(done: Callable[[], bool], pause: Pause, seconds: float = float("inf")) -> None:
    start = time.monotonic()
    while not done():
        waited = time.monotonic() - start
        if pause(min(0.001 + waited / 10, 0.1)) or waited > seconds:
            raise TimeoutError("the other end did not answer")


def _master_address(rank: int) -> tuple[str, int]:
    host, port = os.environ.get("MASTER_ADDR"), os.environ.get("MASTER_PORT", "")
    if not host or not (port.isdecimal() and 0 < int(port) < 65536):
        raise ValueError(
            f"rank {rank} does not know where to meet the other ranks: on every rank, set MASTER_ADDR to the "
            "address of rank 0's machine and MASTER_PORT to a free port there, such as 29500; if this "
            "process is meant to train alone, set RANK=0 and WORLD_SIZE=1"
        )
    return host, int(port)


def _loopback_listener(host: str, port: int) -> int | None:
    """torch's store listens on every interface, though ranks that meet at 127.0.0.1 are on one machine."""
    if host != "127.0.0.1" or os.name != "posix":
        return None
    try:
        return socket.create_server((host, port)).detach()
    except OSError:
        return None  # torch shares the port with a store of this process, or reports that it is taken
