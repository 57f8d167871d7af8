"""Standardising features over all ranks' rows, from sums alone::

    scaling = fit_scaling(dataset, add_up)   # add_up(array) returns that array's sum over all ranks
    dataset, test = scaling.apply(dataset), scaling.apply(test)
    weights, intercept = scaling.unscale(x)  # the trained model, for features in their own units

The logistic model has no intercept, and on centred features it cannot express that one class is more
common than the other. ``with_intercept`` adds the constant feature that can; call it before ``fit_scaling``.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from ..table import Array
from .dataset import Dataset


@dataclass(frozen=True, eq=False)
class Scaling:
    """The map ``(feature - center) / scale``, column by column."""

    center: Array
    scale: Array

    def apply(self, dataset: Dataset) -> Dataset:
        centred = np.flatnonzero(self.center)
        rows = len(dataset)
        parts = (
            np.tile(self.center[centred], rows),
            np.tile(centred, rows),
            np.arange(rows + 1) * len(centred),
        )
        features = dataset.features - scipy.sparse.csr_array(parts, shape=dataset.features.shape)
        features.data /= self.scale[features.indices]
        return replace(dataset, features=features)

    def unscale(self, weights: Array) -> tuple[Array, float]:
        """The weights and intercept that give the same scores on features that were not standardised."""
        original = weights / self.scale
        return original, -float(original @ self.center)


def column_sums(dataset: Dataset, center: Array) -> Array:
    """A 4 x dimension array that adds over ranks: rows, nonzeros, sum(a - center), sum((a - center)^2)."""
    features, width = dataset.features, dataset.dimension
    columns = features.indices
    implicit_zeros = len(dataset) - np.bincount(columns, minlength=width)
    deviations = features.data - center[columns]
    with np.errstate(over="ignore", invalid="ignore"):
        return np.stack(
            [
                np.full(width, float(len(dataset))),
                np.bincount(columns, features.data != 0, width),
                np.bincount(columns, deviations, width) - implicit_zeros * center,
                np.bincount(columns, deviations**2, width) + implicit_zeros * center**2,
            ]
        )


def fit_scaling(dataset: Dataset, add_up: Callable[[Array], Array] = lambda sums: sums) -> Scaling:
    """The scaling that gives each column of the pooled data a standard deviation of 1.

    ``add_up`` is called exactly twice, on every rank, with a float64 ``column_sums`` array. The second sum
    is about the mean from the first, because raw squares lose all digits of a column such as a timestamp.

    A column is centred only if at least half of it is nonzero, which at most doubles its memory. Any other
    has a mean below its deviation as it is. A constant column becomes +-1, and serves as an intercept.
    """
    rows, nonzeros, total, _ = add_up(column_sums(dataset, np.zeros(dataset.dimension)))
    rough_mean = total / rows
    _, _, residual, squares = add_up(column_sums(dataset, rough_mean))
    if not np.isfinite(squares).all():
        feature = np.flatnonzero(~np.isfinite(squares))[0] + 1
        raise ValueError(f"feature {feature} is too large to standardise: scale it down in the file")
    mean = rough_mean + residual / rows
    deviation = np.sqrt(np.maximum(squares / rows - (residual / rows) ** 2, 0))
    constant = deviation <= 4 * np.finfo(np.float64).eps * np.abs(mean)
    scale = np.where(constant, np.abs(mean), deviation)
    return Scaling(np.where(constant | (2 * nonzeros < rows), 0, mean), np.where(scale > 0, scale, 1))


def with_intercept(dataset: Dataset) -> Dataset:
    """The data set with one more feature, at the end, which is always 1."""
    ones = scipy.sparse.csr_array(np.ones((len(dataset), 1)))
    return replace(dataset, features=scipy.sparse.hstack([dataset.features, ones], format="csr"))
