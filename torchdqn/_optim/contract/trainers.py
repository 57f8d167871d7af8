"""What trainers, checkpoints and commands need of an optimizer that they have not made themselves."""

from torch import nn

from ..._group.connection import Connection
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
    name_model(optimizer, model)


def name_model(optimizer: DecentralizedOptimizer, model: nn.Module) -> None:
    """As if ``model=model`` had been passed, unless another was. The optimizer then searches for none."""
    replica = optimizer._replica
    if replica.engine is None and replica.model_tensors.model is None:
        replica.model_tensors.model = model


def hand_over(connection: Connection, optimizer: DecentralizedOptimizer) -> None:
    """Let a new optimizer train over a connection that is open already. The optimizer closes it."""
    optimizer._session.take_over(connection)


def let_scaler_skip(optimizer: DecentralizedOptimizer, skip: bool) -> None:
    """With ``skip``, ``GradScaler`` treats it as any optimizer, and the trainer makes up skipped steps."""
    vars(optimizer).pop("_step_supports_amp_scaling", None)
    if skip:
        vars(optimizer)["_step_supports_amp_scaling"] = False


def node_name(optimizer: DecentralizedOptimizer, rank: int) -> str:
    """What a message calls a node of the optimizer's network."""
    return optimizer._session.world.name(rank)


def exchange_of(optimizer: DecentralizedOptimizer) -> str | None:
    """The exchange that minibatches will use, which a loaded state may have decided."""
    exchange: str | None = optimizer.settings.get("exchange")
    return exchange
