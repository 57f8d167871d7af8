"""CSV and TSV files: one column of labels, and numbers in all the others."""

import math
import os
import re
from array import array
from collections.abc import Iterable

import numpy as np
import scipy.sparse

from .._text import FileError, Line, StrPath, fault, is_missing, is_number, show
from ._csv_layout import Layout, find_layout, split_rows
from ._dataset import Matrix
from ._table import LABEL_OPTION, SUMMARY_VERSION, LabelCollector, Summary, Table

_BATCH_CELLS = 2**18
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def read_csv(path: StrPath, sample: list[Line], lines: Iterable[Line], column: int | str | None) -> Table:
    """Read ``lines``, of which ``sample`` is the beginning, with the labels in ``column``."""
    layout = find_layout(path, sample, column)
    positions = [p for p in range(layout.first_feature, layout.width) if p != layout.label]
    if not positions:
        raise fault(path, layout.first_line, "there are labels but no features: add a column of numbers")
    cure = f"correct it, or if {layout.describe(layout.label)} is not the label, set {LABEL_OPTION}"
    labels = LabelCollector(path, cure)
    numbers = _Numbers(path, layout, positions)
    data = ((line, text) for line, text in lines if line >= layout.first_line)
    for line, cells in split_rows(path, data, layout.delimiter):
        if len(cells) != layout.width:
            raise _wrong_width(path, line, len(cells), layout)
        label = cells.pop(layout.label)
        numbers.add(line, cells[layout.first_feature :])
        labels.add(line, label)
    if not labels.names:
        raise fault(path, None, "there are no rows of data: check that this is the right file")
    features = numbers.finish()
    summary = Summary(
        version=SUMMARY_VERSION,
        path=os.fspath(path),
        format="CSV",
        rows=features.shape[0],
        width=len(positions),
        uses_index_zero=False,
        columns=[layout.names[position] for position in positions] if layout.names else None,
        label_name=layout.names[layout.label] if layout.names else None,
        label_position=layout.label - layout.first_feature,
        labels=labels.names,
    )
    return Table(summary, features, labels.codes())


def _wrong_width(path: StrPath, line: int, count: int, layout: Layout) -> FileError:
    if count < layout.width:
        cause = f"{layout.describe(count)} is empty or missing"
        return fault(path, line, f"{cause}: give the row all {layout.width} cells, or delete it")
    cause = f"the row has {count} cells but the table has {layout.width} columns"
    return fault(path, line, f"{cause}: look for a stray separator, or a column without a name")


class _Numbers:
    """Collects the features row by row, and checks that a comma or a point has one meaning throughout."""

    def __init__(self, path: StrPath, layout: Layout, positions: list[int]) -> None:
        self._path = path
        self._layout = layout
        self._positions = positions
        self._values = array("d")
        self._blocks: list[Matrix] = []
        self._first_with: dict[str, Line] = {}
        # Spreadsheets separate by semicolons just where the comma is the decimal mark. The other mark may
        # group thousands, until a number such as 0.25 shows that it does not.
        self._doubtful = "." if layout.delimiter == ";" else ","
        self._in_doubt = True

    def add(self, line: int, cells: list[str]) -> None:
        text = "".join(cells)
        try:
            row = [float(cell.replace(",", ".")) for cell in cells] if "," in text else [*map(float, cells)]
        except ValueError:
            row = [math.nan]
        if "_" in text or not math.isfinite(sum(row)):
            raise self._locate_fault(line, cells)
        for mark in ".,":
            if mark not in self._first_with and mark in text:
                self._note_mark(mark, line, cells)
        if self._in_doubt and self._doubtful in text:
            self._in_doubt = all(_GROUPED.fullmatch(cell.strip()) for cell in cells if self._doubtful in cell)
        self._values.extend(row)
        if len(self._values) >= _BATCH_CELLS:
            self._flush()

    def finish(self) -> Matrix:
        if self._in_doubt and self._doubtful in self._first_with:
            line, cell = self._first_with[self._doubtful]
            cause = f"the {self._doubtful!r} in {show(cell)} may mark decimals or thousands"
            usual = "commas" if self._doubtful == "." else "points"
            raise fault(self._path, line, f"{cause}: use decimal {usual}, and no thousands separators")
        self._flush()
        return scipy.sparse.vstack(self._blocks, format="csr")

    def _flush(self) -> None:
        self._blocks.append(scipy.sparse.csr_array(np.array(self._values).reshape(-1, len(self._positions))))
        del self._values[:]

    def _note_mark(self, mark: str, line: int, cells: list[str]) -> None:
        self._first_with[mark] = line, next(cell for cell in cells if mark in cell)
        if len(self._first_with) == 2:
            (earlier, first), (_, second) = self._first_with.values()
            cause = f"{show(second)} and {show(first)} (line {earlier}) mix commas and points"
            raise fault(self._path, line, f"{cause}: use one decimal mark, and no thousands separators")

    def _locate_fault(self, line: int, cells: list[str]) -> FileError:
        for position, cell in zip(self._positions, map(str.strip, cells), strict=True):
            if is_number(cell) and math.isfinite(float(cell.replace(",", "."))):
                continue
            cause = f"holds {show(cell)}, which is not a finite number" if cell else "is empty"
            if is_missing(cell):
                cure = "fill it in, or delete the row"
            elif any(map(str.isdigit, cell)):
                cure = "write it like -1234.5, or delete the column"
            else:
                cure = f"correct it, delete the row or column, or make it the label with {LABEL_OPTION}"
            return fault(self._path, line, f"{self._layout.describe(position)} {cause}: {cure}")
        return fault(self._path, line, "the numbers are too large to add up: scale them down")
