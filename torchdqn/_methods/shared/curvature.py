"""Kronecker-factored curvature for one side of a stack's matrices, learnt from the updates themselves.

As in Shampoo (Gupta, Koren and Singer, 2018), the Gram matrix of past gradients stands in for the Hessian's
factor. Only diagonal blocks are kept, and they act on thin factors, so the cost is linear in the length.
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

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
    def __init__(self, stack: Stack, side: int, long_side: int) -> None:
        length, other_length = stack.shape[side], stack.shape[1 - side]
        affordable = 4 * other_length if length <= long_side else max(1, other_length // 12)
        largest = 1 if length > LONGEST_WITH_BLOCKS else min(BLOCK, affordable)
        count = -(-length // largest)
        self._length, self._size = length, -(-length // count)
        self.gram = stack.new_zeros(count, self._size, self._size)
        self.inverse_root = torch.zeros_like(self.gram)
        self.active = stack.new_zeros(1, 1).fill_(1)  # the coordinates that have had a gradient

    def whitened(
        self, factor: Tensor, mix: Tensor | None, memory: Tensor | None, damping: Tensor | None
    ) -> Tensor:
        """Take in the Gram matrices ``factor.mT @ mix @ factor``, and apply the inverse root to the factor.

        ``memory`` stands for MEMORY, matrix by matrix. With a ``damping`` the root is refreshed.
        """
        blocks = self._blocks(factor)
        self._observe(blocks, blocks if mix is None else self._blocks(mix @ factor), memory)
        if damping is not None:
            self.refresh(damping)
        return self._applied(blocks)

    def _observe(self, blocks: Tensor, mixed: Tensor, memory: Tensor | None) -> None:
        if memory is not None:
            self.gram.mul_(memory[..., None])
        beta = MEMORY if memory is None else 1
        if self._size == 1:
            self.gram.mul_(beta).view(len(blocks), -1).add_((blocks * mixed).sum(dim=1))
        else:
            self.gram.flatten(0, 1).baddbmm_(blocks.mT, mixed, beta=beta)

    def refresh(self, damping: Tensor) -> None:
        """Compute about ``(gram / mean eigenvalue + damping) ** (-1/2)``, up to a factor.

        Cholesky needs neither float64 nor a read-back, as eigenvalues would. It also keeps exact zeros, so a
        coordinate that has had no gradient is not coupled to the others.
        """
        diagonal = self.gram.diagonal(dim1=2, dim2=3)
        self.active.copy_((diagonal > 0).sum((1, 2), keepdim=True).clamp_(min=1))
        mean = (
            diagonal.sum((1, 2), keepdim=True).div_(self.active).clamp_(min=torch.finfo(diagonal.dtype).tiny)
        )
        scaled = self.gram / mean[..., None]
        scaled.diagonal(dim1=2, dim2=3).clamp_(min=0).add_(damping)
        if self._size == 1:
            torch.rsqrt(scaled, out=self.inverse_root)
            return
        scaled, roots = scaled.flatten(0, 1), self.inverse_root.flatten(0, 1)
        identity = torch.eye(self._size, dtype=scaled.dtype, device=scaled.device)
        for number, shift in enumerate(SHIFTS):
            lower = torch.linalg.cholesky_ex(scaled.add(identity, alpha=shift)).L
            half = torch.linalg.solve_triangular(lower, identity, upper=False)
            roots.baddbmm_(half.mT, half, beta=min(1, number), alpha=math.sqrt(shift))

    def _applied(self, blocks: Tensor) -> Tensor:
        count, rank = len(self.gram), blocks.shape[1]
        if self._size == 1:
            return blocks * self.inverse_root.view(count, 1, -1)
        product = torch.bmm(blocks, self.inverse_root.flatten(0, 1))
        whole = product.view(count, -1, rank, self._size).transpose(1, 2).reshape(count, rank, -1)
        return whole[..., : self._length]

    def state_dict(self, member: int) -> dict[str, Tensor]:
        """Views of one matrix's state."""
        gram, root = self.gram[member], self.inverse_root[member]
        return {"gram": gram, "inverse_root": root, "active": self.active[member, 0, 0]}

    def _blocks(self, factor: Tensor) -> Tensor:
        if self._size == 1:
            return factor
        missing = -self._length % self._size
        whole = pad(factor, (0, missing)) if missing else factor
        return whole.view(*whole.shape[:2], -1, self._size).transpose(1, 2).flatten(0, 1)
