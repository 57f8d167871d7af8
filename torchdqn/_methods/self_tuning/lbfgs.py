"""Limited-memory BFGS on a learned diagonal."""

import math
from typing import TypedDict

import torch
from torch import Tensor

from ..vectors import dot, is_finite, norm

# How far an entry of the diagonal may be from the latest pair's scale. Entries that no pair touches are
# rescaled along with the others, and would otherwise drift until they overflow.
_SPREAD = 1e10


class Memory(TypedDict):
    """An inverse Hessian H: ``diagonal``, updated by BFGS with each pair in turn."""

    diagonal: Tensor
    pairs: list[list[Tensor]]  # [step, change of gradient], oldest first, scaled to an inner product of 1


def empty(like: Tensor, scale: float) -> Memory:
    """H = ``scale`` times the identity."""
    return Memory(diagonal=torch.full_like(like, scale), pairs=[])


def times(memory: Memory, vector: Tensor) -> Tensor:
    """``H vector``, by the two-loop recursion."""
    result, alphas = vector.clone(), []
    for step, change in reversed(memory["pairs"]):
        alphas.append(dot(step, result))
        result.sub_(change, alpha=_representable(alphas[-1], result))
    result.mul_(memory["diagonal"])
    for step, change in memory["pairs"]:
        result.add_(step, alpha=_representable(alphas.pop() - dot(change, result), result))
    return result


def updated(memory: Memory, step: Tensor, change: Tensor, history: int) -> Memory | None:
    """The memory with a new pair, so that ``H change = step``; None unless the curvature is positive."""
    limits = torch.finfo(step.dtype)
    curvature = dot(step, change)
    if not limits.tiny / limits.eps < curvature < math.inf:
        return None
    step, change = step / math.sqrt(curvature), change / math.sqrt(curvature)
    diagonal = _updated_diagonal(memory["diagonal"], step, change)
    if diagonal is None:
        return None
    return Memory(diagonal=diagonal, pairs=[*memory["pairs"], [step, change]][-history:])


def lengthened(memory: Memory) -> Memory:
    """Twice the diagonal: for where the loss is flat or concave, which no pair can record."""
    diagonal = 2 * memory["diagonal"]
    return Memory(diagonal=diagonal, pairs=memory["pairs"]) if is_finite(diagonal) else memory


def _updated_diagonal(diagonal: Tensor, step: Tensor, change: Tensor) -> Tensor | None:
    """Keep the diagonal of the Hessian's BFGS update (Gilbert and Lemarechal), scaled to ``y.D y = s.y``."""
    limits = torch.finfo(step.dtype)
    hessian = dot(change, diagonal * change) / diagonal
    shares = hessian * step * step
    total, step_norm, change_norm = float(shares.sum()), norm(step), norm(change)
    # The total is 1 / cos^2 of the angle between the two: at a right angle their product is only rounding.
    if not (0 < total < 1 / limits.eps and 0 < step_norm < math.inf and 0 < change_norm < math.inf):
        return None
    hessian.mul_((1 - shares / total).clamp_(min=limits.eps)).addcmul_(change, change)
    diagonal = hessian.reciprocal_()
    diagonal.div_(dot(change, diagonal * change))
    scale = step_norm / change_norm
    diagonal.clamp_(max(scale / _SPREAD, limits.tiny), min(scale * _SPREAD, limits.max))
    return diagonal if is_finite(diagonal) else None


def _representable(number: float, like: Tensor) -> float:
    """torch raises on a factor that overflows the dtype, where an infinite result is what callers check."""
    return number if like.dtype == torch.float64 or abs(number) < 3e38 else math.inf
