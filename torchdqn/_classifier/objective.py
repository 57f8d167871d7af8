"""One node's share of the loss that scikit-learn's LogisticRegression minimises."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._tables.table import Array
from .features import Examples, predicted


class CrossEntropy:
    """``(nodes * sum of this node's losses + regularization * |weights|^2 / 2) / total_rows``.

    The nodes' mean counts every row alike, however the rows are divided. The intercepts are not penalised.
    """

    def __init__(
        self, examples: Examples, classes: int, regularization: float, nodes: int, total_rows: int
    ) -> None:
        self._features, self._labels = examples.features, examples.labels
        self._shape = (1 if classes == 2 else classes, examples.features.width + 1)
        self._weight = nodes / total_rows
        self._penalty = regularization / total_rows
        self.dimension = self._shape[0] * self._shape[1]

    @property
    def smoothness(self) -> float:
        """A bound on the Lipschitz constant of the gradient."""
        features = self._features
        squares = sum(float(values @ values) for values in (*features.dense, features.sparse.data))
        curvature = 0.25 if self._shape[0] == 1 else 0.5
        return self._weight * curvature * (squares + len(features)) + self._penalty

    def unpack(self, x: Tensor) -> tuple[Array, Array]:
        """The weights and the intercepts."""
        table = x.detach().double().numpy().reshape(self._shape)
        return table[:, :-1], table[:, -1]

    def hits(self, x: Tensor) -> int:
        return int((predicted(self._features.scores(*self.unpack(x))) == self._labels).sum())

    def loss_and_gradient(self, x: Tensor) -> tuple[float, Tensor]:
        weights, intercept = self.unpack(x)
        # A diverging method should see inf or NaN in the result, not warnings.
        with np.errstate(all="ignore"):
            scores = self._features.scores(weights, intercept)
            loss, slopes = self._two_classes(scores) if len(scores) == 1 else self._many_classes(scores)
            gradient = self._weight * np.column_stack(
                [self._features.weighted_sums(slopes), slopes.sum(axis=1)]
            )
            gradient[:, :-1] += self._penalty * weights
            loss = self._weight * loss + self._penalty * float(np.square(weights).sum()) / 2
        return loss, torch.from_numpy(gradient.reshape(-1)).to(x.dtype)

    def closure(self, x: Tensor) -> Callable[[], Tensor]:
        def evaluate() -> Tensor:
            loss, x.grad = self.loss_and_gradient(x)
            return x.new_tensor(loss)

        return evaluate

    def _two_classes(self, scores: Array) -> tuple[float, Array]:
        """The sum of the losses, and its derivative by each score."""
        signs = 1.0 - 2.0 * self._labels
        exponents = scores * signs
        odds = np.exp(np.minimum(exponents, 40.0))  # above 40, log(1 + exp(t)) is t to the last digit
        return float(np.maximum(np.log1p(odds), exponents).sum()), signs * odds / (1 + odds)

    def _many_classes(self, scores: Array) -> tuple[float, Array]:
        true = self._labels, np.arange(len(self._labels))
        scores -= scores.max(axis=0)
        loss = -scores[true].sum()
        totals = np.exp(scores, out=scores).sum(axis=0)
        scores /= totals
        scores[true] -= 1
        return float(loss + np.log(totals).sum()), scores
