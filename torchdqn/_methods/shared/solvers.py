"""What is done with the network's mean gradient: the built-in step, or the user's optimizer."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ..._group.shards import Held, Piece
from ..local_optimizer import WrappedOptimizer, probe
from ..minibatch import Context, LocalOptimizer, Options, Slot
from ..pieces import Sample, is_sharded
from .directions import MatrixSteps, VectorSteps
from .plan import LARGE, matrix_shape
from .residual import Means, Origins
from .stacks import Mask, Stack

MOMENTUM = 0.9
SMOOTH_MOMENTUM = 0.95  # of matrices without adamw_lr, where no schedule takes the noise out at the end
DELAYED, SMOOTH_DELAYED = 0.3, 0.5  # the least share of a direction that each of them delays
LEAST_MOMENTUM = 0.7
WARM_UP = 5  # exchanges
DECAY_TIME = 100  # exchanges, after which the step has shrunk by the root of 2
REFRESH_INTERVAL = 10  # exchanges, or twice as many for a large model without adamw_lr
ADAMW_GAIN = 1.5  # of matrices, whose step is spread over more directions than AdamW's
TABLE_GAIN = 3  # further, of embeddings: each output sees one weight's change, and not the sum of many
_MAGNITUDE_INTERVAL = 8
_MAGNITUDE_SAMPLES = 512  # of each tensor. Unlike a norm, they give the same bits however it is sharded.
_SCATTER = 2654435761  # a prime, whose multiples are spread over a tensor of any size
_LONGEST_STEP = 1e15


class Solver(Protocol):
    @property
    def option_names(self) -> Sequence[str]:
        """The groups' options that its step depends on."""

    def step(self, means: Means, used: Mask, sent: Mask, options: Options, gradients: int) -> None:
        """Move the slots ``used``, by means over this many steps. On an overflow raise, and leave them.

        Of a slot that was used but not ``sent``, all nodes' gradients were zero or held back.
        """

    def state_dict(self) -> dict[str, Any]:
        """Its tensors are views, so writing to them changes the solver."""

    def load(self, state: dict[str, Any], origins: Origins) -> None: ...


class BuiltInSolver:
    option_names = ("lr", "weight_decay")

    def __init__(self, context: Context, stacks: Sequence[Stack], long_side: int, like_adamw: bool) -> None:
        slots, self._shards, self._like_adamw = context.slots, context.shards, like_adamw
        self._groups = [slot.group for slot in slots]
        self._weights = [context.x[slot.span] for slot in slots]
        self._vectors = VectorSteps(context.x, {i: s for i, s in enumerate(slots) if not matrix_shape(s)})
        delayed = DELAYED if like_adamw else SMOOTH_DELAYED
        self._matrices = [MatrixSteps(stack, long_side, delayed) for stack in stacks]
        self._sizes = np.array([_relative_size(slot, bool(stacks), like_adamw) for slot in slots])
        # Of each tensor's weights, at least 1.
        self._magnitudes = torch.ones(len(slots), dtype=context.x.dtype, device="cpu")
        places = [np.arange(min(slot.size, _MAGNITUDE_SAMPLES)) * _SCATTER % slot.size for slot in slots]
        self._sample = Sample(context.x, slots, context.shards, places)
        self._counts = np.zeros(len(slots), np.int64)
        self._count = 0
        self._momenta = MOMENTUM, MOMENTUM if like_adamw else SMOOTH_MOMENTUM  # of vectors and matrices
        is_thrifty = not like_adamw and sum(slot.size for slot in slots) > LARGE
        self._refresh_interval = REFRESH_INTERVAL * (2 if is_thrifty else 1)

    def step(self, means: Means, used: Mask, sent: Mask, options: Options, gradients: int) -> None:
        if self._count % _MAGNITUDE_INTERVAL == 0:
            self._measure_weights()
        magnitudes = self._magnitudes.numpy()
        lr, decay = np.array([[float(g[name]) for name in self.option_names] for g in options])[
            self._groups
        ].T
        if not abs(lr).max() * float(magnitudes.max()) < _LONGEST_STEP:
            raise FloatingPointError
        moving = used & sent
        self._count += 1
        self._counts += moving
        # A mean of several gradients is less noisy, and so bears a longer step with less momentum.
        stepsizes = lr * self._sizes * math.sqrt(gradients)
        momenta = [max(m ** math.sqrt(gradients), LEAST_MOMENTUM) for m in self._momenta]
        if self._like_adamw:
            self._shrink(np.where(used, np.maximum(0, 1 - lr * decay) ** gradients, 1).tolist())
        else:
            schedule = min(1, self._count / WARM_UP) / math.sqrt(1 + self._count / DECAY_TIME)
            stepsizes *= magnitudes * schedule
        vectors = {index: mean for index, mean in means.vectors.items() if moving[index]}
        self._vectors.step(vectors, self._counts.tolist(), stepsizes.tolist(), momenta[0])
        refresh = self._count % self._refresh_interval == 0
        for steps, mean in zip(self._matrices, means.matrices, strict=True):
            own = steps.stack.indices
            steps.step(mean, moving[own], self._counts[own], stepsizes[own], momenta[1], refresh)

    def state_dict(self) -> dict[str, Any]:
        views = self._views()
        tensors = [{"count": count, **views[index]} for index, count in enumerate(self._counts.tolist())]
        return {"count": self._count, "magnitudes": self._magnitudes, "tensors": tensors}

    def load(self, state: dict[str, Any], origins: Origins) -> None:
        self._count = state["count"]
        for index, views in self._views().items():
            if (origin := origins[index]) is not None:
                saved = state["tensors"][origin]
                self._counts[index], self._magnitudes[index] = saved["count"], state["magnitudes"][origin]
                for view, values in zip(tensors_in(views), tensors_in(saved), strict=True):
                    self._shards.fill(view, values)

    def _views(self) -> dict[int, dict[str, Any]]:
        views = self._vectors.state_dicts()
        for steps in self._matrices:
            views |= steps.state_dicts()
        return views

    def _shrink(self, factors: list[float]) -> None:
        if pairs := [pair for pair in zip(self._weights, factors, strict=True) if pair[1] != 1]:
            torch._foreach_mul_(*zip(*pairs, strict=True))

    def _measure_weights(self) -> None:
        values, starts = self._sample.read().astype(np.float64), self._sample.starts
        with np.errstate(over="ignore"):
            sizes = np.sqrt(np.add.reduceat(values * values, starts[:-1]) / np.diff(starts))
        # A mask of -inf among the weights says nothing of their scale.
        self._magnitudes.numpy()[:] = np.where(np.isfinite(sizes), sizes, 1).clip(min=1)


