"""What is done with the network's mean gradient: the built-in step, or the user's optimizer."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from ..._compression.low_rank import Factors
from ..local_optimizer import WrappedOptimizer, probe
from ..minibatch import Context, LocalOptimizer, Options, Slot
from .directions import MatrixStep, VectorStep
from .plan import matrix_shape
from .tiles import Tiles

GAIN = 0.5  # the root mean square of a matrix's step over its stepsize, about as for AdamW
DAMPING = 0.01  # of the curvature
ADAMW_DAMPING = 1.0  # at AdamW's small stepsizes, more whitening would starve the strong directions
MOMENTUM = 0.9
LEAST_MOMENTUM = 0.7
WARM_UP = 5  # exchanges
DECAY_TIME = 100  # exchanges, after which the step has shrunk by the root of 2
_MAGNITUDE_INTERVAL = 8
_LONGEST_STEP = 1e15

# For each slot in use, the mean gradient; None if all nodes' gradients were zero or held back.
Means = dict[int, Tensor | Factors | None]
Origins = Sequence[int | None]


class Solver(Protocol):
    @property
    def option_names(self) -> Sequence[str]:
        """The groups' options that its step depends on."""

    def step(self, means: Means, options: Options, gradients: int) -> None:
        """Move the weights, by means over this many steps. On an overflow raise, and leave them."""

    def state_dict(self) -> dict[str, Any]: ...

    def load(self, state: dict[str, Any], origins: Origins) -> None: ...


class BuiltInSolver:
    option_names = ("lr", "weight_decay")

    def __init__(self, context: Context, tiles: Tiles, like_adamw: bool) -> None:
        x, self._slots, self._like_adamw = context.x, context.slots, like_adamw
        damping = ADAMW_DAMPING if like_adamw else DAMPING
        self._weights = [x[slot.span] for slot in self._slots]
        self._steps: list[VectorStep | MatrixStep] = [
            VectorStep(weights) if shape is None else MatrixStep(weights.view(shape), tiles, damping)
            for weights, shape in zip(self._weights, map(matrix_shape, self._slots), strict=True)
        ]
        self._sizes = [1.0 if like_adamw else _relative_size(slot) for slot in self._slots]
        self._magnitudes = x.new_ones(len(self._slots))  # of each tensor's weights, at least 1
        self._largest = 1.0
        self._count = 0

    def step(self, means: Means, options: Options, gradients: int) -> None:
        if self._count % _MAGNITUDE_INTERVAL == 0:
            self._measure_weights()
        numbers = [(float(group["lr"]), float(group["weight_decay"])) for group in options]
        if not all(abs(lr) * self._largest < _LONGEST_STEP for lr, _ in numbers):
            raise FloatingPointError
        self._count += 1
        # A mean of several gradients is less noisy, and so bears a longer step with less momentum.
        factor = math.sqrt(gradients)
        momentum = max(MOMENTUM**factor, LEAST_MOMENTUM)
        if not self._like_adamw:
            factor *= min(1, self._count / WARM_UP) / math.sqrt(1 + self._count / DECAY_TIME)
        magnitudes = (torch.ones_like(self._magnitudes) if self._like_adamw else self._magnitudes).unbind()
        for index, mean in means.items():
            slot, step = self._slots[index], self._steps[index]
            lr, decay = numbers[slot.group]
            if self._like_adamw and decay:
                self._weights[index].mul_(max(0, 1 - lr * decay) ** gradients)
            stepsize = magnitudes[index] * (lr * factor * self._sizes[index])
            if isinstance(step, MatrixStep) and isinstance(mean, Factors):
                step.step(mean, stepsize * GAIN, momentum)
            elif isinstance(step, VectorStep) and isinstance(mean, Tensor):
                step.step(mean, stepsize, momentum)

    def state_dict(self) -> dict[str, Any]:
        return {
            "count": self._count,
            "magnitudes": self._magnitudes,
            "tensors": [step.state_dict() for step in self._steps],
        }

    def load(self, state: dict[str, Any], origins: Origins) -> None:
        self._count = state["count"]
        for index, origin in enumerate(origins):
            if origin is not None:
                self._steps[index].load_state_dict(state["tensors"][origin])
                self._magnitudes[index] = state["magnitudes"][origin]

    def _measure_weights(self) -> None:
        sizes = [torch.linalg.vector_norm(weights) / math.sqrt(len(weights)) for weights in self._weights]
        # A mask of -inf among the weights says nothing of their scale.
        self._magnitudes = torch.stack(sizes).nan_to_num_(1, 1).clamp_(min=1)
        self._largest = float(self._magnitudes.max())


class UserSolver:
    def __init__(self, context: Context, options: Options, make: LocalOptimizer) -> None:
        self._x, self._slots = context.x, context.slots
        self._optimizer = WrappedOptimizer(context.x, context.slots, make, options)
        self._before = torch.empty_like(context.x)
        self.option_names = sorted(probe(make).defaults)

    def step(self, means: Means, options: Options, gradients: int) -> None:
        for index, mean in means.items():
            part = self._optimizer.gradient[self._slots[index].span]
            part.copy_(mean) if isinstance(mean, Tensor) else part.zero_()
        self._before.copy_(self._x)
        self._optimizer.step(means, options)
        if not math.isfinite(self._x.sum()) and (self._before.isfinite() & ~self._x.isfinite()).any():
            self._x.copy_(self._before)
            raise FloatingPointError

    def state_dict(self) -> dict[str, Any]:
        return self._optimizer.state_dict()

    def load(self, state: dict[str, Any], origins: Origins) -> None:
        self._optimizer.carry_over(state, origins)


def _relative_size(slot: Slot) -> float:
    """AdamW's stepsize for this tensor at ``lr=1``.

    The usual initial weights fall as the root of the fan-in. A matrix's step falls faster, since in a wide
    layer the changes of many weights add up in each output.
    """
    sizes = slot.shape
    fan_in = math.prod(sizes[1:]) if len(sizes) > 1 else min(math.prod(sizes), 150)
    if matrix_shape(slot) is None:
        return min(1 / 4, 1 / math.sqrt(fan_in))
    return min(1, math.pow(64 / fan_in, 3 / 4)) / 8
