"""What an optimizer does when the membership changes: restart the method, admit a rank, or come back."""

import logging
import math
import secrets
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from ..._group.agreement import CutOffError, TooFewError
from ..._group.connection import Connection
from ..._group.election import Standing
from ..._group.rosters import require_member
from ..._methods.interrupts import deferred_interrupt
from ..replica.replica import Replica

Result = TypeVar("Result")

_RETURN_TIMEOUTS, _RETURN_SECONDS = 10, 60.0  # a short timeout must still outlast a short outage
_REFUSAL = (
    'the running network uses exchange="gossip", which takes no rank back. Restart all ranks from a '
    'checkpoint, or train with exchange="shared" or full gradients'
)
_log = logging.getLogger("torchdqn")


class Stored(NamedTuple):
    """A checkpoint, which is loaded if the others have paused at fewer steps."""

    steps: int = -1
    load: Callable[[], None] = lambda: None


class Recovery:
    def __init__(self, connection: Connection, replica: Replica, timeout: float, stored: Stored) -> None:
        self.newcomer = False  # it has entered the running network, and has taken no step there yet
        self.has_rejoined = False
        self.weights_replaced = False  # since the user last had reason to compute a gradient
        self._connection = connection
        self._replica = replica
        self._stored = stored
        self._return_timeout = max(
            connection.links.start_timeout, min(_RETURN_TIMEOUTS * timeout, _RETURN_SECONDS)
        )
        self._epoch = 0  # of the membership that the method knows

    @property
    def method_is_stale(self) -> bool:
        return self._epoch != self._connection.membership.epoch

    def inform_method(self) -> None:
        """Restart the method after a change outside its step. Every rank's next call does this first."""
        engine = self._replica.engine
        if engine is not None:
            self._connection.handshake.refusal = None if engine.rejoinable else _REFUSAL
            if self.method_is_stale:
                self._replica.restart()
            self._epoch = self._connection.membership.epoch

    def before_step(self) -> None:
        """Admit whoever the last exchange found waiting."""
        self._connection.training.require_enough()
        if self._connection.offers:
            self._connection.admit(self._replica.snapshot)
        self.inform_method()
        self._connection.turn_newcomers_away()

    def after_step(self) -> None:
        """A method answers the changes within its own step itself."""
        self._epoch = self._connection.membership.epoch

    def as_member(self, work: Callable[[], Result], closing: bool = False) -> Result:
        """Run ``work``. If this rank is cut off meanwhile, wait for the way back, and run it again.

        A rank that is ``closing`` waits only in a pause, where the others need it, and not for ever.
        """
        while True:
            try:
                if self._connection.welcome is not None:
                    self._enter()
                return work()
            except CutOffError as error:
                if (closing and not isinstance(error, TooFewError)) or not self._come_back(error, closing):
                    raise

    def _enter(self) -> None:
        connection, replica = self._connection, self._replica
        assert connection.welcome is not None
        afresh = connection.welcome.afresh

        def own_snapshot() -> dict[str, Any]:
            if replica.engine is None:
                self._stored.load()
                with connection.alone():
                    replica.start(connection, None)
                self.weights_replaced = True
            connection.origin = 1 + secrets.randbits(52), replica.progress.steps
            return replica.snapshot()

        def adopt(snapshot: dict[str, Any] | None) -> None:
            if snapshot is not None:
                # One step more is the usual trace of a link that broke while a result came down the tree.
                if replica.progress.steps > snapshot["steps"] + 1:
                    _log.warning(
                        "%s goes back from step %d to the network's step %d: the others started without it",
                        *(connection.name, replica.progress.steps, snapshot["steps"]),
                    )
                with deferred_interrupt():
                    replica.adopt(snapshot, connection)
                self.weights_replaced = True
            self.newcomer = self.has_rejoined = True

        connection.enter(adopt, own_snapshot)
        if not afresh:
            self._epoch = -1
            connection.admit(replica.snapshot)
            _log.warning("%s has rejoined the network at step %d", connection.name, replica.progress.steps)

    def _come_back(self, error: CutOffError, closing: bool) -> bool:
        connection, engine, steps = self._connection, self._replica.engine, self._replica.progress.steps
        require_member(connection)
        needed = error.needed if isinstance(error, TooFewError) else 0
        if engine is None and (connection.outside or not connection.generation):
            # It has completed no call yet, so it is as a rank that has only just been started.
            _log.warning("%s waits to start (%s)", connection.name, error.cause_only)
            return connection.await_welcome(self._return_timeout, Standing(self._stored.steps, False, needed))
        if engine is None or not engine.rejoinable:
            return False
        if isinstance(error, TooFewError):
            _log.warning("%s pauses at step %d: %s", connection.name, steps, error.cause_only)
        else:
            _log.warning("%s is cut off, and waits to be taken back (%s)", connection.name, error.cause_only)
        seconds = math.inf if connection.min_ranks and not closing else self._return_timeout
        return connection.await_welcome(seconds, Standing(steps, True, needed))
