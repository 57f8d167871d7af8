"""The ``torch.optim`` face of every method."""

import contextlib
import copy
import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import asdict
from types import TracebackType
from typing import Any, Literal, Self, SupportsIndex, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from ..._checks import require_choice, require_number
from ..._group.connection import Connection
from ..._group.network import REDUCTIONS, require_maskable
from ..._group.shards import mean_of
from ..._links.errors import NetworkError
from ..._links.world import World
from ..._methods.node import AnyMethod
from ..._topology.topology import Topology, summary
from ..engines.engine import FULL_GRADIENT, MINIBATCH, Closure
from ..engines.full_gradient import FullGradientEngine
from ..engines.plans import Plan
from ..migrations import VERSION
from ..network import collectives
from ..network.barrier import Call
from ..network.following import FollowingSession
from ..network.session import FailurePolicy, Session
from ..replica import saved_state
from ..replica.agreement import require_shared_exchange
from ..replica.copies import copied
from ..replica.descriptions import describe, option_as_json
from ..replica.flat import all_parameters
from ..replica.replica import Replica
from ..replica.sharding import whole
from .pacing import Batch, Feed
from .snapshot import OptimizerSnapshot
from .stats import Stats

OnFailure = Literal["raise", "continue"]
Status = Literal["ready", "averaging", "failed", "closed"]
Value = TypeVar("Value", float, Tensor)
Result = TypeVar("Result")

DEFAULT_TIMEOUT = 300.0


