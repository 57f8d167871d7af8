"""This rank's copy of the model, with the engine that trains it: starting, growing and loading.

Only a node's first process has a connection. Where it calls a ``together`` method, the others run that too.
"""

import contextlib
import logging
from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict
from typing import Any, cast

from torch import Tensor, nn
from torch.optim import Optimizer

from ..._group.connection import Connection
from ..._group.endpoint import Traffic
from ..._group.network import Network, lone_network
from ..._group.sharing import hand_out
from ..._group.team import together
from ..._links.links import Links
from ..._links.world import World
from ..._methods.local_optimizer import options_of
from ..._methods.minibatch import Options, Progress
from ..._methods.pieces import fill_vector, whole_vector
from ..._topology.topology import full_membership
from ..engines.engine import Engine
from ..engines.minibatch import MinibatchEngine
from ..engines.plans import Choices, Parts, Plan
from ..network.start import Start, agree_on_start
from .agreement import require_alike, require_shared_exchange
from .descriptions import describe
from .flat import FlatParameters, trained_numbers
from .identity import compare_classes, described, module_classes, warn_if_classes_differ
from .model_copy import ModelCopy
from .outline import outlined
from .saved_state import Saved
from .sharding import is_split, shards_of

_log = logging.getLogger("torchdqn")


