"""An optimizer's life on the network: the common start, meetings of all ranks, and leaving."""

import atexit
import contextlib
import logging
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum
from typing import Any, TypeVar

import torch
from torch import nn

from .._checks import require_choice, require_number
from .._group.connection import Connection
from .._group.network import Traffic
from .._links.errors import DisagreementError, NetworkError
from .._links.world import World
from .._topology.topology import Topology
from . import collectives
from .checkpoint import Saved
from .engine import FULL_GRADIENT, Engine
from .replica import Replica

Result = TypeVar("Result")

_log = logging.getLogger("torchdqn")


@dataclass(frozen=True)
class FailurePolicy:
    on_failure: str
    timeout: float

    def __post_init__(self) -> None:
        require_choice("on_failure", self.on_failure, ("raise", "continue"))
        require_number("timeout", self.timeout, above=0, at_most=1e8)


class Call(Enum):
    """The calls in which all ranks meet."""

    AVERAGED = "averaged()"
    SHOULD_STOP = "should_stop()"
    ALL_REDUCE = "all_reduce()"
    OPTIMALITY_ERROR = "optimality_error()"
    PARAMETERS = "step() with new parameters"
    CLOSE = "close()"


class Session:
    """Nothing happens before the first call that needs the others, so that the user may still load or move
    the model after making the optimizer."""

    def __init__(
        self,
        topology: Topology | None,
        policy: FailurePolicy,
        replica: Any,
        build: Any = None,
    ) -> None:
        self.world = World.find()
        self.topology = self.world.fitted(topology)
        self.policy = policy
        self.replica: Replica = replica if build is None else Replica(replica, build)
        self.progress = self.replica.progress
        self.traffic = Traffic()
        self.connection: Connection | None = None
        self.closed = False
        self.newcomer = False
        self.waited = 0.0

    mode = property(lambda self: self.replica.mode)
    engine = property(lambda self: self.replica.engine)
    loaded = property(lambda self: self.replica.loaded)

    @property
    def failed(self) -> bool:
        return self.connection is not None and self.connection.error is not None

    @property
    def interrupted(self) -> bool:
        if self.engine is None or self.connection is None:
            return self.loaded is not None and self.loaded["interrupted"]
        return self.failed or not self.connection.training.intact

    @contextlib.contextmanager
    def communicating(self) -> Iterator[Connection]:
        """A stretch in which the ranks rely on each other: an error in it ends this rank's links."""
        if self.connection is not None and (error := self.connection.error) is not None:
            raise NetworkError(
                f"this optimizer lost its links earlier ({error!s:.300}): save its state_dict, and load that "
                "into a new optimizer on every rank",
                getattr(error, "rank", self.world.rank),
                getattr(error, "iteration", self.progress.iterations),
            )
        if self.closed:
            raise RuntimeError("this optimizer is closed: make a new one, and load this one's state_dict")
        if self.world.simulated is not None:
            self.world.simulated.simulation.check()
        connection = self.connection or self._connect()
        self.replica.read()
        connection.iteration = self.progress.iterations
        try:
            yield connection
        except BaseException as error:
            if self.world.size > 1:
                connection.abort(error)
            raise

    def start(self, connection: Connection, mode: str | None) -> bool:
        """Settle the mode and the starting weights with the others. True if this rank's weights changed."""
        return self.replica.start(connection, mode)

    def join(self) -> bool:
        """Connect. True if this rank has entered a running network, and not yet taken a step there."""
        with torch.no_grad(), self.communicating():
            return self.newcomer

    def take_step(self, mode: str, step: Callable[[bool], Result]) -> Result:
        """Run the engine's ``step``, which is told whether the weights have just been replaced."""
        with torch.no_grad(), self.communicating() as connection:
            return step(self.replica.start(connection, mode))

    def collective(
        self, call: Call, work: Callable[[Connection, bool], Result], flag: bool = False
    ) -> Result:
        """Wait for all ranks, then run ``work``, which is told whether any of them raised ``flag``."""
        with torch.no_grad(), self.communicating() as connection:
            return work(connection, self.synchronize(connection, call, flag)[1])

    def synchronize(self, connection: Connection, call: Call, flag: bool = False) -> tuple[Call, bool]:
        """Wait for all ranks, making up the steps that others took more, so that nobody waits in vain.

        Returns the call that the ranks make, which for a closing rank may be another, and whether any of
        them raised ``flag``.
        """
        self.start(connection, None)
        network, engine = connection.control, self.engine
        if engine is not None:
            engine.settle()
            network.serve = lambda: self._serve_one_exchange(engine)
        try:
            membership = None
            while (
                membership is not network.membership
            ):  # a rank that died meanwhile may have drawn others further on
                membership = network.membership
                steps, flagged, *made = collectives.largest(
                    network, [self.progress.steps, flag, *(call is other for other in Call)]
                )
        finally:
            network.serve = None
        calls = [other for other, yes in zip(Call, made, strict=True) if yes]
        served = {Call.AVERAGED, Call.SHOULD_STOP}  # what a closing rank can take part in
        if len(calls) > 1 and not (calls[0] in served and calls[1] is Call.CLOSE):
            raise DisagreementError(
                f"some ranks called {calls[0].value} and others {calls[1].value}: "
                "make these calls on every rank, in the same order"
            )
        if engine is not None:
            while self.progress.steps < steps:
                engine.idle()
            engine.settle()
        connection.generation += 1
        return calls[0], bool(flagged)

    def average(self, connection: Connection, model: nn.Module | None) -> Callable[[], None]:
        return self.replica.average(connection, model)

    def close(self, error: BaseException | None = None) -> None:
        """Leave. In minibatch mode, first keep serving the neighbours until all ranks are done."""
        if self.closed:
            return
        try:
            if error is None and self.mode != FULL_GRADIENT and self.world.size > 1 and not self.failed:
                with torch.no_grad(), self.communicating() as connection:
                    while (call := self.synchronize(connection, Call.CLOSE)[0]) is not Call.CLOSE:
                        if call is Call.AVERAGED:
                            self.average(connection, None)()
        except NetworkError as failure:
            # This rank's work is done. Most often another is only busy, saving or evaluating.
            _log.info("rank %d leaves without waiting for the others: %s", self.world.rank, failure)
        finally:
            self.closed = True
            atexit.unregister(self._at_exit)
            if self.connection is not None:
                if error is not None:
                    self.connection.abort(error)
                self.connection.close()

    def require_loadable(self, saved: Saved) -> None:
        if self.engine is not None and (saved["interrupted"] or self.interrupted or self.closed):
            raise RuntimeError(
                "after a failure or close(), a state_dict can only be loaded into a new optimizer: "
                "make one on every rank"
            )

    def load(self, saved: Saved) -> None:
        if self.engine is not None and self.connection is not None:
            with self.communicating():
                self.engine.settle()
            # Ranks that go back by different amounts will find their generations unequal.
            self.connection.generation += saved["progress"]["iterations"] - self.progress.iterations
        self.replica.load(saved, self.connection)
        vars(self.traffic).update(saved["traffic"])

    def _connect(self) -> Connection:
        description = self.replica.prepare()
        self.connection = Connection.connect(
            self.world,
            self.topology,
            {**description, "on_failure": self.policy.on_failure},
            timeout=self.policy.timeout,
            tolerant=self.policy.on_failure == "continue",
            largest_payload=4 * self.replica.flat.x.nbytes,
            traffic=self.traffic,
        )
        if self.world.simulated is not None:
            self.world.simulated.at_exit.append(self.close)
        elif self.world.size > 1:
            atexit.register(self._at_exit)
        return self.connection

    def _serve_one_exchange(self, engine: Engine) -> None:
        iterations = self.progress.iterations
        while self.progress.iterations == iterations:
            engine.idle()
        engine.settle()

    def _at_exit(self) -> None:
        self.close(getattr(sys, "last_value", None))  # set if an exception ended the program
