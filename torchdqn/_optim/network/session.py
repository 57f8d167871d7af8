"""An optimizer's life on the network: connecting, steps, calls that need all ranks, and leaving."""

import contextlib
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar, cast

import torch

from ..._checks import require_choice, require_count, require_number
from ..._group.connection import Connection
from ..._group.endpoint import Traffic
from ..._group.manager import Manager
from ..._group.secure_sum import FEWEST
from ..._links.errors import DisagreementError, NetworkError
from ..._topology.topology import Topology, without_gaps
from ..engines.engine import FULL_GRADIENT
from ..replica.copies import copied
from ..replica.outline import outlined
from ..replica.replica import Replica
from ..replica.saved_state import Saved
from . import exits
from .barrier import Barrier, Call
from .recovery import Recovery, Stored

Result = TypeVar("Result")

_REGROUPING_SECONDS = 10.0  # for a node's processes to meet again after a failure, to save
_log = logging.getLogger("torchdqn")


@dataclass(frozen=True)
class FailurePolicy:
    on_failure: str
    timeout: float
    min_ranks: int | None

    def __post_init__(self) -> None:
        require_choice("on_failure", self.on_failure, ("raise", "continue"))
        require_number("timeout", self.timeout, above=0, at_most=1e8)
        if self.min_ranks is not None:
            require_count("min_ranks", self.min_ranks)
            object.__setattr__(self, "min_ranks", int(self.min_ranks))
            if self.on_failure != "continue":
                raise ValueError('min_ranks needs on_failure="continue": with "raise", any loss ends the run')


class Standing(NamedTuple):
    """How a node stands on the network."""

    is_connected: bool = False
    has_failed: bool = False
    is_interrupted: bool = False  # a state saved now may not fit the other ranks'
    is_newcomer: bool = False  # it has entered a running network, and not yet taken a step there
    lost_ranks: Sequence[int] = ()
    waited: float = 0.0  # seconds, for neighbours. A simulation has no clock, and counts none.


class _Connected(NamedTuple):
    connection: Connection
    recovery: Recovery
    barrier: Barrier


