"""A user's ``torch.optim`` optimizer, run on views of the flat parameters."""

import inspect
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .minibatch import LocalOptimizer, Options, Slot


class WrappedOptimizer:
    """It works in the dtype of ``x``, also for a bf16 model, and leaves the model's own gradients alone."""

    def __init__(self, x: Tensor, slots: Sequence[Slot], make: LocalOptimizer, options: Options) -> None:
        self.gradient = torch.zeros_like(x)  # the caller fills it before each step, which may change it
        self._views = [slot.view(x).detach().requires_grad_() for slot in slots]
        self._gradients = [slot.view(self.gradient) for slot in slots]
        members: list[list[Tensor]] = [[] for _ in options]
        for slot, view in zip(slots, self._views, strict=True):
            members[slot.group].append(view)
        self._optimizer = make(
            [{**group, "params": views} for group, views in zip(options, members, strict=True)]
        )

    def step(self, in_use: Iterable[int], options: Options) -> None:
        """Move the slots ``in_use`` along ``gradient``. The others rest, as if they had no gradient."""
        used = set(in_use)
        for index, view in enumerate(self._views):
            view.grad = self._gradients[index] if index in used else None
        for own, group in zip(self._optimizer.param_groups, options, strict=True):
            own.update(group)
        self._optimizer.step()

    def state_dict(self) -> dict[str, Any]:
        """The optimizer's own ``state_dict``, in which a parameter's number is its slot's."""
        return self._optimizer.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._optimizer.load_state_dict(state)

    def carry_over(self, state: dict[str, Any], origins: Sequence[int | None]) -> None:
        """Go on from the state of other slots: slot i was slot ``origins[i]`` there, or is new."""
        fresh, old = self._optimizer.state_dict(), state["state"]
        kept = {index: old[origin] for index, origin in enumerate(origins) if origin in old}
        self._optimizer.load_state_dict({**fresh, "state": fresh["state"] | kept})


def probe(make: LocalOptimizer) -> Optimizer:
    """The user's optimizer on a dummy parameter, to show its class and the options that it gives a group."""
    optimizer = make([{"params": [torch.zeros(1, 1, device="cpu", requires_grad=True)]}])
    if not isinstance(optimizer, Optimizer):
        raise TypeError(
            f"local_optimizer must return a torch.optim.Optimizer, not {type(optimizer).__name__}"
        )
    closure = inspect.signature(optimizer.step).parameters.get("closure")
    needs_closure = closure is not None and closure.default is inspect.Parameter.empty
    if needs_closure or isinstance(optimizer, torch.optim.SparseAdam):
        raise ValueError(
            f"{type(optimizer).__name__} cannot be the local_optimizer, which gets one dense gradient for "
            "each step and no closure: use SGD, Adam or the like"
        )
    return optimizer


def options_of(groups: Iterable[dict[str, Any]]) -> Options:
    """Parameter groups without their parameters."""
    options = [group.copy() for group in groups]
    for group in options:
        del group["params"]
        group.pop("param_names", None)
    return options
