"""The methods by name: each is a mechanism with some of its settings left open."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

from torch.optim.optimizer import ParamsT

from .._checks import require_choice, require_number
from .._methods.node import AnyMethod, NamedMethod
from .._methods.paper.curvature import MemorylessBFGS
from .._methods.paper.method import DecayingTrigger, StoppingRule, Tracking
from .._optim.contract.optimizer import DEFAULT_TIMEOUT, DecentralizedOptimizer, OnFailure
from .._optim.replica.descriptions import settings_of
from .._topology.topology import Topology
from ._stepsizes import stepsize
from ._tracked import LaggedTracking, PartlyMixedTracking
from ._triggered import DETNO, DETSGRAD, ETDOGT
from ._untracked import Corrected, Descent


@dataclass(frozen=True)
class MethodInfo:
    """What ``METHODS`` holds for a name.

    Attributes:
        title: The name to show. That of a reconstruction says that it is one.
        reconstruction: Whether the rule was rebuilt from descriptions, and may differ from its authors'.
        exact: Whether it converges to a stationary point at a fixed stepsize, and not just near one.
        minibatches: Whether its source allows the closure to draw minibatches.
        settings: The settings that ``create`` takes, with their defaults.
    """

    title: str
    reconstruction: bool
    exact: bool
    minibatches: bool
    settings: Mapping[str, Any]
    _method: AnyMethod = dataclasses.field(repr=False)


_STEPS, _ROUNDS = "max_local_steps", "gossip_rounds"
# Fields that choose a variant or hold a part. They are never settings.
_STRUCTURE = ("mixes_step", "growing", "curvature", "stopping", "trigger")


def _info(
    title: str, method: AnyMethod, *fixed: str, exact: bool = True, minibatches: bool = False
) -> MethodInfo:
    reconstruction = isinstance(method, DETNO | DETSGRAD | ETDOGT)
    settings = {
        name: tuple(value) if isinstance(value, list) else value
        for name, value in settings_of(method).items()
        if name not in fixed + _STRUCTURE
    }
    title += " (reconstruction)" if reconstruction else ""
    return MethodInfo(title, reconstruction, exact, minibatches, MappingProxyType(settings), method)


_BFGS, _RULE, _TRIGGER = MemorylessBFGS(), StoppingRule(), DecayingTrigger()

METHODS: Mapping[str, MethodInfo] = MappingProxyType(
    {
        "paper": _info("AdaDQN (paper)", Tracking(5, 5, _BFGS, _RULE, _TRIGGER)),
        "fixed-dqn": _info("Fixed-DQN", Tracking(5, 5, _BFGS)),
        "dnqn": _info("DNQN", Tracking(1, 1, _BFGS), _STEPS, _ROUNDS),
        "adacomp-dqn": _info("AdaComp-DQN", Tracking(5, 5, _BFGS, stopping=_RULE)),
        "adacomm-dqn": _info("AdaComm-DQN", Tracking(5, 5, _BFGS, trigger=_TRIGGER)),
        "gta": _info("GTA", Tracking(5, 5)),
        "gta-1": _info("GTA-1", PartlyMixedTracking(5, 5)),
        "gta-2": _info("GTA-2", PartlyMixedTracking(5, 5, mixes_step=True)),
        "gta-3": _info("GTA-3", Tracking(5, 5)),
        "lu-gt": _info("LU-GT", Tracking(5, 1), _ROUNDS),
        "lsgt": _info("LSGT", LaggedTracking(5, 1), _ROUNDS, minibatches=True),
        "flexgt": _info("FlexGT", LaggedTracking(5, 5), minibatches=True),
        "gt": _info("GT", PartlyMixedTracking(), _STEPS, _ROUNDS, minibatches=True),
        "gnsd": _info("GNSD", PartlyMixedTracking(), _STEPS, _ROUNDS, minibatches=True),
        "dgd": _info("DGD^t", Descent(mixes_step=False), _STEPS, exact=False),
        "near-dgd": _info("NEAR-DGD", Descent(1, 5), exact=False),
        "near-dgd+": _info("NEAR-DGD+", Descent(growing=True), _STEPS),
        "dfl": _info("DFL", Descent(5, 5), exact=False, minibatches=True),
        "detsgrad": _info("DETSGRAD", DETSGRAD(), exact=False, minibatches=True),
        "et-dogt": _info("ET-DOGT", ETDOGT()),
        "detno": _info("DETNO", DETNO(DecayingTrigger(0.9, 0.9))),
        "extra": _info("EXTRA", Corrected(mixes_step=False)),
        "exact-diffusion": _info("Exact Diffusion", Corrected(mixes_step=True)),
    }
)


def create(
    name: str,
    params: ParamsT,
    topology: Topology | None,
    lr: float,
    *,
    on_failure: OnFailure = "raise",
    timeout: float = DEFAULT_TIMEOUT,
    **settings: Any,
) -> DecentralizedOptimizer:
    """An optimizer that runs the method ``name`` of ``METHODS``. One ``step(closure)`` is one iteration."""
    method = _method(name, settings)
    values = settings_of(method)
    named = NamedMethod(method, {"method": name, **{key: values[key] for key in METHODS[name].settings}})
    return DecentralizedOptimizer(params, topology, lr, method=named, on_failure=on_failure, timeout=timeout)


def default_lr(name: str, smoothness: float, topology: Topology, **settings: Any) -> float:
    """A stepsize for ``create`` that needs no tuning: a heuristic from the graph and the settings.

    ``smoothness`` bounds the Lipschitz constant of every node's gradient, and must be the same on all ranks.
    """
    method = _method(name, settings)
    require_number("smoothness", smoothness, above=0)
    if not isinstance(topology, Topology):
        raise TypeError(f"default_lr takes a Topology, not {type(topology).__name__}")
    # Three digits, so that ranks whose eigenvalue routines round differently still agree.
    return float(f"{stepsize(method, smoothness, topology):.3g}")


def _method(name: str, settings: dict[str, Any]) -> AnyMethod:
    require_choice("the method", name, METHODS)
    info = METHODS[name]
    for setting in settings:
        if setting not in info.settings:
            own = f"its settings are {', '.join(info.settings)}" if info.settings else "it has none but lr"
            raise ValueError(f"the method {name} has no setting {setting}: {own}")
    method: AnyMethod = _replaced(info._method, settings)
    return method


def _replaced(record: Any, settings: dict[str, Any]) -> Any:
    """A copy of a dataclass, and of those in it, with these values for its fields. Each checks its own."""
    changes = {
        name: _replaced(value, settings) if dataclasses.is_dataclass(value) else settings.get(name, value)
        for name, value in vars(record).items()
    }
    return dataclasses.replace(record, **changes)
