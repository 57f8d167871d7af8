"""The ``torch.optim`` face of every method."""

import contextlib
from collections.abc import Iterator
from dataclasses import asdict
from types import TracebackType
from typing import Any, Literal, NoReturn, Self, TypeVar

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from .._checks import require_choice, require_number
from .._group.network import Combine, Network
from .._links.errors import NetworkError
from .._methods.node import AnyMethod
from .._topology.topology import Topology
from . import checkpoint, collectives
from .engine import FULL_GRADIENT, Closure, Engine
from .flat import FlatParameters, describe
from .full_gradient import FullGradientEngine
from .plain import as_json, copied, settings_of
from .session import Call, FailurePolicy, Session
from .stats import Stats

OnFailure = Literal["raise", "continue"]
Value = TypeVar("Value", float, Tensor)

DEFAULT_TIMEOUT = 300.0
_REDUCTIONS: dict[str, Combine] = {"sum": torch.add, "max": torch.maximum, "min": torch.minimum}


class DecentralizedOptimizer(Optimizer):
    """Runs a full-gradient ``method`` on this node: one ``step(closure)`` is one iteration.

    It is the base of ``AdaDQN`` and of the baselines. The rank comes from ``simulate``, else from an
    initialised process group, else from torchrun's environment, else this is a network of one. The ranks
    connect, and take rank 0's weights, at the first call that needs the others.

    ``averaged``, ``should_stop``, ``all_reduce`` and ``optimality_error`` must be called on every rank.
    """

    def __init__(
        self,
        params: ParamsT,
        topology: Topology | None,
        lr: float,
        *,
        method: AnyMethod,
        weight_decay: float = 0.0,
        on_failure: OnFailure = "raise",
        timeout: float = DEFAULT_TIMEOUT,
    ) -> None:
        self._method = method
        self._modes: tuple[str, ...] = (FULL_GRADIENT,)
        self._session = Session(topology, FailurePolicy(on_failure, timeout), self._prepare, self._build)
        self._first_options: list[Any] = []  # as given, before any scheduler changed them
        self._averaging = False
        super().__init__(params, self._group_defaults(lr, weight_decay))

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
        return {**self._method_settings(), **asdict(self._session.policy), "lr": self.defaults["lr"]}

    @property
    def stats(self) -> Stats:
        """This node's cumulative counters and latest diagnostics."""
        session = self._session
        present = set(range(self.topology.size))
        if session.connection is not None:
            present.intersection_update(session.connection.training.membership.members)
            present.intersection_update(session.connection.control.membership.members)
        return Stats(
            session.progress.diagnostics,
            iterations=session.progress.iterations,
            steps=session.progress.steps,
            gradient_evaluations=session.progress.gradient_evaluations,
            **vars(session.traffic),
            lost_ranks=[rank for rank in range(self.topology.size) if rank not in present],
        )

    def step(self, closure: Closure | None = None) -> Any:
        """One iteration. Returns this node's loss from before it.

        The closure clears the gradients, computes this node's loss, calls ``backward`` and returns the
        loss. It must not communicate: nodes call it different numbers of times.
        """
        return self._full_gradient_step(closure)

    @contextlib.contextmanager
    def averaged(self, model: nn.Module | None = None) -> Iterator[None]:
        """Inside the block the model holds the network's average; afterwards, this node's own weights again.

        BatchNorm's running statistics are averaged too. Those layers are found from the parameters, or
        taken from ``model`` if it is given.
        """
        if self._averaging:
            yield
            return
        with torch.no_grad(), self._session.communicating() as connection:
            self._session.synchronize(connection, Call.AVERAGED)
            restore = self._session.average(connection, model)
        self._averaging = True
        try:
            yield
        finally:
            self._averaging = False
            with torch.no_grad():
                restore()

    @torch.no_grad()
    def should_stop(self, wish: bool) -> bool:
        """True on every rank if any rank wishes to stop, so that all leave their loops at the same step."""
        with self._session.communicating() as connection:
            return self._session.synchronize(connection, Call.SHOULD_STOP, bool(wish))[1]

    @torch.no_grad()
    def all_reduce(self, value: Value, op: Literal["mean", "sum", "max", "min"] = "mean") -> Value:
        """A number or a small tensor combined over the ranks, in float64. Every rank gets the same bits."""
        require_choice("op", op, ("mean", *_REDUCTIONS))
        values = torch.as_tensor(value, dtype=torch.float64, device="cpu")
        with self._session.communicating() as connection:
            self._session.synchronize(connection, Call.ALL_REDUCE)
            connection.compare({"the call of all_reduce": f"{op} of shape {list(values.shape)}"})
            if op == "mean":
                result = collectives.mean(connection.control, values)
            else:
                result = connection.control.reduce(values, _REDUCTIONS[op])
        return result.to(value.device) if isinstance(value, Tensor) else float(result)

    @torch.no_grad()
    def optimality_error(self) -> float:
        """The paper's error, ``|mean of the gradients| + |x - mean x|``, after the latest full-gradient step.

        Every rank gets the same number, so it can end the loop. It evaluates no gradient.
        """
        session = self._session
        if session.mode != FULL_GRADIENT:
            raise RuntimeError("the optimality error needs full gradients: call step(closure) first")
        with session.communicating() as connection:
            session.synchronize(connection, Call.OPTIMALITY_ERROR)
            if not isinstance(session.engine, FullGradientEngine) or session.engine.point is None:
                raise RuntimeError("there is no gradient yet: call step(closure) first")
            return collectives.optimality_error(connection.control, session.engine.point)

    def close(self) -> None:
        """End this rank's links. In minibatch mode it first serves the others until they are done too."""
        self._session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._session.close(error)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """As in ``torch.optim``, but only before the first step."""
        if self._session.connection is not None or self._session.mode is not None:
            raise RuntimeError(
                "add_param_group cannot be used after the first step, because the ranks have agreed on the "
                "parameters: pass all groups at the start (lr=0 holds one still), or make a new optimizer"
            )
        options = {name: param_group.get(name, self.defaults.get(name, 0)) for name in ("lr", "weight_decay")}
        for name, value in options.items():
            require_number(name, float(value) if isinstance(value, Tensor) else value)
        super().add_param_group(param_group)
        self._first_options.append([float(value) for value in options.values()])

    def state_dict(self) -> dict[str, Any]:
        """This rank's state, as a copy that ``torch.load(weights_only=True)`` accepts. Save one per rank."""
        session = self._session
        engine = copied(session.loaded["engine"]) if session.loaded is not None else None
        if session.engine is not None:
            if not session.closed and not session.failed:
                with contextlib.suppress(NetworkError), session.communicating():
                    session.engine.settle()
            engine = session.engine.state_dict()
        saved = checkpoint.Saved(
            version=checkpoint.VERSION,
            identity=self._identity(),
            mode=session.mode,
            interrupted=session.interrupted,
            progress=asdict(session.progress),
            traffic=asdict(session.traffic),
            engine=engine,
        )
        return {**super().state_dict(), **saved}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from this rank's ``state_dict``. Load this rank's model weights too, before or after."""
        saved = checkpoint.checked(state_dict, self._identity(), self._modes)
        self._session.require_loadable(saved)
        super().load_state_dict({"state": {}, "param_groups": state_dict["param_groups"]})
        with torch.no_grad():
            self._session.load(copied(saved))

    def __getstate__(self) -> NoReturn:
        raise TypeError("an optimizer with network links cannot be pickled or copied: save its state_dict()")

    @torch.no_grad()
    def _full_gradient_step(self, closure: Closure | None) -> Tensor:
        self._require_own_weights()
        if closure is None:
            raise TypeError(
                "this optimizer works with full gradients, so step() needs a closure that computes the loss, "
                "calls backward() and returns the loss; for minibatches, use AdaDQN(..., stochastic=True)"
            )
        with self._session.communicating() as connection:
            self._session.start(connection, FULL_GRADIENT)
            assert isinstance(self._session.engine, FullGradientEngine)
            return self._session.engine.step(closure)

    def _group_defaults(self, lr: float, weight_decay: float) -> dict[str, Any]:
        return {"lr": lr, "weight_decay": weight_decay}

    def _method_settings(self) -> dict[str, Any]:
        return {"method": as_json(self._method), **settings_of(self._method)}

    def _identity(self) -> dict[str, Any]:
        where = {"the rank": self.rank, "the topology (graph)": self.topology._summary}
        return {**where, **describe(self.param_groups), **self._method_settings()}

    def _prepare(self) -> tuple[FlatParameters, dict[str, Any]]:
        options = {"lr and weight_decay of each group": self._first_options}
        description = {**describe(self.param_groups), **self._method_settings(), **options}
        return FlatParameters(self.param_groups), description

    def _build(self, mode: str, flat: FlatParameters, network: Network) -> Engine:
        return FullGradientEngine(flat, network, self._session.progress, self, self._method)

    def _require_own_weights(self) -> None:
        if self._averaging:
            raise RuntimeError("step() cannot be called inside averaged(): leave the block first")
