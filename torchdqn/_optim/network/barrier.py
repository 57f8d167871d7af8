"""Where all ranks wait for each other. One that is early serves those that still have batches."""

import contextlib
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from enum import Enum

from ..._group.connection import Connection
from ..._group.inbox import Duty, Superseded
from ..._links.errors import DisagreementError, NetworkError
from ..engines.engine import MINIBATCH
from ..replica.replica import Replica
from . import collectives
from .recovery import Recovery

_thread = threading.local()  # a simulated node is a thread


class Call(Enum):
    """The calls in which all ranks meet."""

    AVERAGED = "averaged()"
    SHOULD_STOP = "should_stop()"
    ALL_REDUCE = "all_reduce()"
    OPTIMALITY_ERROR = "optimality_error()"
    PARAMETERS = "step() with new parameters"
    CLOSE = "close()"


_SERVED_WHILE_CLOSING = (Call.AVERAGED, Call.SHOULD_STOP)


class Barrier:
    """``guard`` encloses any use of the connection, and ends it if that raises."""

    def __init__(
        self,
        connection: Connection,
        replica: Replica,
        recovery: Recovery,
        guard: Callable[[], AbstractContextManager[object]],
    ) -> None:
        self._connection = connection
        self._replica = replica
        self._recovery = recovery
        self._guard = guard
        self._overtaken_in: set[Call] = set()  # where this rank has had to make up steps
        self._lone_call: Call | None = None
        # A rank that waits in one optimizer must serve its others too, or uneven batches would hang.
        self._all: list[Barrier] = vars(_thread).setdefault("barriers", [])
        if connection.links.peers:
            self._all.append(self)

    def close(self) -> None:
        if self in self._all:
            self._all.remove(self)

    def wait(self, call: Call, flag: bool = False) -> tuple[Call, bool]:
        """Wait for all ranks, and make up the steps that others have taken more.

        Returns the call that the ranks make, which for a closing rank may be another, and whether any of
        them raised ``flag``.
        """
        progress, engine = self._replica.progress, self._replica.engine
        others = [other for other in self._all if other is not self and other._trains_on_minibatches()]
        own_steps = progress.steps
        self._pause()
        for other in others:
            other._aside(other._pause)
        steps, flagged, *made = self._largest([flag, *(call is other for other in Call)], others)
        calls = [other for other, yes in zip(Call, made, strict=True) if yes]
        if len(calls) > 1 and not (calls[0] in _SERVED_WHILE_CLOSING and calls[1] is Call.CLOSE):
            raise DisagreementError(
                f"some ranks called {calls[0].value} and others {calls[1].value}: "
                "make these calls on every rank, in the same order"
            )
        if engine is not None:
            while progress.steps < steps:
                engine.idle()
            engine.settle()
        for barrier in (self, *others):
            barrier._connection.generation += 1
        if progress.steps > own_steps:
            self._overtaken_in.add(call)
        # A rank that was away counts its own steps differently, through no fault of the program.
        if len(calls) > 1 and call in self._overtaken_in and not self._recovery.has_rejoined:
            self._lone_call = calls[0]
        return calls[0], bool(flagged)

    def require_company(self) -> None:
        """Raise if this rank is about to train on after the others skipped its call, trained and finished."""
        if self._lone_call is not None:
            raise DisagreementError(
                f"some ranks called {self._lone_call.value} and others did not: rank {self._connection.rank} "
                f"waited there while they trained to their end, and would now go on from step "
                f"{self._replica.progress.steps} without them. Make this call on every rank, also if only "
                "one of them uses the result"
            )

    def _largest(self, values: list[int], others: list["Barrier"]) -> list[int]:
        """The network's step and the maximum of each value, serving the optimizers meanwhile."""
        connection = self._connection

        def serve() -> None:
            if self._is_needed():
                self._serve()
            for other in others:
                if other._is_needed():
                    other._aside(other._serve)

        connection.control_inbox.duty = Duty(lambda: any(b._is_needed() for b in (self, *others)), serve)
        try:
            while True:
                # After a change all ask again: a rank that has died may have drawn others further on.
                membership = connection.membership
                with contextlib.suppress(Superseded):
                    found = collectives.largest(connection.control, [self._replica.progress.steps, *values])
                    if connection.membership is membership:
                        return found
                self._announce()
        finally:
            connection.control_inbox.duty = None

    def _trains_on_minibatches(self) -> bool:
        replica = self._replica
        return replica.engine is not None and replica.mode == MINIBATCH and not self._connection.closed

    def _is_needed(self) -> bool:
        connection = self._connection
        return (
            self._replica.engine is not None
            and not connection.closed
            and connection.training_inbox.is_needed()
        )

    def _pause(self) -> None:
        if self._replica.engine is not None:
            self._recovery.inform_method()
            self._replica.engine.settle()
        self._announce()

    def _announce(self) -> None:
        if self._trains_on_minibatches():
            self._connection.training_inbox.pause()

    def _serve(self) -> None:
        """Take part in the admission or the exchange that a neighbour has begun."""
        connection, progress, engine = self._connection, self._replica.progress, self._replica.engine
        assert engine is not None
        membership, iterations = connection.membership, progress.iterations
        self._recovery.before_step()
        if connection.membership is membership:
            while progress.iterations == iterations:
                engine.idle()
            engine.settle()
            self._recovery.after_step()
        connection.iteration = progress.iterations
        if connection.membership is not membership:
            self._announce()

    def _aside(self, work: Callable[[], None]) -> None:
        """Work for an optimizer that the user has not called. Its next call reports a failure."""
        with contextlib.suppress(NetworkError), self._guard():
            work()
