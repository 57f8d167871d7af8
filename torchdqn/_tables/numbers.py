"""Numbers as people write them: decimal commas, thousands separators, currencies, percent, True and False.

``1,234`` has two readings. Its column settles which one holds, else the other columns, else the separator.
"""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._text import FileError, narrow, show
from .table import Array, Column, Table

TRUTH_VALUES = {"true": 1.0, "false": 0.0}

_CURRENCY = r"(?:[A-Z]{0,2}\$|[€£¥₹₩₽₺]|USD|EUR|GBP|CHF)"
_DECORATED = re.compile(
    rf"(?P<before>\(?[-+\u2013]?(?:{_CURRENCY}\s?\(?[-+]?)?)"
    r"(?P<digits>[\d.,](?:[\d.,'\u2019\s]*[\d.,])?)(?P<exponent>[eE][-+]?\d+)?"
    rf"(?P<after>-?\)?(?:\s?(?:%|{_CURRENCY}))?\)?)"
)
_SPACED = r"[1-9]\d{0,2}(?:['\u2019\s]\d{3})+"
_WRITTEN_WITH = {
    ".": re.compile(rf"(\d+|(?P<groups>[1-9]\d{{0,2}}(,\d{{2,3}})*,\d{{3}}|{_SPACED}))(\.\d*)?|\.\d+"),
    ",": re.compile(rf"(\d+|(?P<groups>[1-9]\d{{0,2}}(\.\d{{3}})+|{_SPACED}))(,\d*)?|,\d+"),
}
_DECIMAL_OPTION = "--decimal"


class Readings(NamedTuple):
    """A text's value with a decimal point, and with a decimal comma. NaN where it has none."""

    point: float
    comma: float

    @property
    def is_number(self) -> bool:
        return not (math.isnan(self.point) and math.isnan(self.comma))

    @property
    def is_ambiguous(self) -> bool:
        return abs(self.point - self.comma) > 0

    @property
    def proves(self) -> str | None:
        """The decimal mark, if only one fits."""
        if math.isnan(self.point) == math.isnan(self.comma):
            return None
        return "," if math.isnan(self.point) else "."


_NO_NUMBER = Readings(math.nan, math.nan)


def readings(text: str) -> Readings:
    match = _DECORATED.fullmatch(narrow(text))
    if match is None:
        truth = TRUTH_VALUES.get(text.lower())
        return _NO_NUMBER if truth is None else Readings(truth, truth)
    around = match["before"] + match["after"]
    signs = sum(map(around.count, "-\u2013("))
    if signs > 1 or around.count("(") != around.count(")"):
        return _NO_NUMBER
    divisor = (-1 if signs else 1) * (100 if "%" in around else 1)
    return Readings(*(_value(match["digits"], match["exponent"] or "", mark) / divisor for mark in ".,"))


def _value(digits: str, exponent: str, mark: str) -> float:
    match = _WRITTEN_WITH[mark].fullmatch(digits)
    if match is None or (match["groups"] and exponent):
        return math.nan
    if match["groups"]:
        digits = re.sub(rf"[^\d{mark}]", "", digits)
    value = float(digits.replace(",", ".") + exponent)
    return value if math.isfinite(value) else math.nan


def usual_mark(delimiter: str) -> str:
    """Spreadsheets separate by semicolons just where the comma is the decimal mark."""
    return "," if delimiter == ";" else "."


@dataclass(frozen=True, eq=False)
class Numbers:
    """A column as numbers."""

    values: Array  # NaN for a gap, and for a text that is no number
    doubt: FileError | None = None  # raise it before using the values

    def certain(self) -> Array:
        if self.doubt is not None:
            raise self.doubt
        return self.values


def read_numbers(table: Table, positions: Iterable[int]) -> dict[int, Numbers]:
    """The columns at ``positions``, which settle each other's decimal marks."""
    spellings = {position: _Spellings(table.columns[position]) for position in positions}
    marks = {mark for column in spellings.values() if column.mostly_numbers for mark in column.marks}
    return {position: column.resolve(table, position, marks) for position, column in spellings.items()}


class _Spellings:
    """The readings of one column's texts."""

    def __init__(self, column: Column) -> None:
        self._column = column
        self._readings = list(map(readings, column.texts))
        self._proof: dict[str, int] = {}  # for each decimal mark, the first text that proves it
        for index, reading in enumerate(self._readings):
            if reading.proves:
                self._proof.setdefault(reading.proves, index)
        self._ambiguous = [index for index, reading in enumerate(self._readings) if reading.is_ambiguous]
        self.marks = {*column.decimal_marks, *self._proof}
        numbers = sum(reading.is_number for reading in self._readings)
        self.mostly_numbers = bool(column.decimal_marks) or 2 * numbers >= len(self._readings)

    def resolve(self, table: Table, position: int, marks_in_file: set[str]) -> Numbers:
        if not self._readings:
            return Numbers(self._column.numbers)
        mark, doubt = (table.decimal, None) if table.decimal else self._choose(table, marks_in_file)
        point, comma = np.array(self._readings).T
        chosen, other = (point, comma) if mark == "." else (comma, point)
        if table.decimal and (wrong := self._proof.get("," if mark == "." else ".")) is not None:
            doubt = (
                wrong,
                f"{self._shown(wrong)} does not fit {_DECIMAL_OPTION} {mark!r}: correct it",
            )
        per_text = np.asarray(np.where(np.isnan(chosen), other, chosen), dtype=np.float64)
        values = self._column.spread(per_text, self._column.numbers)
        if doubt is None or not self.mostly_numbers:
            return Numbers(values)
        row = int(np.argmax(self._column.codes == doubt[0]))
        return Numbers(values, table.fault(row, f"in {table.describe(position)}, {doubt[1]}"))

    def _choose(self, table: Table, marks_in_file: set[str]) -> tuple[str, tuple[int, str] | None]:
        """The decimal mark; and if it is in doubt, the text at fault and the message."""
        usual, texts = usual_mark(table.delimiter), self._column.texts
        clash = list(self._proof.values()) if len(self.marks) == 2 else []
        if self._ambiguous and len(self._proof) == 1 and table.delimiter != ",":
            # Beside 1,5 the point in 1.234 may be a slip, unless a number such as 1.234,5 shows the habit.
            ((mark, proof),) = self._proof.items()
            grouped = (index for index in self._ambiguous if mark not in texts[index])
            if not any("." in text and "," in text for text in texts):
                clash = clash or [pair for index in grouped for pair in (proof, index)][:2]
        if clash:
            cells = " and ".join(map(self._shown, clash)) + " and the numbers above it" * (len(clash) == 1)
            return usual, (max(clash), f"{cells} mix commas and points: use one decimal mark throughout")
        marks = self.marks or marks_in_file
        if len(marks) == 1:
            return next(iter(marks)), None
        for index in self._ambiguous:
            # Where commas separate the cells, one inside a number groups thousands.
            if marks or (usual not in texts[index] and table.delimiter != ","):
                cause = f"the mark in {self._shown(index)} may stand for decimals or thousands"
                return usual, (
                    index,
                    f"{cause}: give the decimal mark with {_DECIMAL_OPTION}",
                )
        return usual, None

    def _shown(self, index: int) -> str:
        return show(self._column.texts[index])
