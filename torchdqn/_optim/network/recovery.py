"""What an optimizer does when the membership changes: restart the method, admit a rank, or come back."""

import logging
from collections.abc import Callable
from typing import TypeVar

from ..._group.agreement import CutOffError
from ..._group.connection import Connection
from ..replica.replica import Replica

Result = TypeVar("Result")

_RETURN_TIMEOUTS, _RETURN_SECONDS = 10, 60.0  # a short timeout must still outlast a short outage
_REFUSAL = (
    'the running network uses exchange="gossip", which takes no rank back. Restart all ranks from a '
    'checkpoint, or train with exchange="shared" or full gradients'
)
_log = logging.getLogger("torchdqn")


class Recovery:
    def __init__(self, connection: Connection, replica: Replica, timeout: float) -> None:
        self.newcomer = False  # it has entered the running network, and has taken no step there yet
        self.has_rejoined = False
        self.weights_replaced = False  # since the user last had reason to compute a gradient
        self._connection = connection
        self._replica = replica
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
                engine.restart()
            self._epoch = self._connection.membership.epoch

    def before_step(self) -> None:
        """Admit whoever the last exchange found waiting."""
        if self._connection.offers:
            self._connection.admit(self._replica.snapshot)
        self.inform_method()

    def after_step(self) -> None:
        """A method answers the changes within its own step itself."""
        self._epoch = self._connection.membership.epoch

    def as_member(self, work: Callable[[], Result]) -> Result:
        """Run ``work``. If this rank is cut off meanwhile, wait for the way back, and run it again."""
        while True:
            try:
                if self._connection.welcome is not None:
                    self._enter()
                return work()
            except CutOffError as error:
                if not self._come_back(error):
                    raise

    def _enter(self) -> None:
        connection, replica = self._connection, self._replica

        def adopt(snapshot: dict[str, object] | None) -> None:
            if snapshot is not None:
                replica.adopt(snapshot, connection)
            self.newcomer = self.has_rejoined = self.weights_replaced = True

        connection.enter(adopt)
        connection.admit(replica.snapshot)
        self._epoch = -1
        _log.warning("%s has rejoined the network at step %d", connection.name, replica.progress.steps)

    def _come_back(self, error: CutOffError) -> bool:
        engine = self._replica.engine
        if engine is None or not engine.rejoinable:
            return False
        _log.warning(
            "%s is cut off, and waits to be taken back (%s)", self._connection.name, error.cause_only
        )
        return self._connection.await_welcome(self._return_timeout, self._replica.progress.steps)
