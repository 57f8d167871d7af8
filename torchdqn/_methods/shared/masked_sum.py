"""The sum of the nodes' messages under masks.

Masks cancel only if nobody rounds on the way up. So each node rounds its values to whole steps of a grid that
all share, and the root rounds the total for the way down. The residuals keep both errors, and what a grid
clips. A row of a factor, or a vector, has its own grid, from the nodes' peaks when it was last sent.
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..._group import fixed_point
from ..._group.network import Network
from .message import Header, Layout
from .tree_sum import Total

_AMPLE_LEVELS = (
    31  # on each side of zero. With more a grid gets room above the peaks, and with fewer it clips.
)
_MOST_LEVELS = 1 << 22  # which float32 still counts exactly
_LEAST_SHARE = 0.5  # of its last peak, that a row's next one is taken to be
_LIMITS = 1e-18, 1e18  # whose squares are float32


class MaskedSum:
    def __init__(self, network: Network, rows: int, like: Tensor) -> None:
        self._network = network
        # For each side and row, the root of the sum of the nodes' squared peaks. 0 until it is known.
        self.peaks = torch.zeros(2, rows, dtype=like.dtype, device="cpu")

    def __call__(
        self,
        layout: Layout,
        rows: tuple[NDArray[np.int64], NDArray[np.int64]],
        header: Header,
        values: Tensor,
    ) -> Total | None:
        """As ``sum_over_tree``. ``rows`` has each row's start in the values, and its side."""
        network, (starts, sides) = self._network, rows
        places, own = (sides, np.arange(len(starts))), values.cpu().numpy()
        while True:
            round_ = _Round(network, layout, header, own, starts, self.peaks.numpy()[places])
            clear = header.public().to_bytes()
            answer = network.secure_sum.sum(
                round_.hidden(), bool(header.used.any()), round_.finish, clear, round_.merge
            )
            if answer is None:
                return None
            data = np.frombuffer(answer, np.uint8)
            size = len(starts) * own.itemsize
            self.peaks.numpy()[places] = data[:size].view(own.dtype)
            if len(data) > size:
                total_header, total = layout.decode(torch.tensor(data[size:], device="cpu"), header, values)
                passed_on = torch.from_numpy(round_.passed_on).to(values.device)
                network.count(1, 0, range(network.membership.tree.degree[network.rank]))
                return Total(total_header, total, passed_on + total if round_.is_root else passed_on)


class _Round:
    def __init__(
        self,
        network: Network,
        layout: Layout,
        header: Header,
        values: NDArray[np.floating],
        starts: NDArray[np.int64],
        peaks: NDArray[np.floating],
    ) -> None:
        self._layout, self._header, self._peaks = layout, header, peaks
        self._nodes = nodes = len(network.membership.members)
        least = 1 / (2 * layout.codec.error) if layout.codec.error else _MOST_LEVELS
        size = next((size for size in (1, 2) if (256**size - 1) // (2 * nodes) >= round(least)), 4)
        self._word = np.dtype(f"<u{size}")
        self._top = top = min(_MOST_LEVELS, (256**size - 1) // (2 * nodes))
        steps = np.maximum(peaks / math.sqrt(top * _AMPLE_LEVELS), np.finfo(values.dtype).tiny)
        self._steps = np.repeat(steps, np.diff(starts, append=len(values)))
        self._own_peaks = np.maximum.reduceat(np.abs(values), starts).astype(np.float64)
        with np.errstate(over="ignore"):
            self._levels = np.rint(values / self._steps).clip(-top, top)
        self.passed_on = self._levels * self._steps
        self.is_root = False

    def hidden(self) -> bytes:
        header, known = self._header, self._peaks > 0
        ratios = (self._own_peaks / np.where(known, self._peaks, 1)).clip(*_LIMITS) * (self._own_peaks > 0)
        floats = np.concatenate([np.where(known, ratios**2, ratios), header.evidence], dtype=np.float32)
        flags = np.array([header.used, header.sent], "<u2")
        words = (self._levels + self._top).astype(self._word)
        return b"".join([words.tobytes(), flags.tobytes(), fixed_point.encode(floats)])

    def merge(self, *parts: bytes) -> bytes:
        first, second = (self._header.read(np.frombuffer(part, np.uint8))[0] for part in parts)
        return first.merged(second).to_bytes()

    def finish(self, hidden: bytes, clear: bytes) -> bytes:
        """At the root: the next peaks, and the message unless a row had no grid yet."""
        words = np.frombuffer(hidden, self._word, len(self._levels))
        flags = np.frombuffer(hidden, "<u2", 2 * len(self._header.used), words.nbytes)
        floats = fixed_point.decode(hidden[words.nbytes + flags.nbytes :], np.dtype("f4"), self._nodes)
        sums, evidence = np.split(floats, [len(self._peaks)])
        old, is_new = self._peaks, (self._peaks == 0) & (sums > 0)
        ratios = np.where(sums > 0, np.sqrt(sums).clip(_LEAST_SHARE), 1)
        peaks = bytes(np.where(is_new, sums / math.sqrt(self._nodes), old * ratios).astype(old.dtype))
        if is_new.any():
            return peaks
        used, sent = flags.reshape(2, -1) > 0
        header = self._header.read(np.frombuffer(clear, np.uint8))[0]
        total = (words.astype(np.int64) - self._nodes * self._top).astype(old.dtype) * self._steps
        self.passed_on, self.is_root = self.passed_on - total, True
        header = header._replace(used=used, sent=sent, evidence=evidence).of_used()
        return peaks + self._layout.encode(header, torch.from_numpy(total)).numpy().tobytes()