class DecentralizedOptimizer(Optimizer):
    """Runs a full-gradient ``method`` on this node: one ``step(closure)`` is one iteration.

    It is the base of ``AdaDQN`` and of the baselines. The rank comes from ``simulate``, a site file, an
    initialised process group, or the environment of torchrun, Slurm or MPI; without any, this is a network
    of one. The ranks connect, and take rank 0's weights, at the first call that needs the others.

    ``averaged``, ``should_stop``, ``all_reduce`` and ``optimality_error`` must be called on every rank.
    """

    def __init__(
        self,
        params: ParamsT,
        topology: Topology | None,
        lr: float,
        *,
        method: AnyMethod | Plan,
        weight_decay: float = 0.0,
        on_failure: OnFailure = "raise",
        timeout: float = DEFAULT_TIMEOUT,
        model: nn.Module | None = None,
        weight: float | None = None,
        identity: Mapping[str, Any] | None = None,
        min_ranks: int | None = None,
        group: dist.ProcessGroup | None = None,
    ) -> None:
        self._plan = method if isinstance(method, Plan) else Plan(method)
        policy = FailurePolicy(on_failure, timeout, min_ranks)
        replica = Replica(self, self._plan, model, weight, identity, World.find(topology, group, timeout))
        require_shared_exchange(
            replica.team, self._plan.modes[-1], self._plan.shown({}, None).get("exchange")
        )
        self._replica = replica
        self._session = (Session if replica.team.is_first else FollowingSession)(topology, policy, replica)
        self._averaging = False
        super().__init__(params, self._plan.group_defaults | {"lr": lr, "weight_decay": weight_decay})
        self._mark_as_initialised()

    @property
    def rank(self) -> int:
        """This node's number in the topology."""
        return self._session.world.rank

    @property
    def topology(self) -> Topology:
        """The graph in use: the one given, or the one chosen for the world size."""
        return self._session.topology

    @property
    def settings(self) -> dict[str, Any]:
        """The method and its settings, as plain data. None leaves a choice to the method: see ``stats``."""
        own = self._plan.shown(self._replica.choices, self._replica.mode)
        policy = {name: value for name, value in asdict(self._session.policy).items() if value is not None}
        return {**own, **policy, "lr": self.defaults["lr"]}

    @property
    def status(self) -> Status:
        """It is "averaging" in ``averaged()``; "failed" or "closed" once the links are gone; else "ready"."""
        if self._averaging:
            return "averaging"
        return "failed" if self._session.failed else "closed" if self._session.closed else "ready"

    @property
    def stats(self) -> Stats:
        """This node's cumulative counters and latest diagnostics."""
        session, standing = self._session, self._session.standing
        return Stats(
            self._replica.progress.diagnostics,
            iterations=self._replica.progress.iterations,
            steps=self._replica.progress.steps,
            gradient_evaluations=self._replica.progress.gradient_evaluations,
            **vars(session.traffic),
            lost_ranks=list(standing.lost_ranks),
            wait_seconds=standing.waited,
        )

    def step(self, closure: Closure | None = None) -> Any:
        """One iteration. Returns this node's loss from before it.

        The closure clears the gradients, computes this node's loss, calls ``backward`` and returns the
        loss. It must not communicate: nodes call it different numbers of times.
        """
        return self._full_gradient_step(closure)

    def paced(self, loader: Iterable[Batch]) -> Iterable[Batch]:
        """A feed that yields one step's batches in each pass: one on the slowest node, more on the others.

        After a pass, ``.grad`` holds the mean over its batches. The loader starts again whenever it ends.
        """
        self._use_minibatches("paced()")
        return Feed(loader, self, self._replica, self._session)

    @contextlib.contextmanager
    def averaged(self, model: nn.Module | None = None) -> Iterator[None]:
        """Inside the block the model holds the network's average; afterwards, this node's own weights again.

        BatchNorm's running statistics are averaged too, by the nodes' ``weight``. Those layers are found from
        the parameters, or taken from ``model`` if it is given.
        """
        if self._averaging:
            yield
            return
        self._replica.averaged_model = model
        self._collective(Call.AVERAGED, lambda link, _: self._replica.average(link, link.control))
        self._averaging = True
        try:
            yield
        finally:
            self._averaging = False
            with _own_modes():
                self._replica.restore()

    def should_stop(self, wish: bool) -> bool:
        """True on every rank if any rank wishes to stop, so that all leave their loops at the same step."""
        return self._collective(Call.SHOULD_STOP, lambda _, wished: wished, bool(wish))

    def all_reduce(self, value: Value, op: Literal["mean", "sum", "max", "min"] = "mean") -> Value:
        """A number or a small tensor combined over the ranks, in float64. Every rank gets the same bits.

        A node of several processes counts once, with their mean, or their maximum or minimum.
        """
        require_choice("op", op, REDUCTIONS)
        if self._replica.is_secure:
            require_maskable(op)
        own = whole(value).detach().cpu() if isinstance(value, Tensor) else value
        values = torch.as_tensor(own, dtype=torch.float64, device="cpu")

        described = {"the call of all_reduce": f"{op} of shape {list(values.shape)}"}

        def reduce(connection: Connection, node: Tensor) -> Tensor:
            connection.compare(described)
            if op == "mean":
                return collectives.mean(connection.control, node)
            return connection.control.reduce(node, REDUCTIONS[op])

        def work(parts: list[Tensor]) -> Tensor:
            node = mean_of(parts) if op in ("mean", "sum") else functools.reduce(REDUCTIONS[op], parts)
            return self._collective(Call.ALL_REDUCE, lambda connection, _: reduce(connection, node))

        result = self._session.call(f"all_reduce() with a {op} of shape {list(values.shape)}", work, values)
        if not isinstance(value, Tensor):
            return float(result)
        return (result.float() if value.is_mps else result).to(value.device)  # MPS has no float64

    def optimality_error(self) -> float:
        """The paper's error, ``|mean of the gradients| + |x - mean x|``, after the latest full-gradient step.

        Every rank gets the same number, so it can end the loop. It evaluates no gradient.
        """
        if self._replica.mode != FULL_GRADIENT:
            raise RuntimeError("the optimality error needs full gradients: call step(closure) first")

        def measure(connection: Connection, _: bool) -> float:
            engine = self._replica.engine
            if not isinstance(engine, FullGradientEngine) or engine.point is None:
                raise RuntimeError("there is no gradient yet: call step(closure) first")
            return collectives.optimality_error(connection.control, engine.point)

        return self._collective(Call.OPTIMALITY_ERROR, measure)

    def connect(self) -> bool:
        """Connect now. True if this rank has rejoined a running network, whose step ``stats`` then gives."""
        with _own_modes():
            return self._session.call("connect()", lambda _: self._session.join())

    def close(self) -> None:
        """End this rank's links. In minibatch mode it first serves the others until they are done too."""
        with _own_modes():
            self._session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        with _own_modes():
            self._session.close(error)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """As in ``torch.optim``. In mid-run, call it on every rank."""
        for name in ("lr", "weight_decay"):
            value = param_group.get(name, self.defaults[name])
            require_number(name, float(value) if isinstance(value, Tensor) else value)
        super().add_param_group(param_group)
        options = {name: option_as_json(param_group[name]) for name in self._plan.group_defaults}
        numbers = {name: float(param_group[name]) for name in ("lr", "weight_decay")}
        self._replica.first_options.append(options | numbers)

    def state_dict(self) -> dict[str, Any]:
        """This rank's state, as a copy on the CPU that ``torch.load(weights_only=True)`` accepts.

        It is whole also under FSDP, where all processes of the node must therefore call this together.
        """
        self._mark_as_initialised()  # Accelerate replaces the groups' parameters when it shards the model
        # As the first hook, so that the user's hooks see all of the state.
        with self.register_state_dict_post_hook(lambda _, state: self._completed(state), prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from a ``state_dict``, on every rank. Load the model's weights too, before or after.

        With the shared exchange it may be any rank's, of any world. Otherwise it must be this rank's own.
        """
        accepted: list[saved_state.Saved] = []

        def check(_: Optimizer, state: dict[str, Any]) -> dict[str, Any]:
            accepted.append(self._checked(state))
            self._session.require_loadable(accepted[0])
            # torch would cast the state to the parameters' dtypes, so it gets only the groups.
            return {"state": {}, "param_groups": state["param_groups"]}

        def load(_: Optimizer) -> None:
            self._mark_as_initialised()
            self._session.load(accepted[0])

        if not isinstance(state_dict, dict):
            self.check_state_dict(state_dict)
        # Between the user's hooks, where torch's own loading is.
        with (
            _own_modes(),
            self.register_load_state_dict_pre_hook(check),
            self.register_load_state_dict_post_hook(load, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def check_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Raise ``ValueError``, saying what differs, if this optimizer cannot go on from ``state_dict``."""
        self._checked(state_dict)

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        return object.__new__, (OptimizerSnapshot,), self._snapshot()

    def __deepcopy__(self, memo: dict[int, Any]) -> OptimizerSnapshot:
        """The copy cannot step, so it is made only as a part of something else, such as a model."""
        if not memo:
            raise TypeError("an optimizer with network links cannot be copied: keep its state_dict()")
        snapshot = memo[id(self)] = object.__new__(OptimizerSnapshot)
        attributes = self._snapshot()
        saved = attributes.pop("saved")  # a copy already
        snapshot.__setstate__(copy.deepcopy(attributes, memo) | {"saved": saved})
        return snapshot

    def _snapshot(self) -> dict[str, Any]:
        return {**self.__getstate__(), "state": defaultdict(dict), "saved": self.state_dict()}

    def _use_minibatches(self, user: str) -> None:
        """As if ``stochastic=True`` had been passed."""
        if MINIBATCH not in self._plan.modes or self._replica.mode not in (None, MINIBATCH):
            raise ValueError(
                f"{user} draws minibatches, but this optimizer works with full gradients: use AdaDQN, "
                "without stochastic=False and history"
            )
        self._plan.modes = (MINIBATCH,)

    def _full_gradient_step(self, closure: Closure | None) -> Tensor:
        require_shared_exchange(self._replica.team, FULL_GRADIENT, None)
        if closure is None:
            raise TypeError(
                "this optimizer works with full gradients, so step() needs a closure that computes the loss, "
                "calls backward() and returns the loss; for minibatches, use AdaDQN(..., stochastic=True)"
            )

        def step(_: bool) -> Tensor:
            assert isinstance(self._replica.engine, FullGradientEngine)
            return self._replica.engine.step(closure)

        return self._take_step(FULL_GRADIENT, step)

    def _take_step(self, mode: str, step: Callable[[bool], Result]) -> Result:
        """Run ``step``, which is told whether this rank's weights have just been replaced."""
        if self._averaging:
            raise RuntimeError("step() cannot be called inside averaged(): leave the block first")
        replica = self._replica
        changed = replica.is_outgrown and self._collective(
            Call.PARAMETERS, lambda link, _: replica.grow(link)
        )

        def checked_step(replaced: bool) -> Result:
            replica.flat.require_unconverted()
            return step(changed or replaced)

        with _own_modes():
            return self._session.call("step()", lambda _: self._session.take_step(mode, checked_step))

    def _collective(
        self, call: Call, work: Callable[[Connection, bool], Result], flag: bool = False
    ) -> Result:
        with _own_modes():
            session = self._session
            return session.call(call.value, lambda flags: session.collective(call, work, any(flags)), flag)

    def _completed(self, torch_state: dict[str, Any]) -> dict[str, Any]:
        """torch's ``state_dict``, with all that the method knows."""
        session, replica = self._session, self._replica
        with _own_modes():
            if replica.is_sharded and replica.mode is not None:
                saved = session.call("state_dict()", lambda _: self._saved())
            else:
                saved = self._saved()
        numbers = [number for group in torch_state["param_groups"] for number in group["params"]]
        parameters = [parameter for group in self.param_groups for parameter in group["params"]]
        in_use = [n for n, parameter in zip(numbers, parameters, strict=True) if parameter.requires_grad]
        is_portable = self._plan.is_portable(replica.mode, replica.choices)
        return torch_state | saved_state.laid_out(saved, (in_use or numbers[:1] or [0]), is_portable)

    def _saved(self) -> saved_state.Saved:
        session, replica = self._session, self._replica
        engine, trained = None, []
        if replica.engine is not None:
            if session.connection is not None and not session.closed and not session.failed:
                with contextlib.suppress(NetworkError), session.communicating():
                    replica.engine.settle()
            engine, trained = replica.engine_state(), replica.flat.numbers
        elif replica.loaded is not None:
            engine, trained = copied(replica.loaded["engine"]), replica.loaded["trained"]
        return saved_state.Saved(
            version=VERSION,
            identity=self._identity(),
            choices=copied(replica.choices),
            mode=replica.mode,
            trained=list(trained),
            interrupted=session.standing.is_interrupted or (session.failed and engine is not None),
            weight=replica.share.weight,
            progress=asdict(replica.progress),
            traffic=asdict(session.traffic),
            engine=engine,
        )

    def _checked(self, state_dict: dict[str, Any], owner: int | None = None) -> saved_state.Saved:
        """As the rank ``owner`` would load it, by default this one."""
        identity = self._identity() | ({} if owner is None else {saved_state.RANK: owner})
        has_roster = self._session.world.roster() is not None
        saved = saved_state.checked(state_dict, identity, self._plan, self.topology, has_roster)
        if saved["mode"] is not None:
            exchange = self._plan.shown(saved["choices"], saved["mode"]).get("exchange")
            require_shared_exchange(self._replica.team, saved["mode"], exchange)
        saved_state.require_same_groups(state_dict["param_groups"], self.param_groups)
        return saved

    def _identity(self) -> dict[str, Any]:
        where = {saved_state.RANK: self.rank, saved_state.TOPOLOGY: summary(self.topology)}
        return {**where, **describe(all_parameters(self.param_groups)), **self._plan.settings}

    def _mark_as_initialised(self) -> None:
        """``torch.distributed.checkpoint`` makes an optimizer whose ``state`` is empty take a step."""
        for key in [key for key, value in self.state.items() if isinstance(key, Tensor) and not value]:
            del self.state[key]
        for parameter in all_parameters(self.param_groups)[:1]:
            self.state.setdefault(parameter, {})


@contextlib.contextmanager
def _own_modes() -> Iterator[None]:
    """No autograd, and no inference mode either: tensors made in it could not be changed by later steps."""
    with torch.inference_mode(False), torch.no_grad():
        yield
