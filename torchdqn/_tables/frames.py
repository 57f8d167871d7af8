"""From pandas' columns to a table's, for the readers that go through pandas."""

import os
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from .._text import StrPath, fault
from .table import Column, Row, Table, spell


def column_of(series: Any, marks: frozenset[str] = frozenset(), is_nominal: bool = False) -> Column:
    if series.dtype.kind in "iufb":
        numbers = series.to_numpy(np.float64, na_value=np.nan)
        if np.isinf(numbers).any():
            numbers = np.where(np.isinf(numbers), np.nan, numbers)
        return Column(numbers, decimal_marks=marks, is_nominal=is_nominal)
    # pandas parses in chunks, so a column with one word far down holds both numbers and texts.
    codes, found = series.factorize()
    values = found.tolist()
    is_text = np.array([*(isinstance(value, str) for value in values), False])
    texts = [value.strip() for value in values if isinstance(value, str)]
    numbers = np.broadcast_to(np.nan, codes.shape)
    if len(texts) < len(values):
        plain = [np.nan if isinstance(value, str) or abs(value) > 1e308 else value for value in values]
        numbers = np.array([*plain, np.nan], dtype=np.float64)[codes]
    text_codes = np.where(is_text, np.cumsum(is_text) - 1, -1).astype(np.int32)[codes]
    return Column(numbers, text_codes, texts, marks if len(texts) < len(values) else frozenset(), is_nominal)


def typed_table(path: StrPath, kind: str, frame: Any, lines: Sequence[int], decimal: str | None) -> Table:
    """For a format that declares its columns. ``lines`` has the place of each row, for messages."""
    if frame.empty:
        raise fault(path, None, "there are no rows of data: check that this is the right file")
    series = [column for _, column in frame.items()]

    def reread() -> Iterator[Row]:
        shown = (map(_written, column.astype(object), column.isna()) for column in series)
        return ((line, cells) for line, *cells in zip(lines, *shown, strict=True))

    return Table(
        os.fspath(path),
        [column_of(_plain(column), is_nominal=column.dtype == "category") for column in series],
        [str(name).strip() for name in frame.columns],
        format=kind,
        decimal=decimal,
        reread=reread,
    )


def _plain(series: Any) -> Any:
    """With numbers and texts alone. Dates and truth values are spelt as they would be in a CSV file."""
    from pandas.api.types import infer_dtype

    if series.dtype.kind in "iuf" or infer_dtype(series) == "string":
        return series
    return series.astype(object).map(_number_or_text, na_action="ignore").astype(object)


def _number_or_text(value: Any) -> float | str:
    is_number = isinstance(value, int | float | Decimal | np.number) and not isinstance(value, bool)
    return float(value) if is_number else _written(value, False)


def _written(value: Any, is_gap: bool) -> str:
    if is_gap:
        return ""
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return spell(float(value)) if isinstance(value, float) else str(value)
