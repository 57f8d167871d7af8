"""Rows as the model sees them."""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._tables.table import Array, Codes, Matrix


@dataclass(frozen=True, eq=False)
class Features:
    """The columns of numbers come first, then the sparse ones: indicators, or a LIBSVM file's features."""

    dense: Array  # a feature in each row, an example in each column
    sparse: Matrix  # an example in each row

    def __len__(self) -> int:
        return self.sparse.shape[0]

    @property
    def width(self) -> int:
        return len(self.dense) + self.sparse.shape[1]

    def scores(self, weights: Array, intercept: Array) -> Array:
        """A row for each row of ``weights``, and an example in each column."""
        split = len(self.dense)
        scores = weights[:, :split] @ self.dense
        if self.sparse.shape[1]:
            scores += np.asarray(self.sparse @ weights[:, split:].T).T
        scores += intercept[:, None]
        return scores

    def weighted_sums(self, factors: Array) -> Array:
        """The transpose of ``scores``: for each row of ``factors``, the examples' weighted sum."""
        dense = factors @ self.dense.T
        if not self.sparse.shape[1]:
            return dense
        return np.hstack([dense, np.asarray(self.sparse.T @ factors.T).T])


@dataclass(frozen=True, eq=False)
class Examples:
    features: Features
    labels: Codes  # positions in the classes; -1 for another class

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, rows: NDArray[np.intp]) -> "Examples":
        """A run of neighbouring rows shares the memory of the dense features."""
        is_run = len(rows) > 0 and bool((np.diff(rows) == 1).all())
        index: Any = slice(rows[0], rows[-1] + 1) if is_run else rows
        features = Features(self.features.dense[:, index], self.features.sparse[index])
        return Examples(features, self.labels[index])

    def checksum(self) -> str:
        sparse, value = self.features.sparse, 0
        for array in (self.labels, *self.features.dense, sparse.data, sparse.indices, sparse.indptr):
            value = zlib.crc32(np.ascontiguousarray(array, "<f8").data, value)
        return f"{value:08x}"


def predicted(scores: Array) -> NDArray[np.intp]:
    """The likeliest class of each example. Two classes have one score, which favours the second."""
    return (scores[0] > 0).astype(np.intp) if len(scores) == 1 else np.asarray(scores.argmax(axis=0))
