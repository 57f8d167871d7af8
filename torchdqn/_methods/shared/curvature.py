"""Kronecker-factored curvature for one side of a stack's matrices, learnt from the updates themselves.

As in Shampoo (Gupta, Koren and Singer, 2018), the Gram matrix of past gradients stands in for the Hessian's
factor. Only diagonal blocks are kept, and they act on thin factors, so the cost is linear in the length.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from ..._group.shards import Held, Piece
from .stacks import Stack

BLOCK = 128
LONGEST_WITH_BLOCKS = 8192  # a longer side, such as a vocabulary, keeps only the diagonal
MEMORY = 0.95
# The inverse root of x is an integral of sqrt(c) / (x + c) over log c. These values of c stand in for it.
SHIFTS = (0.06, 2.5)
DAMPING = 0.01  # as a share of the mean eigenvalue
TRUSTED_AFTER = 8  # gradients


def damping(counts: NDArray[np.int64]) -> NDArray[np.float64]:
    """A Gram matrix of a few gradients would take their common direction for curvature, and suppress it."""
    return DAMPING + (TRUSTED_AFTER / np.maximum(counts, 1.0)) ** 2


class Curvature:
    """Under sharding it holds that of the stack's ``kept`` matrices, and the shards pool their results."""

    def __init__(self, stack: Stack, side: int, long_side: int) -> None:
        length, other_length = stack.shape[side], stack.shape[1 - side]
        affordable = 4 * other_length if length <= long_side else max(1, other_length // 12)
        largest = 1 if length > LONGEST_WITH_BLOCKS else min(BLOCK, affordable)
        count = -(-length // largest)
        self._length, self._size = length, -(-length // count)
        self._kept, self._shards = stack.kept(length, self._size), stack.shards
        self.active = stack.new_zeros(1, 1).fill_(1)  # the coordinates that have had a gradient
        self.gram = self.active.new_zeros(self._kept.stop - self._kept.start, count, self._size, self._size)
        self.inverse_root = torch.zeros_like(self.gram)

    def whitened(
        self, factor: Tensor, mix: Tensor | None, memory: Tensor | None, damping: Tensor | None
    ) -> Tensor:
        """Take in the Gram matrices ``factor.mT @ mix @ factor``, and apply the inverse root to the factor.

        ``memory`` stands for MEMORY, matrix by matrix. With a ``damping`` the root is refreshed.
        """
        shape = *factor.shape[:2], self._length + -self._length % self._size
        return self._pooled(self._whitened, shape, factor, mix, memory, damping)[..., : self._length]

    def refresh(self, damping: Tensor) -> None:
        """Renew the root, without a new gradient."""
        self._pooled(self._refresh, self.active.shape, damping)

    def _pooled(self, work: Callable[..., Tensor], shape: tuple[int, ...], *stacks: Tensor | None) -> Tensor:
        """``work`` on the kept matrices of the ``stacks``, as one result for all. The last is the damping."""
        if self._shards is None:
            return work(*stacks)
        result, is_refreshed = self.active.new_zeros(shape), stacks[-1] is not None
        if is_refreshed:
            self.active.zero_()
        if len(self.gram):
            result[self._kept] = work(*(None if own is None else own[self._kept] for own in stacks))
        self._shards.complete(result)
        if is_refreshed:
            self._shards.complete(self.active)
        return result

    def _whitened(
        self, factor: Tensor, mix: Tensor | None, memory: Tensor | None, damping: Tensor | None
    ) -> Tensor:
        blocks = self._blocks(factor)
        self._observe(blocks, blocks if mix is None else self._blocks(mix @ factor), memory)
        if damping is not None:
            self._refresh(damping)
        return self._applied(blocks)

    def _observe(self, blocks: Tensor, mixed: Tensor, memory: Tensor | None) -> None:
        if memory is not None:
            self.gram.mul_(memory[..., None])
        beta = MEMORY if memory is None else 1
        if self._size == 1:
            self.gram.mul_(beta).view(len(blocks), -1).add_((blocks * mixed).sum(dim=1))
        else:
            self.gram.flatten(0, 1).baddbmm_(blocks.mT, mixed, beta=beta)

    def _refresh(self, damping: Tensor) -> Tensor:
        """Compute about ``(gram / mean eigenvalue + damping) ** (-1/2)``, up to a factor.

        Cholesky needs neither float64 nor a read-back, as eigenvalues would. It also keeps exact zeros, so a
        coordinate that has had no gradient is not coupled to the others.
        """
        diagonal, active = self.gram.diagonal(dim1=2, dim2=3), self.active[self._kept]
        active.copy_((diagonal > 0).sum((1, 2), keepdim=True).clamp_(min=1))
        mean = diagonal.sum((1, 2), keepdim=True).div_(active).clamp_(min=torch.finfo(diagonal.dtype).tiny)
        scaled = self.gram / mean[..., None]
        scaled.diagonal(dim1=2, dim2=3).clamp_(min=0).add_(damping)
        if self._size == 1:
            torch.rsqrt(scaled, out=self.inverse_root)
            return active
        scaled, roots = scaled.flatten(0, 1), self.inverse_root.flatten(0, 1)
        identity = torch.eye(self._size, dtype=scaled.dtype, device=scaled.device)
        for number, shift in enumerate(SHIFTS):
            lower = torch.linalg.cholesky_ex(scaled.add(identity, alpha=shift)).L
            half = torch.linalg.solve_triangular(lower, identity, upper=False)
            roots.baddbmm_(half.mT, half, beta=min(1, number), alpha=math.sqrt(shift))
        return active

    def _applied(self, blocks: Tensor) -> Tensor:
        count, rank = len(self.gram), blocks.shape[1]
        if self._size == 1:
            return blocks * self.inverse_root.view(count, 1, -1)
        product = torch.bmm(blocks, self.inverse_root.flatten(0, 1))
        return product.view(count, -1, rank, self._size).transpose(1, 2).reshape(count, rank, -1)

    def state_dict(self, member: int) -> dict[str, Held]:
        """Views of one matrix's state."""

        def held(stack: Tensor) -> Held:
            is_kept = self._kept.start <= member < self._kept.stop
            own = stack[member - self._kept.start] if is_kept else stack.flatten(0, 1)[:0]
            return own if self._shards is None else Piece(own)

        active = self.active[member, 0, 0]
        return {"gram": held(self.gram), "inverse_root": held(self.inverse_root), "active": active}

    def _blocks(self, factor: Tensor) -> Tensor:
        if self._size == 1:
            return factor
        missing = -self._length % self._size
        whole = pad(factor, (0, missing)) if missing else factor
        return whole.view(*whole.shape[:2], -1, self._size).transpose(1, 2).flatten(0, 1)
