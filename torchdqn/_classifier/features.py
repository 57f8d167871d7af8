"""Rows as the model sees them."""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .._tables.table import Array, Codes, Matrix

_BLOCK_CELLS = 2**18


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

    def as_matrix(self) -> Matrix:
        """All features, with an example in each row."""
        if not len(self.dense):
            return self.sparse
        step = max(_BLOCK_CELLS // len(self.dense), 16)
        blocks = [scipy.sparse.csr_array(self.dense[:, at : at + step].T) for at in range(0, len(self), step)]
        matrix = scipy.sparse.vstack(blocks, format="csr")
        return scipy.sparse.hstack([matrix, self.sparse], format="csr") if self.sparse.shape[1] else matrix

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

    def signed(self) -> tuple[Matrix, Array]:
        """As the paper has two classes: a matrix, and labels of -1 and +1."""
        return self.features.as_matrix(), 2.0 * self.labels - 1

    def checksum(self) -> str:
        sparse = self.features.sparse
        return checksum(self.labels, *self.features.dense, sparse.data, sparse.indices, sparse.indptr)


def checksum(*arrays: NDArray[Any]) -> str:
    value = 0
    for array in arrays:
        # As float64, because the width of the indices differs between machines.
        value = zlib.crc32(np.ascontiguousarray(array, "<f8").data, value)
    return f"{value:08x}"


def predicted(scores: Array) -> NDArray[np.intp]:
    """The likeliest class of each example. Two classes have one score, which favours the second."""
    return (scores[0] > 0).astype(np.intp) if len(scores) == 1 else np.asarray(scores.argmax(axis=0))
