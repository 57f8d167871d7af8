"""How much memory training takes, and one line for when there is not so much."""

import contextlib
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

# Vectors of the model's size that a node holds: before its first step ends, and once its history is full.
_LEAST_VECTORS = 12
_WORKING_VECTORS = 20
_LEAST_HISTORY = 10
_BYTES_PER_FILE_BYTE = 4
# torch and threading report a lack of memory with no type of its own.
_NO_MEMORY = re.compile("can't allocate memory|not enough memory|std::bad_alloc|can't start new thread")


@dataclass
class Budget:
    """What this process needs, as far as is known yet."""

    data: str
    parameters: int = 0
    nodes: int = 1  # in this process
    needed: int = 0

    def plan(self, parameters: int, itemsize: int, degrees: list[int], has_history: bool) -> None:
        """Refuse a model that cannot fit. ``degrees`` has the number of neighbours of each node here."""
        self.parameters, self.nodes = parameters, len(degrees)
        history = 2 * max(min(2**22 // parameters, 100), _LEAST_HISTORY) * has_history
        self.needed = parameters * itemsize * (self.nodes * (_WORKING_VECTORS + history) + sum(degrees))
        if parameters * itemsize * self.nodes * _LEAST_VECTORS > min(_address_space_left(), _memory_left()):
            raise self.error()

    def error(self) -> ValueError:
        if not self.parameters:
            size = Path(self.data).stat().st_size if Path(self.data).is_file() else 0
            need = f" needs about {_shown(_BYTES_PER_FILE_BYTE * size)} or more, which" if size else ""
            return ValueError(f"out of memory: reading {self.data}{need} is too much: split it over machines")
        where = f" on {self.nodes} simulated nodes" if self.nodes > 1 else ""
        cures = "lower --nodes, " * (self.nodes > 1) + "use --dtype float32, or use fewer features"
        cause = f"{self.parameters:,} weights{where} need about {_shown(self.needed)} of memory"
        return ValueError(f"out of memory: {cause}, which is more than is free: {cures}")

    @contextlib.contextmanager
    def reporting(self) -> Iterator[None]:
        try:
            yield
        except (MemoryError, RuntimeError) as error:
            if not isinstance(error, MemoryError) and not (
                type(error) is RuntimeError and _NO_MEMORY.search(str(error))
            ):
                raise
            raise self.error() from None


def _shown(size: int) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{math.ceil(size / 1e6)} MB"


def _address_space_left() -> float:
    """Under ``ulimit -v``."""
    return _figure("/proc/self/limits", r"Max address space +(\d+)") - 1024 * _figure(
        "/proc/self/status", r"VmSize:\s*(\d+)", 0
    )


def _memory_left() -> float:
    """In the machine, and in its container. Linux would rather kill a process than refuse it memory."""
    machine = _figure("/proc/meminfo", r"MemAvailable:\s*(\d+)") + _figure(
        "/proc/meminfo", r"SwapFree:\s*(\d+)", 0
    )
    limits = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
    return min(1024 * machine, *(_figure(limit, r"^(\d+)") for limit in limits))


def _figure(path: str, pattern: str, default: float = math.inf) -> float:
    try:
        match = re.search(pattern, Path(path).read_text())
    except OSError:
        return default
    return int(match[1]) if match else default
