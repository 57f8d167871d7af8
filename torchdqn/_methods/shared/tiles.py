"""Work on a matrix a few rows at a time, so that several operations share one trip to memory."""

import torch
from torch import Tensor

CPU_TILE = 1 << 18  # values that stay in the processor's cache
DEVICE_TILE = 1 << 24  # elsewhere, launching an operation costs more than the trip


class Tiles:
    def __init__(self, like: Tensor) -> None:
        self._values = CPU_TILE if like.device.type == "cpu" else DEVICE_TILE
        self._scratch = like.new_empty(0)

    def of(self, *matrices: Tensor) -> list[tuple[slice, Tensor, tuple[Tensor, ...]]]:
        """For each tile of matrices of one shape: its rows, scratch memory of its shape, and their parts."""
        rows, columns = matrices[0].shape
        height = min(rows, max(1, self._values // columns))
        if len(self._scratch) < height * columns:
            self._scratch = self._scratch.new_empty(height * columns)
        scratch = self._scratch[: height * columns].view(height, columns)
        if height == rows:
            return [(slice(0, rows), scratch, matrices)]
        spans = [slice(start, min(start + height, rows)) for start in range(0, rows, height)]
        return [(s, scratch[: s.stop - s.start], tuple(matrix[s] for matrix in matrices)) for s in spans]


def squared_norm(tile: Tensor) -> Tensor:
    flat = tile.view(-1)
    return torch.dot(flat, flat)
