"""Where all ranks wait for each other. One that is early serves those that still have batches."""

import contextlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from enum import Enum

from ..._group.barrier import largest_of_all
from ..._group.connection import Connection
from ..._group.inbox import Worker
from ..._group.manager import Manager
from ..._links.errors import DisagreementError, NetworkError
from ..engines.engine import MINIBATCH
from ..replica.replica import Replica
from .recovery import Recovery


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
        manager: Manager,
        connection: Connection,
        replica: Replica,
        recovery: Recovery,
        guard: Callable[[], AbstractContextManager[object]],
    ) -> None:
        self._manager = manager
        self._connection = connection
        self._replica = replica
        self._recovery = recovery
        self._guard = guard
        self._overtaken_in: set[Call] = set()  # where this rank has had to make up steps
        self._lone_call: Call | None = None
        self._worker = Worker(self._trains_on_minibatches, self._pause, self._is_needed, self._serve)
        connection.worker = self._worker._replace(
            pause=lambda: self._aside(self._pause), serve=lambda: self._aside(self._serve)
        )

    def wait(self, call: Call, flag: bool = False) -> tuple[Call, bool]:
        """Wait for all ranks, and make up the steps that others have taken more.

        Returns the call that the ranks make, which for a closing rank may be another, and whether any of
        them raised ``flag``.
        """
        progress, engine = self._replica.progress, self._replica.engine
        own_steps, mine = progress.steps, [flag, *(call is other for other in Call)]
        steps, flagged, *made = largest_of_all(
            self._manager, self._connection, lambda: [progress.steps, *mine], self._worker
        )
        calls = [other for other, yes in zip(Call, made, strict=True) if yes]
        if len(calls) > 1 and not (calls[0] in _SERVED_WHILE_CLOSING and calls[1] is Call.CLOSE):
            raise DisagreementError(
                f"some ranks called {calls[0].value} and others {calls[1].value}: "
                "make these calls on every rank, in the same order"
            )
        if engine is not None:
            while progress.steps < steps:
                self._replica.idle()
            engine.settle()
        self._connection.generation += 1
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
                f"some ranks called {self._lone_call.value} and others did not: {self._connection.name} "
                f"waited there while they trained to their end, and would now go on from step "
                f"{self._replica.progress.steps} without them. Make this call on every rank, also if only "
                "one of them uses the result"
            )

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
                self._replica.idle()
            engine.settle()
            self._recovery.after_step()
        if connection.membership is not membership:
            self._announce()

    def _aside(self, work: Callable[[], None]) -> None:
        """Work for an optimizer that the user has not called. Its next call reports a failure."""
        with contextlib.suppress(NetworkError), self._guard():
            work()
