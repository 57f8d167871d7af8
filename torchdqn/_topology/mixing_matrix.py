"""Mixing matrices: how to make one, and the checks of the paper's Definition 1."""

from collections.abc import Iterable
from itertools import islice
from typing import Any

import networkx as nx
import numpy as np

from .membership import Matrix

_TOLERANCE = 1e-6  # admits a matrix that was computed in float32


def listed(items: Iterable[object], most: int = 8) -> str:
    """The first few items, for an error message."""
    shown = [str(item) for item in islice(items, most + 1)]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def require_connected(graph: "nx.Graph[Any]") -> None:
    parts = sorted(nx.connected_components(graph), key=len, reverse=True)
    if len(parts) > 1:
        apart = listed(node for node in graph if node not in parts[0])
        raise ValueError(
            f"the graph is not connected: nodes {apart} cannot reach the other {len(parts[0])}; "
            "add an edge that joins each part to the rest"
        )


def mixing_matrix(adjacency: Matrix, rule: str) -> Matrix:
    """Metropolis, ``1 / (1 + max(deg i, deg j))``, or Laplacian, ``1 / (1 + largest degree)``."""
    degree = adjacency.sum(axis=1)
    if rule == "metropolis":
        links = adjacency / (1 + np.maximum.outer(degree, degree))
    elif rule == "laplacian":
        links = adjacency / (1 + degree.max())
    else:
        raise ValueError(f"unknown weights {rule!r}: use 'metropolis' or 'laplacian'")
    return _with_diagonal(links)


def admissible(matrix: Matrix) -> Matrix:
    """The matrix with its rounding errors removed, or an error that names the nodes at fault."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"a mixing matrix is square with a row per node, but this has shape {matrix.shape}")
    faults = {
        "has weights that are not finite": lambda: ~np.isfinite(matrix),
        "has negative weights": lambda: matrix < 0,
        "is not symmetric (links are undirected)": lambda: (
            (abs(matrix - matrix.T) > _TOLERANCE) | ((matrix > 0) != (matrix.T > 0))
        ),
        "has rows that do not sum to 1": lambda: abs(matrix.sum(axis=1, keepdims=True) - 1) > _TOLERANCE,
        "has no positive weight on its diagonal": lambda: np.diag(matrix)[:, None] <= 0,
    }
    for fault, find in faults.items():
        nodes = np.flatnonzero(find().any(axis=1))
        if nodes.size:
            raise ValueError(
                f"the mixing matrix {fault} at nodes {listed(nodes)}: correct those rows, "
                "or let Topology.from_graph choose the weights"
            )
    links = (matrix + matrix.T) / 2
    np.fill_diagonal(links, 0)
    require_connected(nx.from_numpy_array(links))
    return _with_diagonal(links)


def _with_diagonal(links: Matrix) -> Matrix:
    matrix: Matrix = links + np.diag(1 - links.sum(axis=1))
    return matrix
