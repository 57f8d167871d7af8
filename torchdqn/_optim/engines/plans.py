"""What an optimizer runs: its modes, its settings, and the engine for each mode."""

import functools
from dataclasses import fields, replace
from typing import Any, NamedTuple

from torch.optim import Optimizer

from ..._checks import require_choice
from ..._group.network import Network
from ..._methods.local_optimizer import options_of, probe
from ..._methods.minibatch import Progress
from ..._methods.node import AnyMethod, NamedMethod
from ..._methods.self_tuning.method import SelfTuning
from ..._methods.share import Share
from ..replica.descriptions import as_json, option_as_json, settings_of
from ..replica.flat import FlatParameters
from .engine import FULL_GRADIENT, MINIBATCH, Engine
from .exchanges import EXCHANGES
from .full_gradient import FullGradientEngine
from .minibatch import MinibatchEngine
from .settings import Settings

Choices = dict[str, dict[str, Any]]  # by mode, what the settings that were left open stand for

_MINIBATCH_LR = 0.1


class Parts(NamedTuple):
    """What every engine is made from."""

    flat: FlatParameters
    network: Network
    progress: Progress
    optimizer: Optimizer
    share: Share


class Plan:
    """One full-gradient method. ``settings`` tell it from others, in the handshake and in saved states."""

    modes: tuple[str, ...] = (FULL_GRADIENT,)
    is_secure = False  # no part of the settings, since a saved state fits with and without masks

    def __init__(self, method: AnyMethod) -> None:
        self._method = method
        if isinstance(method, NamedMethod):
            self.settings = dict(method.settings)
        else:
            self.settings = {"method": as_json(method), **settings_of(method)}
        self.group_defaults: dict[str, Any] = {}  # the groups' options besides lr and weight_decay

    def shown(self, choices: Choices, mode: str | None) -> dict[str, Any]:
        """The settings under the names of their arguments."""
        return self.settings

    def handshake(self) -> dict[str, Any]:
        """What the ranks must agree on when they connect."""
        return self.settings

    def choose(self, mode: str, size: int, stored: Choices) -> Choices:
        """The choices for a run in this mode with ``size`` weights. Those of a loaded state win."""
        return {}

    def build(self, mode: str, choices: Choices, parts: Parts) -> Engine:
        return FullGradientEngine(*parts, self._method)

    def surprise(self, choices: Choices) -> str | None:
        """What the user may not expect of a run that begins with these choices."""
        return None

    def is_portable(self, mode: str | None, choices: Choices) -> bool:
        """Whether a state with these choices loads on any rank of any world."""
        return False

    def require_compatible(self, mode: str | None, choices: Choices) -> None:
        """Raise unless a state with these choices can be loaded."""
        if mode not in (None, *self.modes):
            raise ValueError(
                f"the state_dict comes from {mode} mode, which this optimizer is not in: "
                "set stochastic as it was, or load only the model's weights"
            )


class TuningFreePlan(Plan):
    """``AdaDQN``'s own: the self-tuning method with full gradients, and an exchange with minibatches."""

    def __init__(self, given: Settings, stochastic: bool | None, lr: float | None, secure_sum: bool) -> None:
        require_choice("secure_sum", secure_sum, (False, True))
        self.is_secure = bool(secure_sum)
        if secure_sum:
            given = given.for_secure_sum(stochastic)
        self.modes = given.modes(stochastic)
        self._given = given
        self._default_exchange = given.chosen_exchange() if MINIBATCH in self.modes else None
        self._self_tuning = SelfTuning(**{f.name: getattr(given, f.name) for f in fields(SelfTuning)})
        settings = settings_of(given)
        del settings["exchange"]  # a choice, since None follows a loaded state
        super().__init__(NamedMethod(self._self_tuning, {"method": "adadqn", **settings}))
        self._local = None if given.local_optimizer is None else probe(given.local_optimizer)
        if self._local is not None:
            self.group_defaults = options_of(self._local.param_groups)[0]
        self._checks_closure = stochastic is None
        # Schedulers need a number now, before the first call has shown the mode. So the groups get the
        # minibatch default, and full gradients read that as their unit step.
        self._lr_unit = _MINIBATCH_LR if lr is None and MINIBATCH in self.modes else 1.0
        self.lr: float = self.group_defaults.get("lr", self._lr_unit) if lr is None else lr

    def shown(self, choices: Choices, mode: str | None) -> dict[str, Any]:
        settings = self.settings | {"exchange": None if mode == FULL_GRADIENT else self._exchange(choices)}
        settings["adamw_lr"] = option_as_json(self.lr) if settings.pop("like_adamw") else None
        return settings | {"secure_sum": self.is_secure}

    def handshake(self) -> dict[str, Any]:
        make = self._given.local_optimizer
        keywords = make.keywords if isinstance(make, functools.partial) else {}
        return (
            {"adamw_lr being given": self._given.like_adamw, "secure_sum": self.is_secure}
            | self.settings
            | {
                "local_optimizer": None if self._local is None else type(self._local).__name__,
                "the local optimizer's arguments": option_as_json(
                    {name: value for name, value in keywords.items() if name not in self.group_defaults}
                ),
            }
        )

    def choose(self, mode: str, size: int, stored: Choices) -> Choices:
        if mode == FULL_GRADIENT:
            resolved = self._self_tuning.resolved(size)
            fresh = {name: getattr(resolved, name) for name in ("max_local_steps", "history")}
        else:
            exchange = self._exchange(stored)
            assert exchange is not None
            fresh = {"exchange": exchange, **settings_of(EXCHANGES[exchange].settings(**self._given.given()))}
        return {mode: fresh | stored.get(mode, {})}

    def build(self, mode: str, choices: Choices, parts: Parts) -> Engine:
        values = dict(choices[mode])
        if mode == FULL_GRADIENT:
            method = replace(self._self_tuning, **values)
            return FullGradientEngine(*parts, method, self._lr_unit, self._checks_closure)
        exchange = EXCHANGES[values.pop("exchange")]
        return MinibatchEngine(*parts, exchange, exchange.settings(**values | self._given.given()))

    def surprise(self, choices: Choices) -> str | None:
        is_gossip = MINIBATCH in choices and self._exchange(choices) == "gossip"
        if not is_gossip or self._given.exchange or (name := self._given.gossip_selector()) is None:
            return None
        return (
            f"{name} without exchange selects gossip, where each rank has its own weights and none can "
            'rejoin: pass exchange="shared" for the default method, or exchange="gossip" if you mean it'
        )

    def is_portable(self, mode: str | None, choices: Choices) -> bool:
        exchange = self._exchange(choices)
        return mode != FULL_GRADIENT and exchange in EXCHANGES and EXCHANGES[exchange].shared_model

    def require_compatible(self, mode: str | None, choices: Choices) -> None:
        super().require_compatible(mode, choices)
        stored, given = choices.get(MINIBATCH, {}).get("exchange"), self._given.exchange
        if stored not in (None, *EXCHANGES):
            raise ValueError(f'the state_dict comes from exchange="{stored}": upgrade torchdqn')
        if stored and given and stored != given:
            raise ValueError(
                f'the state_dict comes from exchange="{stored}", but this optimizer has exchange="{given}": '
                "leave exchange out, or load only the model's weights"
            )

    def _exchange(self, choices: Choices) -> str | None:
        exchange: str | None = choices.get(MINIBATCH, {}).get("exchange", self._default_exchange)
        return exchange