class Session:
    """Nothing happens before the first call that needs the others, so that the user may still load or move
    the model after making the optimizer.

    Whatever uses the network goes through ``call``, and so runs on a node's first process alone.
    """

    def __init__(self, topology: Topology | None, policy: FailurePolicy, replica: Replica) -> None:
        self.team, self.world = replica.team, replica.world
        self._topology = self.world.fitted(topology)
        if (policy.min_ranks or 0) > self.world.size:
            raise ValueError(
                f"min_ranks is {policy.min_ranks}, but the world size is {self.world.size}, so training "
                "could never start: lower it, or launch more ranks with torchrun or TORCHDQN_SITE"
            )
        if replica.is_secure and self.world.size < FEWEST:
            raise ValueError(
                f"secure_sum needs {FEWEST} nodes, but the world size is {self.world.size}, so the sum would "
                "hide nothing: launch more ranks with torchrun or TORCHDQN_SITE, or leave secure_sum out"
            )
        self.policy = policy
        self.stored = Stored()
        self.traffic = Traffic()
        self.closed = False
        self._replica = replica
        self._name = self.world.name(self.world.rank)
        self._handed_over: Connection | None = None
        self._connected: _Connected | None = None
        self._cancel_exit: Callable[[], None] | None = None
        self._parted_by: BaseException | None = None  # an error that not all of the node's processes had
        self._told_graph = self._topology
        self.team.enrol(self)

    @property
    def connection(self) -> Connection | None:
        return None if self._connected is None else self._connected.connection

    @property
    def topology(self) -> Topology:
        if (roster := self.world.roster()) is None:
            return self._topology
        return without_gaps(roster if self.connection is None else self.connection.roster)

    @property
    def standing(self) -> Standing:
        replica = self._replica
        was_interrupted = replica.loaded is not None and replica.loaded["interrupted"]
        if self._connected is None:
            return Standing(is_interrupted=was_interrupted)
        connection, recovery, _ = self._connected
        has_failed = connection.error is not None
        is_interrupted = has_failed or not connection.intact or recovery.method_is_stale
        lost = set(connection.roster.members).difference(connection.membership.members)
        return Standing(
            True,
            has_failed,
            was_interrupted if replica.engine is None else is_interrupted,
            recovery.newcomer,
            sorted(lost.intersection((self.world.roster() or connection.roster).members)),
            0.0 if self.world.simulated else connection.waited,
        )

    @property
    def is_newcomer(self) -> bool:
        return self.standing.is_newcomer

    @property
    def failed(self) -> bool:
        return self._parted_by is not None or self.standing.has_failed

    def call(self, name: str, work: Callable[[list[Any]], Result], value: Any = None) -> Result:
        """``Team.call``. Afterwards each process's sessions know what the first one's do."""
        team, is_over = self.team, self.closed or self.failed
        if not team.is_solo:
            self._replica.reshard()
        if team.size == 1 or team.is_solo:
            return work([value])
        if not is_over:
            team.hold(self)
            self._cancel_exit = self._cancel_exit or exits.at_exit(self._at_exit)
        timeout = min(self.policy.timeout, _REGROUPING_SECONDS if self._parted_by else math.inf)
        try:
            return team.call(name, work, value, timeout=timeout)
        except BaseException as error:
            if not team.is_common(error):
                self._parted_by = self._parted_by or error
                if (connection := self.connection) is not None:
                    connection.abort(error)
            raise

    def news(self) -> dict[str, Any]:
        """For the node's other processes."""
        graph, self._told_graph = self._told_graph, self.topology
        return {
            "standing": self.standing,
            "traffic": vars(self.traffic),
            "progress": vars(self._replica.progress),
            "graph": None if graph is self._told_graph else self._told_graph.matrix.tolist(),
        }

    @contextlib.contextmanager
    def communicating(self) -> Iterator[_Connected]:
        """A stretch in which the ranks rely on each other: an error in it ends this rank's links."""
        progress = self._replica.progress
        if (failure := self._parted_by or (self.connection and self.connection.error)) is not None:
            raise NetworkError(
                f"this optimizer lost its links earlier ({failure!s:.300}): save its state_dict, and load "
                "that into a new optimizer on every rank",
                getattr(failure, "rank", self.world.rank),
                getattr(failure, "iteration", progress.iterations),
            )
        if self.closed:
            raise RuntimeError("this optimizer is closed: make a new one, and load this one's state_dict")
        if self.world.simulated is not None:
            self.world.simulated.simulation.check()
        connected = self._connected or self._connect()
        self._replica.read()
        try:
            yield connected
        except BaseException as error:
            if self.world.size > 1:
                connected.connection.abort(error)
            raise

    def take_over(self, connection: Connection) -> None:
        """Train over a connection that is open already, and close it in the end."""
        self._handed_over = connection

    def join(self) -> bool:
        """Connect. True if this rank has entered a running network, and not yet taken a step there."""
        with torch.no_grad(), self.communicating() as (connection, recovery, _):
            if connection.outside:
                recovery.as_member(lambda: None)
                recovery.weights_replaced = False
            return recovery.newcomer

    def take_step(self, mode: str, step: Callable[[bool], Result]) -> Result:
        """Run the engine's ``step``, which is told whether the weights have just been replaced."""
        with torch.no_grad(), self.communicating() as (connection, recovery, barrier):

            def attempt() -> Result:
                barrier.require_company()
                replaced = self._replica.start(connection, mode) or recovery.weights_replaced
                if recovery.newcomer and self._replica.mode != mode:
                    raise ValueError(
                        f"{self._name} cannot rejoin: the network trains in {self._replica.mode} "
                        "mode, so call step() as the other ranks do"
                    )
                recovery.newcomer = recovery.weights_replaced = False
                recovery.before_step()
                connection.links.batches += 1
                result = step(replaced)
                recovery.after_step()
                return result

            return recovery.as_member(attempt)

    def collective(
        self, call: Call, work: Callable[[Connection, bool], Result], flag: bool = False
    ) -> Result:
        """Wait for all ranks, then run ``work``, which is told whether any of them raised ``flag``."""
        with torch.no_grad(), self.communicating() as (connection, recovery, barrier):

            def attempt() -> Result:
                if recovery.newcomer:
                    return self._answer_alone(connection, call, work, flag)
                self._replica.start(connection, None)
                return work(connection, barrier.wait(call, flag)[1])

            return recovery.as_member(attempt)

    def close(self, error: BaseException | None = None) -> None:
        """Leave. In minibatch mode, first keep serving the neighbours until all ranks are done."""
        if self.closed:
            return
        try:
            if (
                error is None
                and self._replica.mode != FULL_GRADIENT
                and self.world.size > 1
                and not self.failed
            ):
                self.call(Call.CLOSE.value, lambda _: self._serve_to_the_end())
        except NetworkError as failure:
            # This rank's work is done. Most often another is only busy, saving or evaluating.
            _log.info("%s leaves without waiting for the others: %s", self._name, failure)
        finally:
            self.closed = True
            if self._cancel_exit is not None:
                self._cancel_exit()
            if error is not None and self.team.size > 1 and not self.team.is_common(error):
                self._parted_by = self._parted_by or error
            try:
                if (connection := self.connection or self._handed_over) is not None:
                    if error is not None:
                        connection.abort(error)
                    connection.close()
            finally:
                self.team.release(self, error)

    def require_loadable(self, saved: Saved) -> None:
        if self._replica.engine is not None and (
            saved["interrupted"] or self.standing.is_interrupted or self.closed
        ):
            raise RuntimeError(
                "after a failure or close(), a state_dict can only be loaded into a new optimizer: "
                "make one on every rank"
            )

    def load(self, saved: Saved) -> None:
        replica = self._replica
        if self.is_newcomer:
            _log.warning("%s has rejoined, so it keeps the network's state, not the loaded one", self._name)
            return
        if replica.engine is not None and self.connection is not None:
            with self.communicating():
                replica.engine.settle()
            # Ranks that go back by different amounts will find their generations unequal.
            self.connection.generation += saved["progress"]["iterations"] - replica.progress.iterations
        is_for_the_first = replica.is_sharded and not self.team.is_first  # which later hands out the shards
        replica.load(copied(outlined(saved) if is_for_the_first else saved), self.connection)
        vars(self.traffic).update(saved["traffic"])

    def _connect(self) -> _Connected:
        description = {**self._replica.prepare(), "on_failure": self.policy.on_failure}
        if self.policy.min_ranks:
            description["min_ranks"] = self.policy.min_ranks
        tolerant, largest_payload = self.policy.on_failure == "continue", 4 * self._replica.flat.whole_bytes
        manager = Manager.of(self.world)
        connection = self._handed_over or manager.connect(
            self.topology,
            description,
            timeout=self.policy.timeout,
            tolerant=tolerant,
            largest_payload=largest_payload,
            traffic=self.traffic,
            min_ranks=self.policy.min_ranks,
            saved_steps=self.stored.steps,
        )
        progress = self._replica.progress
        connection.secure, connection.has_data = self._replica.is_secure, self._replica.share.weight != 0
        connection.count_iterations = lambda: progress.iterations
        connection.links.count_steps = lambda: progress.steps
        recovery = Recovery(connection, self._replica, self.policy.timeout, self.stored)
        barrier = Barrier(manager, connection, self._replica, recovery, self.communicating)
        self._connected = _Connected(connection, recovery, barrier)
        if self.world.simulated is not None:
            self.world.simulated.at_exit.append(self.close)
        elif self.world.size > 1:
            self._cancel_exit = self._cancel_exit or exits.at_exit(self._at_exit)
        if connection is self._handed_over:
            with self.communicating():
                connection.traffic = self.traffic
                connection.allow(largest_payload)
                connection.introduce(description, tolerant)
        return self._connected

    def _answer_alone(
        self, connection: Connection, call: Call, work: Callable[[Connection, bool], Result], flag: bool
    ) -> Result:
        """The others made this call before this rank rejoined, and now wait for its next step."""
        if call is Call.OPTIMALITY_ERROR:
            return cast(Result, math.inf)
        if call is Call.ALL_REDUCE:
            _log.warning(
                "%s has just rejoined, so all_reduce() gives it only its own value until its next step",
                self._name,
            )
        with connection.alone():
            return work(connection, flag)

    def _serve_to_the_end(self) -> None:
        if self._connected is not None:
            self._replica.release()
        with torch.no_grad(), self.communicating() as (connection, recovery, barrier):

            def serve() -> None:
                self._replica.start(connection, None)
                while (call := barrier.wait(Call.CLOSE)[0]) is not Call.CLOSE:
                    if call is Call.AVERAGED:
                        self._replica.average(connection, connection.control)
                        self._replica.restore()

            if not connection.outside:
                recovery.as_member(serve, closing=True)

    def _at_exit(self, error: BaseException | None) -> None:
        try:
            with torch.inference_mode(False):
                self.close(error)
        except DisagreementError as mistake:  # a traceback would only point at the exit handler
            _log.error("%s: %s", self._name, mistake)