class UserSolver:
    """The user's optimizer may need whole tensors, as Muon does. So each shard runs it on a whole copy."""

    def __init__(self, context: Context, options: Options, make: LocalOptimizer) -> None:
        self._context, self._x, slots = context, context.x, list(context.slots)
        self._own: list[tuple[Tensor, Tensor, Slot]] = []  # in the copy and in the process's vector
        if is_sharded(slots):
            self._x, start = context.x.new_empty(sum(slot.size for slot in slots)), 0
            for index, slot in enumerate(context.slots):
                slots[index] = slot._replace(span=slice(start, start := start + slot.size), rows=None)
                self._own.append((self._x[slots[index].span][slot.piece], context.x[slot.span], slot))
            self._gather()
        self._optimizer = WrappedOptimizer(self._x, slots, make, options)
        self._parts = [self._optimizer.gradient[slot.span] for slot in slots]
        self._before = torch.empty_like(self._x)
        self.option_names = sorted(probe(make).defaults)

    def step(self, means: Means, used: Mask, sent: Mask, options: Options, gradients: int) -> None:
        torch._foreach_copy_(self._parts, list(means.vectors.values()))
        if self._own:
            self._gather()
        self._before.copy_(self._x)
        self._optimizer.step(np.flatnonzero(used).tolist(), options)
        if not math.isfinite(self._x.sum()) and (self._before.isfinite() & ~self._x.isfinite()).any():
            self._x.copy_(self._before)
            raise FloatingPointError
        if self._own:
            torch._foreach_copy_([own for _, own, _ in self._own], [copy for copy, _, _ in self._own])

    def _gather(self) -> None:
        shards = self._context.shards
        self._x.zero_()
        pairs = [(copy, own) for copy, own, slot in self._own if slot.rows or not shards.index]
        torch._foreach_copy_([copy for copy, _ in pairs], [own for _, own in pairs])
        shards.complete(self._x)

    def state_dict(self) -> dict[str, Any]:
        return self._optimizer.state_dict()

    def load(self, state: dict[str, Any], origins: Origins) -> None:
        self._optimizer.carry_over(state, origins)


def tensors_in(data: Any) -> Iterator[Held]:
    """The tensors of nested plain data, in an order that does not depend on how its dicts were filled."""
    if isinstance(data, Tensor | Piece):
        yield data
    elif isinstance(data, dict):
        yield from tensors_in([data[key] for key in sorted(data, key=str)])
    elif isinstance(data, list | tuple):
        for item in data:
            yield from tensors_in(item)


def _relative_size(slot: Slot, beside_matrices: bool, like_adamw: bool) -> float:
    """AdamW's stepsize for this tensor at ``lr=1``.

    The usual initial weights fall as the root of the fan-in. A matrix's step falls faster, since in a wide
    layer the changes of many weights add up in each output. Biases and gains add more noise than progress.
    """
    if like_adamw:
        return 1 if matrix_shape(slot) is None else ADAMW_GAIN * (TABLE_GAIN if slot.is_table else 1)
    sizes = slot.shape
    fan_in = 1 if slot.is_table else math.prod(sizes[1:]) if len(sizes) > 1 else min(math.prod(sizes), 150)
    if matrix_shape(slot) is None:
        return min(1 / 4, 1 / math.sqrt(fan_in)) / (4 if beside_matrices and len(sizes) == 1 else 1)
    return min(1, math.pow(64 / fan_in, 3 / 4)) / 8
