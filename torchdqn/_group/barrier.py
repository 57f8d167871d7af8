"""Waiting for all ranks, while taking part in the steps of those that still have batches."""

import contextlib
from collections.abc import Callable

import torch

from .connection import Connection
from .inbox import Superseded, Worker
from .manager import Manager


def largest_of_all(
    manager: Manager, connection: Connection, values: Callable[[], list[int]], own: Worker | None = None
) -> list[int]:
    """The maximum of each of the ``values`` over the members, once all have called this.

    Meanwhile the connection's ``own`` worker serves, and so do the process's other optimizers, or uneven
    batches would hang.
    """
    others = {c: c.worker for c in manager.siblings(connection) if c.worker and c.worker.is_training()}
    workers = [worker for worker in (own, *others.values()) if worker is not None]
    for worker in workers:
        worker.pause()
    connection.control_inbox.workers = workers
    try:
        while True:
            # After a change all ask again: a rank that has died may have drawn others further on.
            membership = connection.membership
            with contextlib.suppress(Superseded):
                mine = torch.tensor(values(), dtype=torch.int64, device="cpu")
                largest: list[int] = connection.control.reduce(mine, torch.maximum).tolist()
                if connection.membership is membership:
                    break
            if own is not None and own.is_training():
                connection.training_inbox.pause()
    finally:
        connection.control_inbox.workers = []
    for other in others:
        other.generation += set(other.membership.members) <= set(membership.members)
    return largest
