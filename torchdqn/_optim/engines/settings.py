"""The settings of ``AdaDQN``, checked in one place."""

from dataclasses import dataclass, fields, replace
from typing import Any

from ..._checks import require_choice, require_count, require_number
from ..._compression.codecs import CODECS
from ..._methods.minibatch import LocalOptimizer
from .engine import FULL_GRADIENT, MINIBATCH
from .exchanges import EXCHANGES

DEFAULT_EXCHANGE = "shared"
RELEASED_EXCHANGE = "gossip"  # all that release 0.1.0 had


@dataclass(frozen=True)
class Settings:
    """None leaves a choice to the method, which makes it for the mode."""

    max_local_steps: int | None = None
    gossip_rounds: int | None = None
    compression: str | None = None
    trigger_threshold: float | None = None
    history: int | None = None
    local_optimizer: LocalOptimizer | None = None
    overlap: bool = False
    max_drift: float | None = None
    exchange: str | None = None
    like_adamw: bool = False  # adamw_lr was given

    def __post_init__(self) -> None:
        for name in ("max_local_steps", "gossip_rounds", "history"):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name))
        if self.trigger_threshold is not None:
            require_number("trigger_threshold", self.trigger_threshold)
        if self.max_drift is not None:
            require_number("max_drift", self.max_drift, above=0, infinite=True)
        require_choice("compression", self.compression, CODECS)
        require_choice("overlap", self.overlap, (False, True))
        require_choice("exchange", self.exchange, (None, *EXCHANGES))
        if self.local_optimizer is not None and not callable(self.local_optimizer):
            raise TypeError(
                "local_optimizer must make an optimizer from parameters, as torch.optim.Adam or "
                f"functools.partial(torch.optim.AdamW, lr=3e-4) do, "
                f"not be a {type(self.local_optimizer).__name__}"
            )
        if self.like_adamw and self.local_optimizer is not None:
            raise ValueError(
                "adamw_lr sizes the built-in step, which local_optimizer replaces: leave one out"
            )

    def modes(self, stochastic: bool | None) -> tuple[str, ...]:
        """The modes that these settings allow."""
        require_choice("stochastic", stochastic, (None, True, False))
        minibatch_only = {
            "stochastic=True": stochastic is True,
            "local_optimizer": self.local_optimizer is not None,
            "overlap": self.overlap,
            "max_drift": self.max_drift is not None,
            "exchange": self.exchange is not None,
            "adamw_lr": self.like_adamw,
        }
        full_gradient_only = {"stochastic=False": stochastic is False, "history": self.history is not None}
        minibatch = [name for name, given in minibatch_only.items() if given]
        full_gradient = [name for name, given in full_gradient_only.items() if given]
        if minibatch and full_gradient:
            raise ValueError(
                f"{minibatch[0]} is for minibatches and {full_gradient[0]} for full gradients: leave one out"
            )
        return (
            (MINIBATCH,) if minibatch else (FULL_GRADIENT,) if full_gradient else (FULL_GRADIENT, MINIBATCH)
        )

    def for_secure_sum(self, stochastic: bool | None) -> "Settings":
        """With the shared exchange, which alone has a sum to mask."""
        refused = {
            "stochastic=False": stochastic is False,
            'exchange="gossip"': self.exchange == "gossip",
            **{name: not _takes("shared", name) for name in self.given()},
            "trigger_threshold": self.trigger_threshold,  # silent nodes would leave too few in a sum
        }
        for name in filter(refused.get, refused):
            raise ValueError(
                f"secure_sum masks the shared exchange, in which every node sends every tensor, so it cannot "
                f"be combined with {name}: leave one out"
            )
        return replace(self, exchange="shared")

    def given(self) -> dict[str, Any]:
        """The settings of a method that the user did not leave open."""
        values = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "exchange"}
        return {name: value for name, value in values.items() if value is not None and value is not False}

    def gossip_selector(self) -> str | None:
        """The setting that selects gossip although the shared exchange takes it too, if no other does."""
        selectors = self._selectors()
        return selectors[0] if selectors and _takes(DEFAULT_EXCHANGE, selectors[0]) else None

    def chosen_exchange(self) -> str:
        """The minibatch method. Settings that only gossip had in release 0.1.0 still select gossip."""
        given, released = self.given(), self._selectors()
        exchange = self.exchange or (RELEASED_EXCHANGE if released else DEFAULT_EXCHANGE)
        for setting in given:
            if not _takes(exchange, setting):
                name = "adamw_lr" if setting == "like_adamw" else setting
                why = "" if self.exchange or not released else f", which {released[0]} selects"
                others = " or ".join(f'exchange="{other}"' for other in EXCHANGES if _takes(other, setting))
                raise ValueError(
                    f'{name} does not apply to exchange="{exchange}"{why}: leave {name} out, or pass {others}'
                )
        return exchange

    def _selectors(self) -> list[str]:
        given = self.given()
        names = [n for n in ("gossip_rounds", "overlap", "max_drift", "trigger_threshold") if n in given]
        return [*names, *["max_local_steps"] * (given.get("max_local_steps", 1) > 1)]


def _takes(exchange: str, setting: str) -> bool:
    return setting in {field.name for field in fields(EXCHANGES[exchange].settings)}
