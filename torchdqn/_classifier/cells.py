"""A table with a name for each column and a number for each cell that spells one."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._tables.numbers import Numbers, read_numbers
from .._tables.table import Column, Mask, Table, spell
from .._text import is_missing, name_key

# Among numbers these mean that there is none. Among words, "none" and "unknown" are answers.
_NO_NUMBER = re.compile(
    r"[-\u2013\u2014.*_?/]+|none|nil|missing|unknown|n\.?[ad]\.?|n/[ad]|\\N", re.IGNORECASE
)
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|mean|average)\b", re.IGNORECASE)
_FOOTER_ROWS = 20


@dataclass(frozen=True, eq=False)
class Cells:
    table: Table
    names: list[str]
    numbers: list[Numbers]
    label: int | None = None  # only the strict preset knows it before the sites have met

    @classmethod
    def of(cls, table: Table) -> "Cells":
        """Without the rows that are no data, of which the table's notes then tell."""
        numbers = read_numbers(table, range(len(table.columns)))
        cells = cls(table, distinct_names(table), list(numbers.values()))
        skipped = _headings(cells) | _footer(cells)
        if table.sparse is not None or not skipped.any() or skipped.all():
            return cells
        first = table.written(int(np.argmax(skipped)))[0]
        note = (
            f"skipped {count(int(skipped.sum()), 'row')} of headings, totals or footnotes, from line {first}"
        )
        return replace(cells, table=replace(table, notes=(*table.notes, note))).take(~skipped)

    def take(self, rows: Mask) -> "Cells":
        if rows.all():
            return self
        numbers = [replace(column, values=column.values[rows]) for column in self.numbers]
        return replace(self, table=self.table.take(rows), numbers=numbers)

    @cached_property
    def positions(self) -> dict[str, int]:
        """By ``name_key``."""
        return {name_key(name): position for position, name in enumerate(self.names)}

    def index(self, name: str) -> int:
        return self.positions[name_key(name)]

    def column(self, name: str) -> Column:
        return self.table.columns[self.index(name)]

    def words(self, position: int) -> Mask:
        """Where a column holds text that is neither a number nor a way to say that there is none."""
        column = self.table.columns[position]
        if column.codes is None:
            return np.zeros(len(self.table), dtype=bool)
        is_word = [not (is_missing(text) or _NO_NUMBER.fullmatch(text)) for text in column.texts]
        is_text: Mask = np.array([*is_word, False])[column.codes]
        return np.asarray(is_text & np.isnan(self.numbers[position].values))

    def text(self, row: int, position: int) -> str:
        column = self.table.columns[position]
        return "" if column.codes is None or column.codes[row] < 0 else column.texts[column.codes[row]]

    def spelling(self, row: int, position: int) -> str:
        """Of a cell that may be a number too."""
        number = float(self.table.columns[position].numbers[row])
        return self.text(row, position) if np.isnan(number) else spell(number)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(items: list[str], most: int = 5) -> str:
    return ", ".join(items[:most]) + f" and {len(items) - most:,} more" * (len(items) > most)


def distinct_names(table: Table) -> list[str]:
    names: dict[str, str] = {}
    for number, written in enumerate(table.names or [""] * len(table.columns), 1):
        name = " ".join(written.split()) or f"column {number}"
        while name_key(name) in names:
            name = f"{name} (column {number})"
        names[name_key(name)] = name
    return list(names.values())


def _headings(cells: Cells) -> Mask:
    """A repeated header, and a row of units: words in most of the columns of numbers."""
    table = cells.table
    words, numeric = np.zeros(len(table), dtype=np.int32), 0
    repeats = np.full(len(table), table.names is not None)
    for position, column in enumerate(table.columns):
        if column.codes is None:
            numeric += not np.isnan(column.numbers[:1000]).all()
            repeats &= bool(table.names and not table.names[position])
            continue
        is_word = cells.words(position)
        if np.count_nonzero(~np.isnan(cells.numbers[position].values)) > np.count_nonzero(is_word):
            numeric += 1
            words += is_word
        if table.names and repeats.any():
            name = table.names[position]
            repeats &= np.array([*(text == name for text in column.texts), not name])[column.codes]
    # Below the first row, only a row with no number at all: others may merely have many gaps.
    headings: Mask = (words >= max(numeric, 2)) | repeats
    marks = "".join(cells.text(0, position) for position in range(len(table.columns)))
    has_units = words[0] >= 2 or (marks != "" and not marks.strip("-\u2013\u2014"))
    headings[0] |= has_units and all(np.isnan(column.values[0]) for column in cells.numbers)
    return headings


def _footer(cells: Cells) -> Mask:
    """The last rows, as far as they are totals or lone remarks."""
    rows, width = len(cells.table), len(cells.names)
    footer = np.zeros(rows, dtype=bool)
    for row in range(rows - 1, max(rows - _FOOTER_ROWS, 0), -1):
        first = cells.text(row, 0)
        if not first:
            break
        is_alone = not any(
            cells.text(row, at) or not np.isnan(cells.numbers[at].values[row]) for at in range(1, width)
        )
        codes = cells.table.columns[0].codes
        is_total = (
            _TOTAL.fullmatch(first.rstrip(":")) and codes is not None and (codes == codes[row]).sum() == 1
        )
        if not (is_total or (is_alone and width > 2 and " " in first)):
            break
        footer[row] = True
    return footer
