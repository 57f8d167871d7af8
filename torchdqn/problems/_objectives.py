"""One node's objective in each of the paper's two problems, with the gradient written out."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from scipy.sparse.linalg import svds
from torch import Tensor

from .._tables.table import Array
from ._dataset import Dataset


class Objective(ABC):
    """``weight * (fit(x) + regularization * sum(x^2 / (1 + x^2)))``, computed in float64 on the CPU."""

    def __init__(self, dimension: int, regularization: float, weight: float = 1.0) -> None:
        if not 0 <= regularization < math.inf:
            raise ValueError(f"regularization must be finite and at least 0, not {regularization}")
        if not 0 < weight < math.inf:
            raise ValueError(f"weight must be finite and above 0, not {weight}")
        self.dimension = dimension
        self._regularization = regularization
        self._weight = weight

    @cached_property
    def smoothness(self) -> float:
        """A bound on the Lipschitz constant of the gradient: the paper's L for this node."""
        return self._weight * (self._largest_curvature() + 2 * self._regularization)

    def loss_and_gradient(self, x: Tensor) -> tuple[float, Tensor]:
        """The loss at ``x``, and its gradient as a new tensor with the dtype and device of ``x``."""
        point = self._as_array(x)
        # A diverging method should see inf or NaN in the result, not warnings.
        with np.errstate(all="ignore"):
            loss, gradient = self._fit(point)
            shrink = 1 / (1 + point * point)
            shrunk = point * shrink
            loss += self._regularization * float(point @ shrunk)
            gradient += 2 * self._regularization * shrunk * shrink
            gradient *= self._weight
        return self._weight * loss, torch.from_numpy(gradient).to(x.device, x.dtype)

    def closure(self, x: Tensor) -> Callable[[], Tensor]:
        """A function for ``optimizer.step`` that sets ``x.grad`` and returns the loss at ``x``."""

        def evaluate() -> Tensor:
            loss, x.grad = self.loss_and_gradient(x)
            return torch.scalar_tensor(loss, dtype=torch.float64).to(x.dtype)

        return evaluate

    def _as_array(self, x: Tensor) -> Array:
        if x.shape != (self.dimension,) or not x.is_floating_point():
            raise ValueError(
                f"x has shape {tuple(x.shape)} and {x.dtype}: "
                f"this problem needs a floating-point vector of {self.dimension} elements"
            )
        return x.detach().to("cpu", torch.float64).numpy()

    @abstractmethod
    def _fit(self, point: Array) -> tuple[float, Array]:
        """The term without the regularizer, and its gradient in a new array."""

    @abstractmethod
    def _largest_curvature(self) -> float:
        """A bound on the Hessian of the term without the regularizer."""


class Logistic(Objective):
    """Logistic regression with the paper's nonconvex regularizer, and no intercept.

    ``weight * (mean_j log(1 + exp(-b_j a_j.x)) + regularization * sum_k x_k^2 / (1 + x_k^2))``

    The paper prints a sum over the rows, but its stepsizes and results are those of the mean. For unequal
    shards, ``weight = nodes * len(shard) / total_rows`` makes the nodes' mean the pooled data's objective.
    """

    def __init__(self, dataset: Dataset, regularization: float = 1.0, weight: float = 1.0) -> None:
        super().__init__(dataset.dimension, regularization, weight)
        self._features = dataset.features
        # A view, made once. Its product is as fast as that of a transposed copy, at half the memory.
        self._transpose = self._features.T
        self._signs = -dataset.labels

    def accuracy(self, x: Tensor) -> float:
        """The share of rows classified correctly. A score of exactly 0 predicts the class -1."""
        scores = np.asarray(self._features @ self._as_array(x))
        return float(np.mean(np.where(self._signs < 0, scores > 0, scores <= 0)))

    def _fit(self, point: Array) -> tuple[float, Array]:
        exponents = self._features @ point
        exponents *= self._signs
        # Above 40, log(1 + exp(t)) is t and its slope is 1 to the last digit, so exp need not overflow.
        odds = np.minimum(exponents, 40.0)
        np.exp(odds, out=odds)
        scratch = np.log1p(odds)
        loss = np.maximum(scratch, exponents, out=scratch).sum()
        odds /= np.add(odds, 1.0, out=scratch)
        odds *= self._signs
        return float(loss) / len(odds), self._transpose @ odds / len(odds)

    def _largest_curvature(self) -> float:
        size = float(np.linalg.norm(self._features.data))
        if min(self._features.shape) > 1 and 0 < size < math.inf:
            start = np.random.default_rng(0).normal(size=min(self._features.shape))
            size *= float(svds(self._features / size, k=1, v0=start, return_singular_vectors=False)[0])
        return size * size / (4 * len(self._signs))


class Quadratic(Objective):
    """One node's part of the paper's quadratic problem.

    ``x.A x / 2 + b.x + regularization * sum_k x_k^2 / (1 + x_k^2)``, with ``A = Q' diag(a) Q``. ``Q`` is a
    random orthogonal matrix, ``a`` is 1, then uniform in (1, 2), then ``largest_eigenvalue`` (the paper's
    a_p), and ``b``, on which the paper is silent, is standard normal.

    Args:
        rank: The node. With ``seed`` it fixes the draw, so each rank builds its own part alone.
        shared_basis: Whether all nodes have the same ``Q``. Each has its own ``a`` and ``b`` either way.
    """

    def __init__(
        self,
        rank: int = 0,
        *,
        dimension: int = 500,
        largest_eigenvalue: float = 10.0,
        shared_basis: bool = False,
        regularization: float = 1.0,
        seed: int = 0,
    ) -> None:
        super().__init__(dimension, regularization)
        if dimension < 2:
            raise ValueError(f"dimension must be at least 2, not {dimension}")
        if not 2 <= largest_eigenvalue < math.inf:
            raise ValueError(f"largest_eigenvalue must be finite and at least 2, not {largest_eigenvalue}")
        if rank < 0 or seed < 0:
            raise ValueError(f"rank and seed must be at least 0, not {rank} and {seed}")
        own = np.random.default_rng([seed, rank + 1])
        eigenvalues = np.concatenate([[1.0], own.uniform(1, 2, dimension - 2), [largest_eigenvalue]])
        self._linear = own.standard_normal(dimension)
        source = np.random.default_rng([seed, 0]) if shared_basis else own
        # QR is uniform over orthogonal matrices up to the columns' signs, which cancel in A.
        basis = np.linalg.qr(source.standard_normal((dimension, dimension))).Q
        root = basis * np.sqrt(eigenvalues)
        self._matrix = root @ root.T
        self._largest_eigenvalue = largest_eigenvalue

    def _fit(self, point: Array) -> tuple[float, Array]:
        product = self._matrix @ point
        return float(point @ (product / 2 + self._linear)), product + self._linear

    def _largest_curvature(self) -> float:
        return self._largest_eigenvalue
