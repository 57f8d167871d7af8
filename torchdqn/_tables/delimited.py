"""CSV and TSV. This module picks the lines that are rows, and pandas parses them."""

import io
import math
import os
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import Any

from .._text import Block, FileError, Line, StrPath, fault, is_comment, is_missing, is_number, look_ahead
from .frames import column_of
from .layout import Layout, split_rows, trimmed
from .numbers import readings, usual_mark
from .table import SAMPLE_LINES, Row, Table

# These keep a column on pandas' fast path. Rarer spellings of a gap are recognised afterwards.
_GAPS = ["", "?", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>"]
_PART_CHARACTERS = 2**22
_MOST_THREADS = 4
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
    series, count = _parse(_parts(path, blocks, layout, _PART_CHARACTERS), layout, plan, widest)
    if series is None or len(series[0]) != count or any(s.count() for s in series[layout.width :]):
        # Either the file is at fault, or its cells hold line breaks, or its rows end in many empty cells.
        widest = _check_rows(path, reread(), layout)
        if series is None:
            # In one part, because a cut may have fallen inside a cell.
            series, _ = _parse(_parts(path, reopen(), layout, math.inf), layout, plan, widest)
    if series is None:
        raise fault(path, None, "the rows cannot be split into cells: save the file again, as CSV")
    columns = [column_of(*parts) for parts in zip(series[: layout.width], plan.marks, strict=True)]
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
        self.in_quotes = False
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
            is_marked = text[0] in _MAY_BEGIN_A_COMMENT and not self.in_quotes and is_comment(text)
            if is_marked and not _is_marked_row(self._path, text, self._layout):
                continue
            text = text.rstrip(padding)
            if '"' in text:
                if text.count('"') % 2:
                    self.in_quotes = not self.in_quotes and self._opening.search(text) is not None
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


def _parts(
    path: StrPath, blocks: Iterable[Block], layout: Layout, size: float
) -> Iterator[tuple[bytes, int]]:
    """The lines of data in runs of about ``size`` characters, each with its count of lines."""
    sieve, part, count = _Sieve(path, layout), io.BytesIO(), 0
    for block in blocks:
        text, lines = sieve.text(block)
        part.write(text.encode())
        count += lines
        if part.tell() >= size and not sieve.in_quotes:
            yield part.getvalue(), count
            part, count = io.BytesIO(), 0
    if count:
        yield part.getvalue(), count


def _parse(
    parts: Iterable[tuple[bytes, int]], layout: Layout, plan: _Plan, widest: int
) -> tuple[list[Any] | None, int]:
    """A pandas Series for each column and at least one beyond, or None if pandas gives up; and the lines.

    pandas parses without Python's lock, so the parts go to several threads.
    """
    import pandas as pd  # takes half a second to import

    threads = min(os.cpu_count() or 1, _MOST_THREADS)
    positions = range(max(layout.width, widest) + 1)
    pending: deque[Future[list[Any]]] = deque()
    parsed, total = [], 0
    try:
        with ThreadPoolExecutor(threads) as pool:
            for text, count in parts:
                total += count
                pending.append(pool.submit(_parse_part, text, layout, plan, positions))
                if len(pending) > threads:
                    parsed.append(pending.popleft().result())
            parsed.extend(future.result() for future in pending)
    except pd.errors.ParserError as error:
        if "out of memory" in str(error):
            raise MemoryError from None
        return None, total
    if len(parsed) == 1:
        return parsed[0], total
    # A column at a time, so that the memory of its parts serves the next.
    joined = [pd.concat([part.pop() for part in parsed], ignore_index=True) for _ in positions]
    return joined[::-1], total


def _parse_part(text: bytes, layout: Layout, plan: _Plan, positions: range) -> list[Any]:
    import pandas as pd

    # Before 3.1, the default parser could be wrong in the last digit.
    is_exact = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
    frame = pd.read_csv(
        io.BytesIO(text),
        engine="c",
        sep=layout.delimiter,
        decimal=plan.decimal,
        header=None,
        names=positions,
        dtype=dict.fromkeys(plan.as_text, object),
        na_values={at: _GAPS if at < layout.width else [""] for at in positions},
        keep_default_na=False,
        skipinitialspace=b" " in text,  # pandas is a quarter faster without
        skip_blank_lines=False,
        low_memory=False,
        **({} if is_exact else {"float_precision": "round_trip"}),
    )
    if not frame.index.equals(pd.RangeIndex(len(frame))):
        raise pd.errors.ParserError("pandas took the surplus cells of the part's first row for row names")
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
