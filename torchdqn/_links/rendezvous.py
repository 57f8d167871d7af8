"""How two neighbours find each other. The store is needed only here, and never once they are linked."""

import contextlib
import secrets
import time
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import torch.distributed as dist
from torch._C._distributed_c10d import PrefixStore, Store
from torch.distributed.rendezvous import rendezvous

from .errors import NetworkError

_own_store: list[Store] = []  # kept for the life of the process, which may be its server


def open_groups(rank: int, peers: Sequence[int], timeout: float) -> dict[int, Any]:
    """A gloo group of two with each peer."""
    deadline = time.monotonic() + timeout
    groups = {}
    suspect = None
    try:
        store = PrefixStore("torchdqn", _store(timeout))
        # Every rank takes its edges in one global order, so that none waits in a circle.
        for suspect, name in sorted(_fresh_names(store, rank, peers, deadline).items()):
            groups[suspect] = dist.ProcessGroupGloo(
                PrefixStore(name, store), int(rank > suspect), 2, timedelta(seconds=timeout)
            )
    except NetworkError:
        raise
    except RuntimeError as error:
        target = "the rendezvous store" if suspect is None else f"rank {suspect}"
        raise NetworkError(
            f"rank {rank} could not connect to {target} at iteration 0: check that every rank is running, "
            "that MASTER_ADDR is right, and that GLOO_SOCKET_IFNAME names an interface that its "
            f"neighbours reach ({str(error).splitlines()[0]})",
            suspect,
            0,
        ) from error
    return groups


def _store(timeout: float) -> Store:
    if dist.is_initialized():
        store: Store = dist.distributed_c10d._get_default_store()
        return store
    if not _own_store:
        _own_store.append(next(rendezvous("env://", timeout=timedelta(seconds=timeout)))[0])
    return _own_store[0]


def _fresh_names(store: Store, rank: int, peers: Sequence[int], deadline: float) -> dict[int, str]:
    """A name for each edge that no earlier connection has used.

    torchrun keeps its store across restarts, so a key may be a dead process's. Each end therefore posts a
    random token beside the last one that it saw from the other, until it finds its own token echoed.
    """
    token = secrets.token_hex(8)
    seen = dict.fromkeys(peers, "")
    for peer in peers:
        store.set(f"{rank}>{peer}", f"{token} ")
    names: dict[int, str] = {}
    pause = 0.001
    while True:
        for peer in peers:
            if peer in names or not store.check([f"{peer}>{rank}"]):
                continue
            with contextlib.suppress(ValueError):
                theirs, echo = store.get(f"{peer}>{rank}").decode().split(" ")
                if theirs != seen[peer]:
                    seen[peer] = theirs
                    store.set(f"{rank}>{peer}", f"{token} {theirs}")
                if echo == token:
                    names[peer] = "".join(sorted([token, theirs]))
        missing = [peer for peer in peers if peer not in names]
        if not missing:
            return names
        if time.monotonic() > deadline:
            raise NetworkError(
                f"rank {missing[0]} did not connect to rank {rank} in time, at iteration 0: check that it is "
                "running and has the same topology; if it is only slow to start, raise timeout",
                missing[0],
                0,
            )
        time.sleep(pause)
        pause = min(0.05, pause * 1.5)
