"""What takes the local steps in minibatch mode: the built-in rule, or any ``torch.optim`` optimizer."""

import inspect
import math
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._methods.gossip.normalised import NormalisedStep
from .flat import FlatParameters

Groups = list[dict[str, Any]]
LocalOptimizer = Callable[[Groups], Optimizer]
# For each parameter in use, its index and the pieces of its tracked gradient, each valid until the next.
Tracked = Iterator[tuple[int, Iterator[tuple[slice, Tensor]]]]


class LocalSolver(Protocol):
    def step(self, tracked: Tracked, groups: Groups) -> float | None:
        """Move the flat parameters. Returns the length of the step, if it is known."""

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: dict[str, Any]) -> None: ...


class BuiltIn:
    def __init__(self, flat: FlatParameters, nodes: int) -> None:
        self._slots = flat.slots
        self._rule = NormalisedStep(flat.x, nodes)

    def step(self, tracked: Tracked, groups: Groups) -> float:
        squared = 0.0
        for index, pieces in tracked:
            slot = self._slots[index]
            shape, lr = slot.parameter.shape, float(groups[slot.group]["lr"])
            squared += sum(self._rule.move(piece, values, shape, lr) for piece, values in pieces)
        return math.sqrt(squared)

    def state_dict(self) -> dict[str, Any]:
        return self._rule.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._rule.load_state_dict(state)


class Wrapped:
    """Runs the user's optimizer on views of the flat vector, so that it works in float32 for a bf16 model
    and the model's own gradients stay as ``backward`` left them."""

    def __init__(self, flat: FlatParameters, make: LocalOptimizer, groups: Groups) -> None:
        self._tracked = torch.zeros_like(flat.x)
        self._views = [slot.view(flat.x).detach().requires_grad_() for slot in flat.slots]
        self._gradients = [slot.view(self._tracked) for slot in flat.slots]
        members: list[list[Tensor]] = [[] for _ in groups]
        for slot, view in zip(flat.slots, self._views, strict=True):
            members[slot.group].append(view)
        self._optimizer = make(
            [{**_options(group), "params": views} for group, views in zip(groups, members, strict=True)]
        )

    def step(self, tracked: Tracked, groups: Groups) -> None:
        for view in self._views:
            view.grad = None
        for index, pieces in tracked:
            for piece, values in pieces:
                self._tracked[piece] = values
            self._views[index].grad = self._gradients[index]
        for own, group in zip(self._optimizer.param_groups, groups, strict=True):
            own.update(_options(group))
        self._optimizer.step()

    def state_dict(self) -> dict[str, Any]:
        return self._optimizer.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._optimizer.load_state_dict(state)


def defaults_of(make: LocalOptimizer) -> dict[str, Any]:
    """The options that the user's optimizer gives a group, so that schedulers find and change them."""
    probe = make([{"params": [torch.zeros(1, 1, requires_grad=True)]}])
    if not isinstance(probe, Optimizer):
        raise TypeError(f"local_optimizer must return a torch.optim.Optimizer, not {type(probe).__name__}")
    closure = inspect.signature(probe.step).parameters.get("closure")
    needs_closure = closure is not None and closure.default is inspect.Parameter.empty
    if needs_closure or isinstance(probe, torch.optim.SparseAdam):
        raise ValueError(
            f"{type(probe).__name__} cannot be the local_optimizer, which gets one dense tracked gradient "
            "for each step and no closure: use SGD, Adam or the like"
        )
    return _options(probe.param_groups[0])


def _options(group: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in group.items() if name not in ("params", "param_names")}
