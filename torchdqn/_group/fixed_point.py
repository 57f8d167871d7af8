"""Floats as whole numbers that add up exactly, over their dtype's whole range, for a secure sum."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

_COUNT = 16  # bits that hold a count of nodes


def encode(values: NDArray[np.floating]) -> bytes:
    """A field for each value: a multiple of the smallest float, above counts of inf and of -inf."""
    unit, offset, size = _field(values.dtype)

    def field(value: float) -> int:
        if math.isfinite(value):
            numerator, denominator = value.as_integer_ratio()
            return numerator * unit // denominator + offset << 2 * _COUNT
        return offset << 2 * _COUNT | (value != -math.inf) << _COUNT | (value != math.inf)

    return b"".join(field(value).to_bytes(size, "little") for value in values.tolist())


def decode(data: bytes, dtype: "np.dtype[Any]", nodes: int) -> NDArray[np.floating]:
    """The values in the sum of so many nodes' fields."""
    unit, offset, size = _field(dtype)
    largest = int(np.finfo(dtype).max) * unit

    def value(field: int) -> float:
        number, counts = divmod(field, 1 << 2 * _COUNT)
        number -= nodes * offset
        above, below = divmod(counts, 1 << _COUNT) if counts else (number > largest, number < -largest)
        return math.nan if above and below else math.inf if above else -math.inf if below else number / unit

    fields = (int.from_bytes(data[start : start + size], "little") for start in range(0, len(data), size))
    return np.array([value(field) for field in fields], dtype)


def _field(dtype: "np.dtype[Any]") -> tuple[int, int, int]:
    """The number for 1, the number that is added to make all positive, and the bytes of a field."""
    info = np.finfo(dtype)
    below, above = int(info.nmant) - int(info.minexp), int(info.maxexp)
    return 1 << below, 1 << below + above, (below + above + 3 * _COUNT) // 8 + 1
