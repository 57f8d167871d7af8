"""What ``Checkpoints`` needs of an optimizer: meetings, and states that pass from one rank to another."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import nn

from ..._group.connection import Connection
from ..._group.endpoint import Traffic
from ..._group.team import Team
from ..network.barrier import Call
from ..network.recovery import Stored
from ..replica import saved_state
from ..replica.modules import running_statistics
from .optimizer import DecentralizedOptimizer

Result = TypeVar("Result")


def team_of(optimizer: DecentralizedOptimizer) -> Team:
    return optimizer._session.team


def for_the_node(optimizer: DecentralizedOptimizer, name: str, work: Callable[[], Result]) -> Result:
    """The result of ``work``, which the node's first process does for all."""
    return optimizer._session.call(name, lambda _: work())


def meeting(optimizer: DecentralizedOptimizer, work: Callable[[Connection], Result]) -> Result | None:
    """Run ``work`` on all members. None on a rank that has just rejoined, since the others are past it."""

    def checked(connection: Connection, _: bool) -> Result | None:
        if optimizer._session.is_newcomer:
            return None
        connection.compare({"the call of all_reduce": "one by Checkpoints"})
        return work(connection)

    return None if optimizer._session.is_newcomer else optimizer._collective(Call.ALL_REDUCE, checked)


def origin_of(optimizer: DecentralizedOptimizer) -> tuple[int, int]:
    """See ``Connection.origin``."""
    connection = optimizer._session.connection
    return (0, 0) if connection is None else connection.origin


def offer(optimizer: DecentralizedOptimizer, steps: int, load: Callable[[], None]) -> None:
    """Before it connects: have ``load`` called if the other ranks have paused at fewer ``steps``."""
    optimizer._session.stored = Stored(steps, load)


def is_portable(optimizer: DecentralizedOptimizer, state: dict[str, Any], owner: int) -> bool:
    """Whether any rank can load this state as it is. ``ValueError`` if ``owner`` could not load it here."""
    saved = optimizer._checked(state, owner)
    return optimizer._plan.is_portable(saved["mode"], saved["choices"])


def common_part(optimizer: DecentralizedOptimizer, state: dict[str, Any], owner: int) -> dict[str, Any]:
    """What another rank can use of ``owner``'s state. It holds no residual, tracker or loss of the owner."""
    saved = optimizer._checked(state, owner)
    engine = saved["engine"]
    if engine is not None and optimizer._plan.is_portable(saved["mode"], saved["choices"]):
        engine = engine | {"method": engine["method"] | {"own": None}}
    else:
        engine = None
    return {
        **saved,
        "param_groups": state["param_groups"],
        "engine": engine,
        "interrupted": True,
        "weight": None,
        "progress": saved["progress"] | {"diagnostics": {}},
        "traffic": vars(Traffic()),
    }


def stop_method(optimizer: DecentralizedOptimizer) -> None:
    """Call this on all ranks before they load, in mid-run, states that need not fit together."""
    optimizer._replica.engine = None


def common_weights(
    optimizer: DecentralizedOptimizer, model: nn.Module, state: dict[str, Any]
) -> dict[str, Any]:
    """The entries of a model's ``state`` that another rank may see."""
    hidden = set(map(id, running_statistics(model.modules()))) if optimizer._replica.is_secure else set()
    own = {name for name, tensor in model.state_dict(keep_vars=True).items() if id(tensor) in hidden}
    return {name: value for name, value in state.items() if name not in own}


def load_common_part(optimizer: DecentralizedOptimizer, part: dict[str, Any]) -> None:
    """All ranks then restart their method, as after a loss."""
    own = {"identity": part["identity"] | {saved_state.RANK: optimizer.rank}}
    optimizer.load_state_dict({**part, **own, "state": {}})
