"""Memory for payloads. Large blocks are used again, since fresh pages cost more than the copy into them."""

import threading
import weakref

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

_POOLED_BYTES = 1 << 16


class BufferPool:
    """It never holds more blocks than were in use at one time, however many sizes it is asked for."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._free: list[NDArray[np.uint8]] = []  # blocks return to its end, from any thread

    def take(self, size: int) -> Tensor:
        """Bytes on the CPU. They return to the pool when their last view is dropped."""
        if size < _POOLED_BYTES:
            return torch.empty(size, dtype=torch.uint8, device="cpu")
        with self._lock:
            free = self._free
            # The smallest block that fits, else the largest, which a new one then replaces.
            fits = [(len(block) < size, abs(len(block) - size)) for block in free]
            block = free.pop(fits.index(min(fits))) if fits else None
        if block is None or len(block) < size:
            block = np.empty(size, dtype=np.uint8)
        lease = block[:size]
        weakref.finalize(lease, free.append, block).atexit = False
        return torch.from_numpy(lease)

    def trim(self) -> None:
        """Give back all blocks, after traffic that will not recur soon."""
        self._free = []
