"""Dividing one file's rows among nodes."""

import numpy as np
from numpy.typing import NDArray

PARTITIONS = ("contiguous", "shuffled", "by-label")


def split_rows(labels: NDArray[np.number], nodes: int, how: str, seed: int) -> list[NDArray[np.intp]]:
    """The numbers of each node's rows."""
    order = np.arange(len(labels))
    if how == "shuffled":
        order = np.random.default_rng(seed).permutation(order)
    elif how == "by-label":
        order = np.argsort(labels, kind="stable")
    return np.array_split(order, nodes)
