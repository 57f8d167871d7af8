"""What an optimizer runs: its modes, its settings, and the engine for each mode."""

import functools
import warnings
from dataclasses import fields, replace
from typing import Any, NamedTuple

from torch.optim import Optimizer

from .._group.network import Network
from .._methods.local_optimizer import options_of, probe
from .._methods.minibatch import Progress
from .._methods.node import AnyMethod
from .._methods.self_tuning.method import SelfTuning
from .descriptions import as_json, option_as_json, settings_of
from .engine import FULL_GRADIENT, MINIBATCH, Engine
from .exchanges import EXCHANGES
from .flat import FlatParameters
from .full_gradient import FullGradientEngine
from .minibatch import MinibatchEngine
from .settings import Settings

_MINIBATCH_LR = 0.1
_LOWEST_USEFUL_LR = 0.01


class Parts(NamedTuple):
    """What every engine is made from."""

    flat: FlatParameters
    network: Network
    progress: Progress
    optimizer: Optimizer


class Plan:
    """One full-gradient method. ``settings`` tell it from others, in the handshake and in saved states."""

    modes: tuple[str, ...] = (FULL_GRADIENT,)

    def __init__(self, method: AnyMethod, settings: dict[str, Any] | None = None) -> None:
        self._method = method
        self.settings = settings or {"method": as_json(method), **settings_of(method)}
        self.group_defaults: dict[str, Any] = {}  # the groups' options besides lr and weight_decay

    def handshake(self) -> dict[str, Any]:
        """What the ranks must agree on when they connect."""
        return self.settings

    def choices(self, mode: str, size: int, stored: dict[str, Any]) -> dict[str, Any]:
        """What the settings that are None stand for, with ``size`` weights. Those of a loaded state win."""
        return {}

    def build(self, mode: str, choices: dict[str, Any], parts: Parts) -> Engine:
        return FullGradientEngine(*parts, self._method)


class TuningFreePlan(Plan):
    """``AdaDQN``'s own: the self-tuning method with full gradients, and an exchange with minibatches."""

    def __init__(self, settings: Settings, stochastic: bool | None, lr: float | None) -> None:
        self.modes = settings.modes(stochastic)
        self._exchange = settings.chosen_exchange() if MINIBATCH in self.modes else None
        self._given = settings
        self._self_tuning = SelfTuning(**{f.name: getattr(settings, f.name) for f in fields(SelfTuning)})
        super().__init__(self._self_tuning, {"method": "adadqn", **settings_of(settings)})
        self._local = None if settings.local_optimizer is None else probe(settings.local_optimizer)
        if self._local is not None:
            self.group_defaults = options_of(self._local.param_groups)[0]
        self._checks_closure = stochastic is None
        # Schedulers need a number now, before the first call has shown the mode. So the groups get the
        # minibatch default, and full gradients read that as their unit step.
        self._lr_unit = _MINIBATCH_LR if lr is None and MINIBATCH in self.modes else 1.0
        self.lr: float = self.group_defaults.get("lr", self._lr_unit) if lr is None else lr
        self._lr_is_checked = self._local is not None or settings.like_adamw

    def handshake(self) -> dict[str, Any]:
        make = self._given.local_optimizer
        return self.settings | {
            "exchange": self._exchange,
            "local_optimizer": self._local and type(self._local).__name__,
            "the local optimizer's arguments": option_as_json(
                {name: value for name, value in make.keywords.items() if name not in self.group_defaults}
                if isinstance(make, functools.partial)
                else {}
            ),
        }

    def choices(self, mode: str, size: int, stored: dict[str, Any]) -> dict[str, Any]:
        if mode == FULL_GRADIENT:
            resolved = self._self_tuning.resolved(size)
            fresh = {name: getattr(resolved, name) for name in ("max_local_steps", "history")}
        else:
            exchange = stored.get("exchange", self._exchange)
            fresh = {"exchange": exchange, **settings_of(EXCHANGES[exchange].settings(**self._given.given()))}
        return {name: stored.get(name, value) for name, value in fresh.items()}

    def build(self, mode: str, choices: dict[str, Any], parts: Parts) -> Engine:
        if mode == FULL_GRADIENT:
            method = replace(self._self_tuning, **choices)
            return FullGradientEngine(*parts, method, self._lr_unit, self._checks_closure)
        exchange = EXCHANGES[choices["exchange"]]
        values = {name: value for name, value in choices.items() if name != "exchange"}
        return MinibatchEngine(*parts, exchange, exchange.settings(**values | self._given.given()))

    def warn_of_a_small_lr(self, rates: list[float]) -> None:
        """Once, if the stepsizes that the groups were given look like Adam's."""
        if not self._lr_is_checked and 0 < max(rates) < _LOWEST_USEFUL_LR:
            warnings.warn(
                f"lr={max(rates):g} will barely train: AdaDQN's lr is not on Adam's scale, and 0.01 to 0.3 "
                f"suit it. Leave lr out, or pass adamw_lr={max(rates):g} for a step of AdamW's size",
                stacklevel=2,
            )
        self._lr_is_checked = True
