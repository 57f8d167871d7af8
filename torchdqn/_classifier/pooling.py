"""Statistics of all sites' rows, from sums alone."""

from typing import Any, Protocol

import numpy as np

from .._tables.table import Array

_DIGIT_BITS = 4
_SIGN = np.uint64(1 << 63)


class Sites(Protocol):
    """Those who hold the training files. All make the same calls, in the same order."""

    def gather(self, value: Any) -> list[Any]:
        """Every site's JSON value, in rank order."""

    def add_up(self, values: Array) -> Array: ...


class OneSite:
    """The holder of all rows, who has nobody to ask."""

    def gather(self, value: Any) -> list[Any]:
        return [value]

    def add_up(self, values: Array) -> Array:
        return values


def medians(columns: list[Array], sites: Sites) -> Array:
    """Each column's median over all sites, without its NaNs.

    It is a radix selection: the sites add up how many of their values lie below 15 thresholds, which gives
    the next 4 bits of the two middle values.
    """
    if not columns:
        return np.zeros(0)
    keys = [np.sort(_as_key(column[~np.isnan(column)])) for column in columns]
    counts = sites.add_up(np.array([len(column) for column in keys], dtype=np.float64))
    middle = np.stack([(counts - 1) // 2, counts // 2], axis=1)
    found = np.zeros(middle.shape, dtype=np.uint64)
    digits = np.arange(1, 2**_DIGIT_BITS, dtype=np.uint64)
    for shift in np.arange(0, 64, _DIGIT_BITS, dtype=np.uint64)[::-1]:
        thresholds = found[..., None] + (digits << shift)
        own = [np.searchsorted(column, limits) for column, limits in zip(keys, thresholds, strict=True)]
        below = sites.add_up(np.array(own, dtype=np.float64))
        found += (below <= middle[..., None]).sum(axis=-1).astype(np.uint64) << shift
    low, high = np.where(found & _SIGN, found ^ _SIGN, ~found).view(np.float64).T
    return np.asarray(low / 2 + high / 2)


def _as_key(values: Array) -> "np.ndarray[Any, np.dtype[np.uint64]]":
    """Integers in the order of the values."""
    bits = values.view(np.uint64)
    return np.where(bits & _SIGN, ~bits, bits | _SIGN)


def moments(columns: Array, rows: int, sites: Sites) -> tuple[Array, Array]:
    """The mean and the standard deviation of each of ``columns``, over the ``rows`` of all sites.

    The squares are taken about the mean, because raw ones lose all digits of a column such as a timestamp.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        mean = sites.add_up(columns.sum(axis=1)) / rows
        squares = [np.square(column - centre).sum() for column, centre in zip(columns, mean, strict=True)]
        return mean, np.sqrt(sites.add_up(np.array(squares, dtype=np.float64)) / rows)
