"""The settings of gossip. The defaults are what None means in ``AdaDQN``."""

from dataclasses import dataclass

import torch

from ..minibatch import LocalOptimizer


@dataclass(frozen=True)
class GossipSettings:
    max_local_steps: int = 1
    gossip_rounds: int = 1
    compression: str | None = None
    trigger_threshold: float = 0.5
    local_optimizer: LocalOptimizer | None = None
    overlap: bool = False
    max_drift: float = 30.0
    like_adamw: bool = False  # the local optimizer is AdamW

    @property
    def optimizer(self) -> LocalOptimizer | None:
        """What takes the local steps, unless the built-in rule does."""
        return torch.optim.AdamW if self.like_adamw else self.local_optimizer
