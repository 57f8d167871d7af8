"""This rank's copy of the model, with the engine that trains it: starting, averaging and loading."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from torch import Tensor, nn

from .._group.connection import Connection
from .._group.network import Network
from .._links.errors import DisagreementError
from . import collectives, modules
from .checkpoint import Saved
from .engine import FULL_GRADIENT, MINIBATCH, Engine, Progress
from .flat import FlatParameters


class Replica:
    def __init__(
        self,
        prepare: Callable[[], tuple[FlatParameters, dict[str, Any]]],
        build: Callable[[str, FlatParameters, Network], Engine],
    ) -> None:
        self.progress = Progress()
        self.mode: str | None = None
        self.engine: Engine | None = None
        self.loaded: Saved | None = None  # a state that waits for the start
        self.flat: FlatParameters
        self._prepare = prepare
        self._build = build
        self._statistics: list[Tensor] | None = None

    def prepare(self) -> dict[str, Any]:
        """Take hold of the model. Returns what all ranks must have in common, as JSON data."""
        self.flat, description = self._prepare()
        modules.warn_if_wrapped([slot.parameter for slot in self.flat.slots])
        return description

    def read(self) -> None:
        """Take over what the user has done to the model since the last call."""
        self.flat.read()

    def release(self) -> None:
        """The program is ending: go on serving the others, whatever has become of the model."""
        self.flat.release()

    def start(self, connection: Connection, mode: str | None) -> bool:
        """Settle the mode and the starting weights with the others. True if this rank's weights changed."""
        if self.engine is not None:
            return False
        mode = mode or self.mode
        weights = [self.flat.x, *self.flat.frozen]
        done, checksum = self.progress.iterations, collectives.checksum(weights)
        marked = self.loaded is not None and self.loaded["interrupted"]
        mine = [mode == FULL_GRADIENT, mode == MINIBATCH, marked, self.progress.steps]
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
        connection.trim()
        return steps == 0 and high != -low and checksum != collectives.checksum(weights)

    def statistics(self, connection: Connection, model: nn.Module | None) -> list[Tensor]:
        """The normalisation layers' running statistics, once it is sure that all ranks have the same."""
        statistics = self._own_statistics() if model is None else modules.running_statistics([model])
        connection.compare({"the sizes of BatchNorm layers": [len(buffer) for buffer in statistics[::2]]})
        return statistics

    def average(self, connection: Connection, model: nn.Module | None) -> Callable[[], None]:
        """Put the network's average into the model. Returns the function that undoes it."""
        statistics = self.statistics(connection, model)
        own_x, own_statistics = self.flat.x.clone(), [buffer.clone() for buffer in statistics]
        # The mean of equal numbers can differ from them in the last bit, and would cost a dense vector.
        same_x, same_statistics = collectives.are_common(connection.control, [own_x], statistics)
        x = own_x if same_x else collectives.mean(connection.control, own_x)
        if not same_statistics:
            modules.average_statistics(connection.control, statistics)
        self.flat.write(x)

        def restore() -> None:
            self.flat.write(own_x)
            for buffer, own in zip(statistics, own_statistics, strict=True):
                buffer.copy_(own)

        return restore

    def load(self, saved: Saved, connection: Connection | None) -> None:
        """Go on from ``saved``. Nothing may be on its way to the present engine."""
        running = self.engine is not None
        self.engine, self.loaded, self.mode = None, saved, saved["mode"]
        if running and connection is not None and saved["engine"] is not None and self.mode is not None:
            self.engine, self.loaded = self._build(self.mode, self.flat, connection.training), None
            self.engine.load_state_dict(saved["engine"])
        vars(self.progress).update(asdict(Progress(**saved["progress"])))

    def snapshot(self) -> dict[str, Any]:
        """What a rank that rejoins takes from this one, as plain data that shares the model's memory."""
        assert self.engine is not None
        return {
            "mode": self.mode,
            "iterations": self.progress.iterations,
            "steps": self.progress.steps,
            "tensors": self._tensors(),
            "options": [{k: v for k, v in group.items() if k != "params"} for group in self.engine.groups],
            "engine": self.engine.common_state(),
        }

    def adopt(self, snapshot: dict[str, Any], connection: Connection) -> None:
        """Go on from a neighbour's ``snapshot``, whose tensors lie on the CPU, in place of any own state."""
        for own, theirs in zip(self._tensors(), snapshot["tensors"], strict=True):
            own.detach().copy_(theirs)
        self.flat.write()
        self.progress.iterations, self.progress.steps = snapshot["iterations"], snapshot["steps"]
        self.mode, self.loaded = snapshot["mode"], None
        self.engine = self._build(snapshot["mode"], self.flat, connection.training)
        for group, options in zip(self.engine.groups, snapshot["options"], strict=True):
            group.update(options)
        self.engine.adopt(snapshot["engine"])

    def _tensors(self) -> list[Tensor]:
        return [self.flat.x, *self.flat.frozen, *self._own_statistics()]

    def _own_statistics(self) -> list[Tensor]:
        if self._statistics is None:
            self._statistics = modules.running_statistics(
                modules.owners([slot.parameter for slot in self.flat.slots])
            )
        return self._statistics
