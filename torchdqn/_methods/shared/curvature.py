"""Kronecker-factored curvature for one side of a matrix, learnt from the updates themselves.

As in Shampoo (Gupta, Koren and Singer, 2018), the Gram matrix of past gradients stands in for the Hessian's
factor. Only diagonal blocks are kept, and they act on thin factors, so the cost is linear in the length.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import hardshrink, pad

BLOCK = 128
LONGEST_WITH_BLOCKS = 8192  # a longer side, such as a vocabulary, keeps only the diagonal
MEMORY = 0.95


class Curvature:
    def __init__(self, length: int, other_length: int, like: Tensor, damping: float) -> None:
        """``damping`` is a share of the mean eigenvalue."""
        largest = 1 if length > LONGEST_WITH_BLOCKS else min(BLOCK, 4 * other_length)
        count = -(-length // largest)
        size = -(-length // count)
        self._length, self._damping = length, damping
        self.gram = like.new_zeros(count, size, size)
        self.inverse_root = torch.zeros_like(self.gram)
        self.active = like.new_ones(())  # the coordinates that have had a gradient

    def observe(self, factor: Tensor, other: Tensor) -> None:
        """Take in the matrix ``factor.T @ other``, whose rows are this side."""
        blocks, weighted = self._blocks(factor), self._blocks((other @ other.T) @ factor)
        if self.gram.shape[1] == 1:
            self.gram.mul_(MEMORY).add_((blocks * weighted).sum(dim=1, keepdim=True))
        else:
            self.gram.baddbmm_(blocks.mT, weighted, beta=MEMORY)

    def refresh(self) -> None:
        """Compute ``(gram / mean eigenvalue + damping) ** (-1/2)``."""
        diagonal = self.gram.diagonal(dim1=1, dim2=2)
        self.active = (diagonal > 0).sum().clamp_(min=1).to(diagonal.dtype)
        scaled = self.gram / (diagonal.sum() / self.active).clamp_(min=torch.finfo(diagonal.dtype).tiny)
        if self.gram.shape[1] == 1:
            self.inverse_root = scaled.clamp_(min=0).add_(self._damping).rsqrt_()
            return
        # In float32 eigh can fail to converge on the first, singular Gram matrices. MPS has no float64.
        scaled = scaled.cpu() if scaled.device.type == "mps" else scaled
        values, vectors = torch.linalg.eigh(scaled.double())
        half = vectors * values.clamp_(min=0).add_(self._damping).pow_(-0.25)[:, None]
        # Rounding must not couple a coordinate that has had no gradient to the others.
        self.inverse_root = hardshrink(half @ half.mT, 1e-8).to(self.gram.dtype).to(self.gram.device)

    def apply(self, factor: Tensor) -> Tensor:
        if self.gram.shape[1] == 1:
            return factor * self.inverse_root.view(-1)
        product = torch.bmm(self._blocks(factor), self.inverse_root)
        return product.transpose(0, 1).reshape(len(factor), -1)[:, : self._length]

    def state_dict(self) -> dict[str, Any]:
        return {"gram": self.gram, "inverse_root": self.inverse_root, "active": self.active}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, own in self.state_dict().items():
            own.copy_(state[name])

    def _blocks(self, factor: Tensor) -> Tensor:
        count, size, _ = self.gram.shape
        missing = count * size - self._length
        return (pad(factor, (0, missing)) if missing else factor).reshape(-1, count, size).transpose(0, 1)
