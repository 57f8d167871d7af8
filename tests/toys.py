"""Small problems with known answers, shared by the tests."""

import numpy as np
import torch


class Bowls:
    """Node i minimises ``x' A_i x / 2 - b_i' x``."""

    def __init__(self, nodes, dimension=6, seed=0):
        generator = np.random.default_rng(seed)
        roots = generator.normal(size=(nodes, dimension, dimension)) / np.sqrt(dimension)
        self.A = 0.3 * roots @ roots.transpose(0, 2, 1) + np.eye(dimension)
        self.b = generator.normal(size=(nodes, dimension))
        self.dimension = dimension

    def gradient(self, rank, x):
        return self.A[rank] @ x - self.b[rank]

    def optimum(self, ranks=None):
        ranks = list(range(len(self.b)) if ranks is None else ranks)
        return np.linalg.solve(self.A[ranks].sum(0), self.b[ranks].sum(0))

    def parameter(self, dtype=torch.float64):
        return torch.zeros(self.dimension, dtype=dtype, requires_grad=True)

    def closure(self, rank, x):
        A, b = (torch.tensor(array[rank], dtype=x.dtype) for array in (self.A, self.b))

        def evaluate():
            point = x.detach()
            x.grad = A @ point - b
            return point @ (A @ point / 2 - b)

        return evaluate
