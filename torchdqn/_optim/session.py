"""An optimizer's life on the network: the common start, meetings of all ranks, and leaving."""

import atexit
import contextlib
import logging
import sys
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from enum import Enum
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import require_choice, require_number
from .._group.connection import Connection
from .._group.network import Network, Traffic
from .._links.errors import DisagreementError, NetworkError
from .._links.world import World
from .._topology.topology import Topology
from . import collectives, modules
from .checkpoint import Saved
from .engine import FULL_GRADIENT, MINIBATCH, Engine, Progress
from .flat import FlatParameters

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
    CLOSE = "close()"


class Session:
    """Nothing happens before the first call that needs the others, so that the user may still load or move
    the model after making the optimizer."""

    def __init__(
        self,
        topology: Topology | None,
        policy: FailurePolicy,
        prepare: Callable[[], tuple[FlatParameters, dict[str, Any]]],
        build: Callable[[str, FlatParameters, Network], Engine],
    ) -> None:
        self.world = World.find()
        self.topology = self.world.fitted(topology)
        self.policy = policy
        self.progress = Progress()
        self.traffic = Traffic()
        self.mode: str | None = None
        self.engine: Engine | None = None
        self.loaded: Saved | None = None  # a checkpoint that waits for the start
        self.connection: Connection | None = None
        self.closed = False
        self.flat: FlatParameters
        self._prepare = prepare
        self._build = build
        self._statistics: list[Tensor] | None = None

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
        self.flat.read()
        connection.iteration = self.progress.iterations
        try:
            yield connection
        except BaseException as error:
            if self.world.size > 1:
                connection.abort(error)
            raise

    def start(self, connection: Connection, mode: str | None) -> bool:
        """Settle the mode and the starting weights with the others. True if this rank's weights changed."""
        if self.engine is not None:
            return False
        mode = mode or self.mode
        weights = [self.flat.x, *self.flat.frozen]
        done, checksum = self.progress.iterations, collectives.checksum(weights)
        mine = [mode == FULL_GRADIENT, mode == MINIBATCH, self.interrupted, self.progress.steps]
        full, minibatch, interrupted, steps, most, fewest, high, low = collectives.largest(
            connection.control, [*mine, done, -done, checksum, -checksum]
        )
        if full and minibatch:
            raise DisagreementError(
                "the ranks differ in mode: some passed a closure to step() (full gradients) and some did not "
                "(minibatches); call step() the same way, with the same value of stochastic, on every rank"
            )
        if most != -fewest and not interrupted:
            raise DisagreementError(
                f"the ranks resume from different iterations, {-fewest} to {most}: load checkpoints of the "
                "same step on every rank, as torchdqn.Checkpoints does"
            )
        if steps == 0 and high != -low:
            for tensor in (*weights, *self.statistics(connection, None)):
                collectives.broadcast(connection.control, tensor)
            self.flat.write()
        if full or minibatch:
            self.mode = FULL_GRADIENT if full else MINIBATCH
            self.engine = self._build(self.mode, self.flat, connection.training)
            if self.loaded is not None and self.loaded["engine"] is not None:
                self.engine.load_state_dict(self.loaded["engine"])
                self.flat.read()  # the model's weights win over a checkpoint's wider ones, where they differ
            if interrupted:
                self.progress.iterations, self.progress.steps = most, steps
                self.engine.restart()
            self.loaded = None
        connection.links.trim()
        return steps == 0 and high != -low and checksum != collectives.checksum(weights)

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

    def statistics(self, connection: Connection, model: nn.Module | None) -> list[Tensor]:
        """The normalisation layers' running statistics, once it is sure that all ranks have the same."""
        if model is None and self._statistics is None:
            parameters = [slot.parameter for slot in self.flat.slots]
            self._statistics = modules.running_statistics(modules.owners(parameters))
        statistics = self._statistics or [] if model is None else modules.running_statistics([model])
        connection.compare({"the sizes of BatchNorm layers": [len(buffer) for buffer in statistics[::2]]})
        return statistics

    def average(self, connection: Connection, model: nn.Module | None) -> Callable[[], None]:
        """Put the network's average into the model. Returns the function that undoes it."""
        statistics = self.statistics(connection, model)
        own_x, own_statistics = self.flat.x.clone(), [buffer.clone() for buffer in statistics]
        x = collectives.mean(connection.control, own_x)
        modules.average_statistics(connection.control, statistics)
        self.flat.write(x)

        def restore() -> None:
            self.flat.write(own_x)
            for buffer, own in zip(statistics, own_statistics, strict=True):
                buffer.copy_(own)

        return restore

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
            self.engine, self.loaded = None, saved
            if saved["engine"] is not None and saved["mode"] is not None:
                self.engine, self.loaded = (
                    self._build(saved["mode"], self.flat, self.connection.training),
                    None,
                )
                self.engine.load_state_dict(saved["engine"])
        else:
            self.loaded = saved
        self.mode = saved["mode"]
        vars(self.progress).update(asdict(Progress(**saved["progress"])))
        vars(self.traffic).update(saved["traffic"])

    def _connect(self) -> Connection:
        self.flat, description = self._prepare()
        modules.warn_if_wrapped([slot.parameter for slot in self.flat.slots])
        self.connection = Connection.connect(
            self.world,
            self.topology,
            {**description, "on_failure": self.policy.on_failure},
            timeout=self.policy.timeout,
            tolerant=self.policy.on_failure == "continue",
            largest_payload=4 * self.flat.x.nbytes,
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
