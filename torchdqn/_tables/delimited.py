"""CSV and TSV. This module picks the lines that are rows, and pandas parses them."""

import io
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from .._text import Block, FileError, Line, StrPath, fault, is_comment, is_missing, is_number, look_ahead
from .layout import Layout, split_rows, trimmed
from .numbers import readings, usual_mark
from .table import SAMPLE_LINES, Column, Row, Table

# These keep a column on pandas' fast path. Rarer spellings of a gap are recognised afterwards.
_GAPS = ["", "?", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>"]
_MAY_BEGIN_A_COMMENT = frozenset("#%/` \t\xa0")


def read_delimited(
    path: StrPath,
    blocks: Iterable[Block],
    reopen: Callable[[], Iterable[Block]],
    layout: Layout,
    decimal: str | None,
) -> Table:
    def reread() -> Iterator[Row]:
        return split_rows(path, _data_lines(path, reopen(), layout), layout.delimiter)

    head, blocks = look_ahead(blocks, lambda top: list(islice(_data_lines(path, top, layout), SAMPLE_LINES)))
    header_line, names = layout.header or (None, None)
    if not head:
        raise fault(path, header_line, "there are no rows of data: check that this is the right file")
    sample = [cells for _, cells in split_rows(path, head, layout.delimiter, strict=False)]
    plan = _Plan(sample, layout, decimal)
    widest = max(map(len, sample), default=0)
    has_spaces = _has_leading_space("\n".join(text for _, text in head), layout.delimiter)
    stream = _Stream(path, blocks, layout, has_spaces or layout.delimiter == " ")
    series = _parse(stream, layout, plan, widest)
    if stream.is_cut_short:
        del series  # to free its memory first
        stream = _Stream(path, reopen(), layout)
        series = _parse(stream, layout, plan, widest)
    if series is None or len(series[0]) != stream.count or any(s.count() for s in series[layout.width :]):
        # Either the file is at fault, or its cells hold line breaks, or its rows end in many empty cells.
        widest = _check_rows(path, reread(), layout)
        if series is None:
            series = _parse(_Stream(path, reopen(), layout), layout, plan, widest)
    if series is None:
        raise fault(path, None, "the rows cannot be split into cells: save the file again, as CSV")
    columns = [_column(*parts) for parts in zip(series[: layout.width], plan.marks, strict=True)]
    return Table(
        os.fspath(path),
        columns,
        names,
        header_line,
        delimiter=layout.delimiter,
        decimal=decimal,
        reread=reread,
    )


class _Sieve:
    """Keeps the lines below the header, without comments, empty rows, and empty cells at the end."""

    def __init__(self, path: StrPath, layout: Layout) -> None:
        self._path, self._layout = path, layout
        self._in_quotes = False
        delimiter = re.escape(layout.delimiter)
        self._opening = re.compile(f'(^|{delimiter}) *"')
        # The search is quick because the pattern begins with one fixed character.
        self._untidy_break = re.compile(rf"\n(?:[#%/`\s]|(?<=[{delimiter} \t]\n))")

    def text(self, block: Block) -> tuple[str, int]:
        """The lines that are kept, with their line ends, and their count."""
        text = block.plain
        is_data = block.first_line >= self._layout.first_line
        if text and is_data and '"' not in text and not self._untidy_break.search("\n" + text):
            return text, block.line_count
        texts = [text for _, text in self.lines(block)]
        return "\n".join([*texts, ""]), len(texts)

    def lines(self, block: Block) -> Iterator[Line]:
        first_line, padding = self._layout.first_line, self._layout.delimiter + " \t\xa0"
        for line, text in block.lines():
            if line < first_line:
                continue
            is_marked = text[0] in _MAY_BEGIN_A_COMMENT and not self._in_quotes and is_comment(text)
            if is_marked and not _is_marked_row(self._path, text, self._layout):
                continue
            text = text.rstrip(padding)
            if '"' in text:
                if text.count('"') % 2:
                    self._in_quotes = not self._in_quotes and self._opening.search(text) is not None
                elif not text.strip(padding + '"'):
                    continue
            if text:
                yield line, text


def _data_lines(path: StrPath, blocks: Iterable[Block], layout: Layout) -> Iterator[Line]:
    sieve = _Sieve(path, layout)
    for block in blocks:
        yield from sieve.lines(block)


def _is_marked_row(path: StrPath, text: str, layout: Layout) -> bool:
    rows = split_rows(path, [(0, text)], layout.delimiter, strict=False)
    return layout.marks_begin_rows and text[1:2] != " " and any(len(row[1]) == layout.width for row in rows)


class _Plan:
    """From the first rows: the decimal mark for pandas, and the columns that it must leave as text."""

    def __init__(self, sample: list[list[str]], layout: Layout, decimal: str | None) -> None:
        columns = [
            {row[at] for row in sample if at < len(row) and not is_missing(row[at])}
            for at in range(layout.width)
        ]
        found = [[readings(cell) for cell in cells if is_number(cell)] for cells in columns]
        proofs = [{reading.proves for reading in column if reading.proves} for column in found]
        proven, usual = set[str]().union(*proofs), usual_mark(layout.delimiter)
        self.decimal = decimal or (next(iter(proven)) if len(proven) == 1 else usual)
        if self.decimal == layout.delimiter:
            self.decimal = "."
        self.marks = [frozenset(marks) for marks in proofs]
        self.as_text = []
        is_settled = self.decimal == decimal or (decimal is None and proven <= {usual})
        for position, (cells, numbers, marks) in enumerate(zip(columns, found, proofs, strict=True)):
            in_doubt = not is_settled and not marks and any(reading.is_ambiguous for reading in numbers)
            if in_doubt or len(numbers) < len(cells) or decimal not in (None, self.decimal):
                self.as_text.append(position)


class _Stream(io.TextIOBase):
    """The lines of data as a file for pandas, with a count of them.

    pandas is a quarter faster if it need not skip the spaces that begin cells. Unless ``skip_spaces``,
    the stream ends at the first block that has one.
    """

    def __init__(
        self, path: StrPath, blocks: Iterable[Block], layout: Layout, skip_spaces: bool = True
    ) -> None:
        self._delimiter = layout.delimiter
        self.skip_spaces = skip_spaces
        self.is_cut_short = False
        self._texts: Iterator[tuple[str, int]] = map(_Sieve(path, layout).text, blocks)
        self.count = 0

    def read(self, size: int | None = -1, /) -> str:
        for text, count in self._texts:
            if not self.skip_spaces and _has_leading_space(text, self._delimiter):
                self.is_cut_short, self._texts = True, iter(())
                break
            if count:
                self.count += count
                return text
        return ""


def _has_leading_space(text: str, delimiter: str) -> bool:
    return " " in text and (text[0] == " " or f"{delimiter} " in text or "\n " in text or "\r " in text)


def _parse(stream: _Stream, layout: Layout, plan: _Plan, widest: int) -> list[Any] | None:
    """A pandas Series for each column, and for at least one beyond the last. None if pandas gives up."""
    import pandas as pd  # takes half a second to import

    # Before 3.1, the default parser could be wrong in the last digit.
    is_exact = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
    positions = range(max(layout.width, widest) + 1)
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = pd.read_csv(
                stream,
                engine="c",
                sep=layout.delimiter,
                decimal=plan.decimal,
                header=None,
                names=positions,
                dtype=dict.fromkeys(plan.as_text, object),
                na_values={at: _GAPS if at < layout.width else [""] for at in positions},
                keep_default_na=False,
                skipinitialspace=stream.skip_spaces,
                skip_blank_lines=False,
                **({} if is_exact else {"float_precision": "round_trip"}),
            )
    except pd.errors.ParserError as error:
        if "out of memory" in str(error):
            raise MemoryError from None
        return None
    return [frame[name] for name in frame.columns]


def _check_rows(path: StrPath, rows: Iterable[Row], layout: Layout) -> int:
    """Raise at the first row that has too many cells or a stray quote. Returns the most cells in a row."""
    widest = 0
    for line, cells in rows:
        widest = max(widest, len(cells))
        if len(trimmed(cells)) > layout.width:
            raise _too_wide(path, line, len(trimmed(cells)), layout.width)
    return widest


def _too_wide(path: StrPath, line: int, count: int, width: int) -> FileError:
    cause = f"the row has {count} cells but the table has {width} columns"
    return fault(path, line, f"{cause}: look for a stray separator, or a column without a name")


def _column(series: Any, marks: frozenset[str]) -> Column:
    if series.dtype.kind in "iufb":
        numbers = series.to_numpy(np.float64)
        if np.isinf(numbers).any():
            numbers = np.where(np.isinf(numbers), np.nan, numbers)
        return Column(numbers, decimal_marks=marks)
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
    return Column(numbers, text_codes, texts, marks if len(texts) < len(values) else frozenset())
