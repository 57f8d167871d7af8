"""Standardising features over all sites' rows, from sums alone.

Checkpoints know their data by a checksum of the standardised values, so the rounding here must not change.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from .._tables.table import Array, Mask, Matrix
from .._text import show
from .features import Features
from .pooling import Sites, moments

# Standardised in full, the indicator of a rare category would escape the penalty and learn its few rows.
_LEAST_INDICATOR_SCALE = 0.4


@dataclass(frozen=True, eq=False)
class Scaling:
    """The map ``(feature - center) / scale``, column by column."""

    center: Array
    scale: Array

    def apply(self, matrix: Matrix) -> Matrix:
        centred = np.flatnonzero(self.center)
        rows = matrix.shape[0]
        parts = (
            np.tile(self.center[centred], rows),
            np.tile(centred, rows),
            np.arange(rows + 1) * len(centred),
        )
        features = matrix - scipy.sparse.csr_array(parts, shape=matrix.shape)
        features.data /= self.scale[features.indices]
        return features

    def unscale(self, weights: Array) -> tuple[Array, Array]:
        """For features in their own units: the weights, and what the intercept gains."""
        original = weights / self.scale
        return original, -(original @ self.center)


def column_sums(features: Matrix, center: Array) -> Array:
    """A 4 x dimension array that adds over ranks: rows, nonzeros, sum(a - center), sum((a - center)^2)."""
    rows, width = features.shape
    columns = features.indices
    implicit_zeros = rows - np.bincount(columns, minlength=width)
    deviations = features.data - center[columns]
    with np.errstate(over="ignore", invalid="ignore"):
        return np.stack(
            [
                np.full(width, float(rows)),
                np.bincount(columns, features.data != 0, width),
                np.bincount(columns, deviations, width) - implicit_zeros * center,
                np.bincount(columns, deviations**2, width) + implicit_zeros * center**2,
            ]
        )


def fit_scaling(matrix: Matrix, add_up: Callable[[Array], Array] = lambda sums: sums) -> Scaling:
    """The scaling that gives each column of the pooled sparse data a standard deviation of 1.

    ``add_up`` is called exactly twice, on every rank, with a float64 ``column_sums`` array. The second sum
    is about the mean from the first, because raw squares lose all digits of a column such as a timestamp.

    A column is centred only if at least half of it is nonzero, which at most doubles its memory. Any other
    has a mean below its deviation as it is. A constant column becomes +-1, and serves as an intercept.
    """
    rows, nonzeros, total, _ = add_up(column_sums(matrix, np.zeros(matrix.shape[1])))
    rough_mean = total / rows
    _, _, residual, squares = add_up(column_sums(matrix, rough_mean))
    if not np.isfinite(squares).all():
        feature = np.flatnonzero(~np.isfinite(squares))[0] + 1
        raise ValueError(f"feature {feature} is too large to standardise: scale it down in the file")
    mean = rough_mean + residual / rows
    deviation = np.sqrt(np.maximum(squares / rows - (residual / rows) ** 2, 0))
    constant = deviation <= 4 * np.finfo(np.float64).eps * np.abs(mean)
    scale = np.where(constant, np.abs(mean), deviation)
    return Scaling(np.where(constant | (2 * nonzeros < rows), 0, mean), np.where(scale > 0, scale, 1))


def with_intercept(matrix: Matrix) -> Matrix:
    """With one more feature, at the end, which is always 1. Call it before ``fit_scaling``.

    The paper's model has no intercept, and on centred features it cannot express that one class is more
    common than the other.
    """
    return scipy.sparse.hstack([matrix, scipy.sparse.csr_array(np.ones((matrix.shape[0], 1)))], format="csr")


def standardise(
    features: Features, names: list[str], is_truth: Mask, shares: Array, rows: int, sites: Sites, divide: bool
) -> Scaling:
    """In place: the dense columns ``names``, and the indicators that are set in ``shares`` of all rows.

    Indicators are not centred: they stay sparse, and the intercept makes up for it.
    """
    mean, deviation = moments(features.dense, rows, sites)
    for name, value in zip(names, deviation, strict=True):
        if not np.isfinite(value):
            raise ValueError(
                f"the column {show(name)} is too large to standardise: scale it down in the file"
            )
    is_constant = deviation <= 1e-14 * np.abs(mean)
    scale: Array = np.r_[
        np.where(is_constant, np.maximum(np.abs(mean), 1), deviation), np.sqrt(shares * (1 - shares))
    ]
    is_indicator = np.r_[is_truth, np.ones(len(shares), dtype=bool)]
    scale[is_indicator] = np.maximum(scale[is_indicator], _LEAST_INDICATOR_SCALE)
    if not divide:
        scale[:] = 1
    np.subtract(features.dense, mean[:, None], out=features.dense)
    np.divide(features.dense, scale[: len(mean), None], out=features.dense)
    features.sparse.data /= scale[len(mean) :][features.sparse.indices]
    return Scaling(np.r_[mean, np.zeros(len(shares))], scale)
