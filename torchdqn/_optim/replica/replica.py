"""This rank's copy of the model, with the engine that trains it: starting, growing, averaging and loading."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from ..._group.connection import Connection
from ..._group.sharing import hand_out
from ..._methods.local_optimizer import options_of
from ..._methods.minibatch import Progress
from ..._methods.share import Share
from ..engines.engine import Engine
from ..engines.plans import Choices, Parts, Plan
from ..network import collectives
from ..network.equalising import equalise
from ..network.start import Start, agree_on_start
from .descriptions import describe
from .flat import FlatParameters, all_parameters, trained_numbers
from .identity import compare_classes, described, module_classes, warn_if_classes_differ
from .modules import ModelTensors, average_statistics
from .saved_state import Saved


class Replica:
    def __init__(
        self,
        optimizer: Optimizer,
        plan: Plan,
        model: nn.Module | None,
        weight: float | None,
        identity: Mapping[str, Any] | None,
    ) -> None:
        self.share = Share(weight)
        self.is_secure = plan.is_secure  # BatchNorm's statistics then leave this rank only under masks
        self.identity = described(identity)
        self.progress = Progress()
        self.mode: str | None = None
        self.choices: Choices = {}
        self.engine: Engine | None = None
        self.loaded: Saved | None = None  # a state that waits for the start
        self.first_options: list[dict[str, Any]] = []  # of each group as given, before any scheduler
        self.flat: FlatParameters
        self._optimizer = optimizer
        self._plan = plan
        self.model_tensors = ModelTensors(model)

    @property
    def is_outgrown(self) -> bool:
        """Whether the running engine lacks parameters that are now to be trained."""
        return self.engine is not None and self.flat.is_outgrown(self._optimizer.param_groups)

    def prepare(self) -> dict[str, Any]:
        """Take hold of the model. Returns what all ranks must have in common, as JSON data."""
        self.model_tensors.check(self._parameters())
        self.flat = FlatParameters(self._optimizer.param_groups, self._loaded_numbers())
        return self._description()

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
        self._fit_vector(connection, self._loaded_numbers())
        start = self._agree_on_start(connection, mode or self.mode)
        self.share.agree(connection.control, in_step=False)
        if self.model_tensors.model is not None:
            compare_classes(connection.control, module_classes(self.model_tensors.model))
        is_portable = self._plan.is_portable(start.mode, self.choices)
        is_one_model = start.restarts and is_portable
        source = start.furthest if is_one_model else None
        changed = False
        if start.steps == 0 or (is_one_model and source is None):
            changed = self._equalise(connection, with_buffers=start.steps == 0)
        elif is_portable and source is None:  # a checkpoint may leave out frozen layers, as LoRA's do
            others = self.model_tensors.other_parameters(self._parameters())
            frozen = self.flat.frozen + [p for p in others if not p.requires_grad]
            changed = equalise(connection.control, frozen)[1]
        if start.mode is not None:
            self._start_engine(connection, start.mode)
            if source is not None:
                changed = self.progress.steps < start.steps
                own = self.snapshot() if connection.rank == source else None
                self.adopt(hand_out(connection.control, own), connection)
            if start.restarts:
                assert self.engine is not None
                self.progress.iterations, self.progress.steps = start.iterations, start.steps
                self.engine.restart()
        connection.links.pool.trim()
        return changed

    def grow(self, connection: Connection) -> bool:
        """Take in new groups and unfrozen parameters, as all ranks do now. True if their values changed."""
        assert self.engine is not None and self.mode is not None
        state, numbers = self.engine.state_dict(), self.flat.numbers
        self.model_tensors.check(self._parameters())
        self._fit_vector(connection, numbers)
        connection.compare(self._description() | self._layout())
        flat = self.flat
        new = [
            flat.x[slot.span] for slot, n in zip(flat.slots, flat.numbers, strict=True) if n not in numbers
        ]
        changed = equalise(connection.control, new)[1]
        flat.write()
        self.engine = self._build(connection)
        self._restore(state, numbers)
        return changed

    def average(self, connection: Connection, model: nn.Module | None) -> Callable[[], None]:
        """Put the network's average into the model. Returns the function that undoes it."""
        statistics = self._statistics(connection, model)
        if model is None and len(connection.control.membership.members) > 1:
            self.model_tensors.warn_of_layers_left_out()
        # On the CPU, where the checksum and the messages need them anyway. The device may have no room.
        own_x, own_statistics = self.flat.x.to("cpu", copy=True), [buffer.clone() for buffer in statistics]
        # The mean of equal numbers can differ from them in the last bit, and would cost a dense vector.
        checksums = collectives.checksum([own_x]), collectives.checksum([] if self.is_secure else statistics)
        same_x, same_statistics = collectives.are_common(connection.control, checksums)
        x = None
        if not same_x and self.is_secure:  # they differ by rounding, and an exact masked sum is long
            collectives.broadcast(connection.control, x := own_x.clone())
        elif not same_x:
            x = collectives.mean(connection.control, own_x)
        if self.is_secure or not same_statistics:
            average_statistics(connection.control, statistics, self.share.weight)
        self.flat.write(x)

        def restore() -> None:
            self.flat.write(own_x)
            for buffer, own in zip(statistics, own_statistics, strict=True):
                buffer.copy_(own)

        return restore

    def load(self, saved: Saved, connection: Connection | None) -> None:
        """Go on from ``saved``. Nothing may be on its way to the present engine."""
        running = self.engine is not None
        self.engine, self.loaded, self.mode, self.choices = None, saved, saved["mode"], saved["choices"]
        vars(self.progress).update(asdict(Progress(**saved["progress"])))
        # Whether any rank has loaded another's state is for ``start`` to find out, on all ranks together.
        portable = self._plan.is_portable(self.mode, self.choices)
        # So is whether any has another weight now.
        waits = portable or (saved["weight"], self.share.weight) != (None, None)
        if running and connection is not None and self.mode is not None and not waits:
            self._fit_vector(connection, self._loaded_numbers())
            self._start_engine(connection, self.mode)

    def snapshot(self) -> dict[str, Any]:
        """What a rank that rejoins takes from this one, as plain data that shares the model's memory."""
        assert self.engine is not None
        return {
            "mode": self.mode,
            "choices": self.choices,
            "trained": self.flat.numbers,
            "iterations": self.progress.iterations,
            "steps": self.progress.steps,
            "tensors": self._tensors(),
            "classes": module_classes(self.model_tensors.model),
            "options": options_of(self._optimizer.param_groups),
            "engine": self.engine.common_state(),
        }

    def adopt(self, snapshot: dict[str, Any], connection: Connection) -> None:
        """Go on from a neighbour's ``snapshot``, whose tensors lie on the CPU, in place of any own state."""
        self._fit_vector(connection, snapshot["trained"])
        tensors = self._tensors()
        if self.flat.numbers != list(snapshot["trained"]) or len(tensors) != len(snapshot["tensors"]):
            raise ValueError(
                "this rank cannot rejoin, because its model differs from the running network's in its "
                "buffers or in which parameters are frozen: make it as it is on the other ranks"
            )
        classes = module_classes(self.model_tensors.model)
        warn_if_classes_differ(connection.name, classes, "the network", snapshot["classes"])
        for own, theirs in zip(tensors, snapshot["tensors"], strict=True):
            if own.shape == theirs.shape:  # else it is a cache
                own.detach().copy_(theirs)
        self.flat.write()
        self.progress.iterations, self.progress.steps = snapshot["iterations"], snapshot["steps"]
        self.mode, self.choices, self.loaded = snapshot["mode"], snapshot["choices"], None
        for group, options in zip(self._optimizer.param_groups, snapshot["options"], strict=True):
            group.update(options)
        self.engine = self._build(connection)
        self.engine.adopt(snapshot["engine"])

    def _agree_on_start(self, connection: Connection, mode: str | None) -> Start:
        saved = self.loaded
        interrupted = saved is not None and saved["interrupted"]
        borrowed = (
            saved is not None
            and saved["engine"] is not None
            and self._plan.is_portable(saved["mode"], saved["choices"])
            and saved["engine"]["method"]["own"] is None
        )
        borrowed |= saved is not None and saved["weight"] != self.share.weight  # as good as another's
        description = self._description() | self._layout()
        return agree_on_start(connection, description, mode, self.progress, interrupted, borrowed)

    def _equalise(self, connection: Connection, with_buffers: bool) -> bool:
        """Take the lowest rank's model. True if a gradient computed before is now out of date."""
        tensors = [self.flat.x[slot.span] for slot in self.flat.slots] + self.flat.frozen
        tensors += self.model_tensors.other_parameters(self._parameters())
        buffers = self.model_tensors.other_buffers() if with_buffers else []
        anywhere, here = equalise(connection.control, [*tensors, *buffers])
        if anywhere:
            self.flat.write()
        if with_buffers and not self.is_secure and (anywhere or self.model_tensors.model is not None):
            equalise(connection.control, self._statistics(connection, None))
        return here

    def _start_engine(self, connection: Connection, mode: str) -> None:
        self.mode, self.choices = mode, self._plan.choose(mode, len(self.flat.x), self.choices)
        self.engine = self._build(connection)
        if self.loaded is not None and self.loaded["engine"] is not None:
            self._restore(self.loaded["engine"], self.loaded["trained"])
        self.loaded = None

    def _build(self, connection: Connection) -> Engine:
        assert self.mode is not None
        tables = zip(self.flat.slots, self.model_tensors.tables(self.flat.parameters), strict=True)
        self.flat.slots[:] = [slot._replace(is_table=is_table) for slot, is_table in tables]
        parts = Parts(self.flat, connection.training, self.progress, self._optimizer, self.share)
        return self._plan.build(self.mode, self.choices, parts)

    def _restore(self, state: dict[str, Any], numbers: list[int]) -> None:
        """Give the new engine a ``state`` that covers the parameters with these numbers."""
        assert self.engine is not None
        if numbers == self.flat.numbers:
            self.engine.load_state_dict(state)
        else:
            places = {number: place for place, number in enumerate(numbers)}
            self.engine.carry_over(state, [places.get(number) for number in self.flat.numbers])
        self.flat.read()  # the model's weights win over the state's wider ones, where they differ

    def _fit_vector(self, connection: Connection, keep: Collection[int]) -> None:
        """Make the vector hold the trainable parameters, and those in ``keep``."""
        groups, flat = self._optimizer.param_groups, self.flat
        if flat.is_outgrown(groups) or flat.converted or flat.numbers != trained_numbers(groups, keep):
            self.flat = FlatParameters(groups, keep)
            connection.allow(4 * self.flat.x.nbytes)

    def _loaded_numbers(self) -> list[int]:
        return [] if self.loaded is None else self.loaded["trained"]

    def _parameters(self) -> list[Tensor]:
        return all_parameters(self._optimizer.param_groups)

    def _description(self) -> dict[str, Any]:
        parameters, options = self._parameters(), self.first_options
        others = describe(self.model_tensors.other_parameters(parameters))
        extras = [name for name in self._plan.group_defaults if name not in ("lr", "weight_decay")]
        return {
            **self.identity,
            **describe(parameters),
            **self._plan.handshake(),
            "lr and weight_decay of each group": [[group["lr"], group["weight_decay"]] for group in options],
            **{f"{name} of each group": [group[name] for group in options] for name in extras},
            "weight being given": self.share.weight is not None,
            "model being given": self.model_tensors.model is not None,
            **{f"{key} outside the optimizer": value for key, value in others.items()},
            "the number of buffers": len(self.model_tensors.other_buffers()),
        }

    def _layout(self) -> dict[str, Any]:
        """What the ranks must share too, but a rank that rejoins takes from the others."""
        trained = set(self.flat.numbers)
        return {
            "which parameters are frozen": [n for n in range(len(self._parameters())) if n not in trained],
            "exchange": self._plan.shown(self.choices, None).get("exchange"),
        }

    def _statistics(self, connection: Connection, model: nn.Module | None) -> list[Tensor]:
        """The normalisation layers' running statistics, once it is sure that all ranks have the same."""
        statistics = self.model_tensors.statistics(self._parameters(), model)
        connection.compare({"the sizes of BatchNorm layers": [buffer.numel() for buffer in statistics[::2]]})
        return statistics

    def _tensors(self) -> list[Tensor]:
        parameters, model = self._parameters(), self.model_tensors
        others = [
            *model.other_parameters(parameters),
            *model.other_buffers(),
            *([] if self.is_secure else model.statistics(parameters)),
        ]
        return [self.flat.x, *self.flat.frozen, *others]
