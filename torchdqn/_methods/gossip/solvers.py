"""What takes gossip's local steps: the built-in rule, or any ``torch.optim`` optimizer."""

from typing import Any, Protocol

from ..local_optimizer import WrappedOptimizer
from ..minibatch import Context, LocalOptimizer, Options
from .normalised import NormalisedStep
from .records import Origins
from .tracker import Tracked


class LocalSolver(Protocol):
    def step(self, tracked: Tracked, options: Options) -> float | None:
        """Move the weights. Returns the length of the step, if it is known."""

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: dict[str, Any], origins: Origins) -> None: ...


def local_solver(context: Context, options: Options, make: LocalOptimizer | None) -> LocalSolver:
    return NormalisedStep(context) if make is None else _UsersSolver(context, options, make)


class _UsersSolver:
    def __init__(self, context: Context, options: Options, make: LocalOptimizer) -> None:
        self._optimizer = WrappedOptimizer(context.x, context.slots, make, options)

    def step(self, tracked: Tracked, options: Options) -> None:
        in_use: list[int] = []
        for batch, values in tracked:
            batch.write(self._optimizer.gradient, values)
            in_use += (index for index, _ in batch.spans)
        self._optimizer.step(in_use, options)

    def state_dict(self) -> dict[str, Any]:
        return self._optimizer.state_dict()

    def load_state_dict(self, state: dict[str, Any], origins: Origins) -> None:
        self._optimizer.carry_over(state, origins)