class Replica(ModelCopy):
    def __init__(
        self,
        optimizer: Optimizer,
        plan: Plan,
        model: nn.Module | None,
        weight: float | None,
        identity: Mapping[str, Any] | None,
        world: World,
    ) -> None:
        super().__init__(optimizer, model, weight, world, plan.is_secure)
        self.identity = described(identity)
        self.progress = Progress()
        self.mode: str | None = None
        self.choices: Choices = {}
        self.engine: Engine | None = None
        self.loaded: Saved | None = None  # a state that waits for the start
        self.first_options: list[dict[str, Any]] = []  # of each group as given, before any scheduler
        self._plan = plan
        # What this process has passed to the step that is under way:
        self.loss_scale: Tensor | float = 1.0
        self.has_overflowed = False

    @property
    def is_sharded(self) -> bool:
        """Whether the method's state is."""
        return any(is_split(parameter) for parameter in self._parameters() if parameter.requires_grad) or (
            self.engine is not None and any(slot.rows for slot in self.flat.slots)
        )

    @property
    def is_outgrown(self) -> bool:
        """Whether the running engine lacks parameters that are now to be trained."""
        return self.engine is not None and self.flat.is_outgrown(self._optimizer.param_groups)

    def prepare(self) -> dict[str, Any]:
        """Take hold of the model. Returns what all ranks must have in common, as JSON data."""
        self._hold(self._loaded_numbers())
        return self._description()

    @together
    def step(self, is_outdated: bool) -> None:
        """One step on minibatches. The gradients are not used if the weights have changed since."""
        self.flat.require_unconverted()
        cast(MinibatchEngine, self._running()).step(self.loss_scale, not (is_outdated or self.has_overflowed))

    @together
    def idle(self) -> None:
        self._running().idle()

    @together
    def restart(self) -> None:
        self._running().restart()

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
            changed = self._equalise(connection, connection.control, start.steps == 0)
        elif is_portable and source is None:  # a checkpoint may leave out frozen layers, as LoRA's do
            changed = self._equalise_frozen(connection.control)
        if start.mode is not None:
            self._start_engine(connection.training, start.mode, self._chosen(start.mode))
            if source is not None:
                changed = self.progress.steps < start.steps
                own = self.snapshot() if connection.rank == source else None
                self.adopt(hand_out(connection.control, own), connection)
            if start.restarts:
                self.progress.iterations, self.progress.steps = start.iterations, start.steps
                self.restart()
        connection.links.pool.trim()
        return changed

    def grow(self, connection: Connection) -> bool:
        """Take in new groups and unfrozen parameters, as all ranks do now. True if their values changed."""
        assert self.engine is not None and self.mode is not None
        state, numbers = self.engine_state(), self.flat.numbers
        self._fit_vector(connection, numbers)
        connection.compare(self._description() | self._layout())
        changed = self._equalise_new(connection.control, numbers)
        self._build(connection.training, self.mode, self.choices)
        self._restore(lambda: state, numbers)
        return changed

    def engine_state(self) -> dict[str, Any]:
        """This process's. If the others wait for it, it is the node's, and whole."""
        return self._node_state() if self.team.is_solo else self._running().state_dict()

    def load(self, saved: Saved, connection: Connection | None) -> None:
        """Go on from ``saved``. Nothing may be on its way to the present engine."""
        running = self.engine is not None
        if self.team.is_solo:
            self._pass_on(
                outlined(saved) if self.is_sharded else saved, options_of(self._optimizer.param_groups)
            )
        self.engine, self.loaded, self.mode, self.choices = None, saved, saved["mode"], saved["choices"]
        vars(self.progress).update(asdict(Progress(**saved["progress"])))
        # Whether any rank has loaded another's state is for ``start`` to find out, on all ranks together.
        portable = self._plan.is_portable(self.mode, self.choices)
        # So is whether any has another weight now.
        waits = portable or (saved["weight"], self.share.weight) != (None, None)
        if running and connection is not None and self.mode is not None and not waits:
            self._fit_vector(connection, self._loaded_numbers())
            self._start_engine(connection.training, self.mode, self._chosen(self.mode))

    @together
    def snapshot(self) -> dict[str, Any]:
        """What a rank that rejoins takes from this one, as plain data that shares the model's memory."""
        flat = self.flat
        return {
            "mode": self.mode,
            "choices": self.choices,
            "trained": self.flat.numbers,
            "iterations": self.progress.iterations,
            "steps": self.progress.steps,
            "tensors": [whole_vector(flat.x, flat.slots, flat.shards), *flat.shards.joined(self._others())],
            "classes": module_classes(self.model_tensors.model),
            "options": options_of(self._optimizer.param_groups),
            "engine": self._running().common_state(),
        }

    def adopt(self, snapshot: dict[str, Any], connection: Connection) -> None:
        """Go on from a neighbour's ``snapshot``, whose tensors lie on the CPU, in place of any own state."""
        self._fit_vector(connection, snapshot["trained"])
        is_alike = self.flat.numbers == list(snapshot["trained"])
        if not is_alike or len(self._others()) != len(snapshot["tensors"]) - 1:
            raise ValueError(
                "this rank cannot rejoin, because its model differs from the running network's in its "
                "buffers or in which parameters are frozen: make it as it is on the other ranks"
            )
        classes = module_classes(self.model_tensors.model)
        warn_if_classes_differ(connection.name, classes, "the network", snapshot["classes"])
        self._take(connection.training, lambda: snapshot)

    @together
    def _take(self, training: Network, own: Callable[[], dict[str, Any]]) -> None:
        snapshot, flat = self._handed_round(own), self.flat
        x, *others = snapshot["tensors"]
        fill_vector(flat.x, flat.slots, flat.shards, x if self.team.is_first else None)
        for tensor, theirs in zip(self._others(), others, strict=True):
            flat.shards.fill(tensor, theirs, may_differ=True)  # it may be a cache
        flat.write()
        self.progress.iterations, self.progress.steps = snapshot["iterations"], snapshot["steps"]
        self._set_options(snapshot["options"])
        self._build(training, snapshot["mode"], snapshot["choices"])
        self._running().adopt(snapshot["engine"])

    @together
    def _node_state(self) -> dict[str, Any]:
        engine = self._running()
        engine.pool_state()
        return engine.state_dict() if self.team.is_first or self.is_sharded else {}

    @together
    def _pass_on(self, saved: Saved, options: Options) -> None:
        """The first process has loaded a state for the node."""
        if not self.team.is_first:
            self._set_options(options)
            self.load(saved, None)

    def _handed_round(self, own: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """The first process's state, of which the others get the outline."""
        if self.team.size == 1:
            return own()
        outline: dict[str, Any] = self.team.first(lambda: outlined(own()))
        return own() if self.team.is_first else outline

    def _set_options(self, options: Options) -> None:
        for group, values in zip(self._optimizer.param_groups, options, strict=True):
            group.update(values)

    def _running(self) -> Engine:
        if self.engine is None:
            raise RuntimeError("only some processes of this node have loaded a state_dict: load it on all")
        return self.engine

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

    def _chosen(self, mode: str) -> Choices:
        return self._plan.choose(mode, len(self.flat.x), self.choices)

    @together
    def _start_engine(self, training: Network, mode: str, choices: Choices) -> None:
        """Processes that hold the whole model go on from their own states, if those are of one step."""
        saved = cast(Saved, self.loaded)
        self._build(training, mode, choices)
        is_heard = not (self.world.simulated and self.world.rank)  # a simulation's nodes share one log
        if is_heard and saved is None and (text := self._plan.surprise(choices)):
            _log.warning(text)
        own = saved and saved["engine"] and [saved["trained"], saved["progress"]["steps"]]
        first, are_alike = self.team.combined(own, lambda all_: (all_[0], all_.count(all_[0]) == len(all_)))
        if first:
            is_own = are_alike and not self.is_sharded
            with self.team.without_the_others() if is_own else contextlib.nullcontext():
                self._restore(lambda: saved["engine"] or {}, first[0])

    @together
    def _build(self, training: Network | None, mode: str, choices: Choices) -> None:
        require_shared_exchange(self.team, mode, self._plan.shown(choices, mode).get("exchange"))
        if training is None:
            roster = self.world.roster() or full_membership(self.world.fitted(None))
            training = lone_network(self.world, roster, cast(Links, None), Traffic())
            training.endpoint.secure = self.is_secure
        tables = zip(self.flat.slots, self.model_tensors.tables(self.flat.parameters), strict=True)
        self.flat.slots[:] = [slot._replace(is_table=is_table) for slot, is_table in tables]
        parts = Parts(self.flat, training, self.progress, self._optimizer, self.share)
        self.mode, self.choices = mode, choices
        self.engine, self.loaded = self._plan.build(mode, choices, parts), None

    @together
    def _restore(self, own: Callable[[], dict[str, Any]], numbers: list[int]) -> None:
        """Give the new engine a state that covers the parameters with these numbers."""
        engine, state = self._running(), self._handed_round(own)
        if numbers == self.flat.numbers:
            engine.load_state_dict(state)
        else:
            places = {number: place for place, number in enumerate(numbers)}
            engine.carry_over(state, [places.get(number) for number in self.flat.numbers])
        self.flat.read()  # the model's weights win over the state's wider ones, where they differ

    def _fit_vector(self, connection: Connection, keep: Collection[int]) -> None:
        """Make the vector hold the trainable parameters, and those in ``keep``."""
        groups, flat = self._optimizer.param_groups, self.flat
        if flat.is_outgrown(groups) or flat.converted or flat.numbers != trained_numbers(groups, keep):
            self._hold(list(keep))
            connection.allow(4 * self.flat.whole_bytes)

    @together
    def _hold(self, keep: list[int]) -> None:
        parameters, model = self._parameters(), self.model_tensors
        shards = shards_of(self.team, [*parameters, *model.other_parameters(parameters)])
        model.check(parameters, self.world.processes.ranks)
        self.flat = FlatParameters(self._optimizer.param_groups, keep, shards)
        if self.team.size > 1:
            own = {"weight": self.share.weight, "which parameters are trained": self.flat.numbers}
            own["which parameters are sharded"] = [n for n, p in enumerate(parameters) if is_split(p)]
            require_alike(self.team, self._description() | own)

    def _loaded_numbers(self) -> list[int]:
        return [] if self.loaded is None else self.loaded["trained"]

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
