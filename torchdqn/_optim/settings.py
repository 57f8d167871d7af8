"""The settings of ``AdaDQN``, checked in one place."""

from dataclasses import dataclass

from .._checks import require_choice, require_count, require_number
from .._compression.codecs import CODECS
from .._methods.self_tuning.method import SelfTuning
from .engine import FULL_GRADIENT, MINIBATCH
from .local_solvers import LocalOptimizer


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
        if self.local_optimizer is not None and not callable(self.local_optimizer):
            raise TypeError(
                "local_optimizer must make an optimizer from parameters, as torch.optim.Adam or "
                f"functools.partial(torch.optim.AdamW, lr=3e-4) do, "
                f"not be a {type(self.local_optimizer).__name__}"
            )

    def modes(self, stochastic: bool | None) -> tuple[str, ...]:
        """The modes that these settings allow."""
        require_choice("stochastic", stochastic, (None, True, False))
        minibatch_only = {
            "stochastic=True": stochastic is True,
            "local_optimizer": self.local_optimizer is not None,
            "overlap": self.overlap,
            "max_drift": self.max_drift is not None,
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

    def self_tuning(self) -> SelfTuning:
        return SelfTuning(
            max_local_steps=self.max_local_steps,
            gossip_rounds=self.gossip_rounds,
            history=self.history,
            trigger_threshold=self.trigger_threshold,
            compression=self.compression,
        )
