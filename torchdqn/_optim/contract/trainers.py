"""What the integrations with other people's trainers need of an optimizer that the user has made."""

from torch import nn

from ..engines.engine import MINIBATCH
from .optimizer import DecentralizedOptimizer


def bind(optimizer: DecentralizedOptimizer, model: nn.Module) -> None:
    """As if ``stochastic=True`` had been passed, and ``model=model`` unless another was."""
    plan, replica = optimizer._plan, optimizer._replica
    if MINIBATCH not in plan.modes or replica.mode not in (None, MINIBATCH):
        raise ValueError(
            "a trainer draws minibatches, but this optimizer works with full gradients: use AdaDQN, "
            "without stochastic=False and history"
        )
    plan.modes = (MINIBATCH,)
    if replica.engine is None and replica.surroundings.model is None:
        replica.surroundings.model = model


def exchange_of(optimizer: DecentralizedOptimizer) -> str | None:
    """The exchange that minibatches will use, which a loaded state may have decided."""
    exchange: str | None = optimizer.settings.get("exchange")
    return exchange
