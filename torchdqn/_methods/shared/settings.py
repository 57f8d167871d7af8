"""The settings of the shared exchange."""

from dataclasses import dataclass

from ..minibatch import LocalOptimizer


@dataclass(frozen=True)
class SharedSettings:
    max_local_steps: int = 1
    compression: str | None = None
    trigger_threshold: float | None = None
    local_optimizer: LocalOptimizer | None = None
    like_adamw: bool = False  # the groups' lr is on AdamW's scale, and weight decay is decoupled
