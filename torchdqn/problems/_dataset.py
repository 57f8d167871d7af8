"""Rows with two classes, and their division among nodes."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from .._classifier.partitions import PARTITIONS, split_rows
from .._tables.table import Array, Matrix


@dataclass(frozen=True, eq=False)
class Dataset:
    """Examples of a problem with two classes. ``len(dataset)`` is the number of rows.

    Attributes:
        features: One row an example, in float64 CSR form. Any dense or sparse matrix is converted.
        labels: -1 or +1 for each row.
        classes: The names of the classes -1 and +1.
    """

    features: Matrix
    labels: Array
    classes: tuple[str, str] = ("-1", "+1")

    def __post_init__(self) -> None:
        features = csr_array(self.features).astype(np.float64, copy=False)
        labels = np.asarray(self.labels, dtype=np.float64)
        if features.ndim != 2 or labels.shape != features.shape[:1] or not labels.size:
            raise ValueError(
                f"the features have shape {features.shape} and the labels {labels.shape}: "
                "give a matrix with at least one row, and one label a row"
            )
        if not (np.abs(labels) == 1).all():
            raise ValueError("labels must be -1 or +1: convert 0/1 labels with 2 * labels - 1")
        if not np.isfinite(features.data).all():
            raise ValueError("the features hold NaN or infinity: fill in or drop those rows")
        object.__setattr__(self, "features", features)
        object.__setattr__(self, "labels", labels)

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def dimension(self) -> int:
        """The number of features."""
        return self.features.shape[1]


def partition(
    dataset: Dataset, nodes: int, how: str = "contiguous", seed: int = 0, *, keep_remainder: bool = False
) -> list[Dataset]:
    """Cut a data set into one block of rows for each node.

    Args:
        how: ``"contiguous"`` keeps the rows' order, ``"shuffled"`` permutes them by ``seed``, and
            ``"by-label"`` sorts them, so that all nodes but one hold a single class.
        keep_remainder: By default the last ``len(dataset) % nodes`` rows are dropped, as in the paper,
            before any reordering: every ``how`` then poses the same problem. If they are kept, the first
            blocks are one row longer.
    """
    if how not in PARTITIONS:
        raise ValueError(f"there is no partition {how!r}: choose from {', '.join(PARTITIONS)}")
    if not 1 <= nodes <= len(dataset):
        raise ValueError(f"{len(dataset)} rows cannot be split among {nodes} nodes: use 1 to {len(dataset)}")
    labels = dataset.labels if keep_remainder else dataset.labels[: len(dataset) // nodes * nodes]
    blocks = split_rows(labels, nodes, how, seed)
    return [Dataset(dataset.features[rows], dataset.labels[rows], dataset.classes) for rows in blocks]
