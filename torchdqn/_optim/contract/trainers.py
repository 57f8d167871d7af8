"""What trainers, checkpoints and commands need of an optimizer that they have not made themselves."""

from collections.abc import Mapping
from typing import Any

from torch import nn

from ..._group.connection import Connection
from ..._group.status import slowest
from ..._links.world import World
from ..._topology.membership import Membership
from ..._topology.topology import full_membership
from ..replica.identity import described
from .optimizer import DecentralizedOptimizer


def bind(optimizer: DecentralizedOptimizer, model: nn.Module) -> None:
    """As if ``stochastic=True`` had been passed, and ``model=model`` unless another was."""
    optimizer._use_minibatches("a trainer")
    name_model(optimizer, model)


def add_identity(optimizer: DecentralizedOptimizer, identity: Mapping[str, Any]) -> None:
    """As if these entries had been passed in ``identity``, unless the user has passed the same keys."""
    replica = optimizer._replica
    if replica.engine is None:
        replica.identity = dict(sorted((described(identity) | replica.identity).items()))


def is_sharded(optimizer: DecentralizedOptimizer) -> bool:
    """Whether all processes of its node must call ``state_dict()`` together."""
    return optimizer._replica.is_sharded


def weight_of(optimizer: DecentralizedOptimizer) -> float | None:
    return optimizer._replica.share.weight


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


def world_of(optimizer: DecentralizedOptimizer) -> World:
    return optimizer._session.world


def node_name(optimizer: DecentralizedOptimizer, rank: int) -> str:
    """What a message calls a node of the optimizer's network."""
    return optimizer._session.world.name(rank)


def roster_of(optimizer: DecentralizedOptimizer) -> Membership:
    """The ranks and links that there would be now if none were lost. Sites may have come and gone."""
    session = optimizer._session
    if session.connection is not None:
        return session.connection.roster
    return session.world.roster() or full_membership(optimizer.topology)


def slowest_node(optimizer: DecentralizedOptimizer) -> int | None:
    """The rank that takes longest over a batch, once that is known."""
    connection = optimizer._session.connection
    return None if connection is None else slowest(connection)


def exchange_of(optimizer: DecentralizedOptimizer) -> str | None:
    """The exchange that minibatches will use, which a loaded state may have decided."""
    exchange: str | None = optimizer.settings.get("exchange")
    return exchange
