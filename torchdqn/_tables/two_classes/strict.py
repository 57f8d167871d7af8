"""A table as the paper's problem needs it: numbers with no gaps, and labels of at most two classes."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypedDict

import numpy as np
import scipy.sparse

from ..._text import FileError, StrPath, fault, is_missing, is_number, name_key, show
from ..label_column import LABEL_OPTION, find_column, find_named_label, header_names, refuse_label_column
from ..named import BUILT_IN, open_table
from ..numbers import read_numbers
from ..table import Array, Codes, Matrix, ReadOptions, Table

SUMMARY_VERSION = 1

_BLOCK_CELLS = 2**18
_FIT = "torchdqn fit"


class Summary(TypedDict):
    """What ranks tell each other about their files. It survives JSON, and holds no row of data."""

    version: int
    path: str
    format: str  # "LIBSVM" or "CSV"
    rows: int
    width: int  # CSV: the number of feature columns. LIBSVM: the highest index + 1.
    uses_index_zero: bool  # LIBSVM only
    columns: list[str] | None  # the features' names, if there is a header
    label_name: str | None  # if there is a header
    label_position: int | None  # CSV only, from 0
    labels: list[str]  # one or two, in order of appearance


@dataclass(frozen=True, eq=False)
class TwoClassTable:
    """A file's rows, before its width and the signs of its labels are agreed with other files."""

    summary: Summary
    features: Matrix
    label_codes: Codes  # for each row, a position in summary["labels"]


def read_table(
    name_or_path: StrPath,
    *,
    data_dir: StrPath | None = None,
    label_column: int | str | None = None,
    options: ReadOptions | None = None,
) -> TwoClassTable:
    """Read what ``load_dataset`` reads, but leave width and classes open. ``schema.py`` shows the rest."""
    name = os.fspath(name_or_path)
    if name in BUILT_IN and not Path(name).is_file():
        refuse_label_column(name, label_column)
    options = replace(options or ReadOptions(), header_names=header_names(label_column))
    return _with_two_classes(open_table(name, data_dir, options), label_column)


def _with_two_classes(table: Table, label_column: int | str | None) -> TwoClassTable:
    if table.sparse is not None:
        refuse_label_column(table.path, label_column)
        features, label, first, positions = table.sparse, 0, 0, []
        codes, labels = _labels(table, label, "correct the label, or merge classes")
        width = features.shape[1] if features.nnz else 0
    else:
        # pandas and R begin with a column of row names.
        first = int(table.names is not None and table.names[0] in ("", "Unnamed: 0"))
        _check_names(table, first)
        label = _find_label(table, label_column)
        first = min(first, label)
        positions = [position for position in range(first, len(table.columns)) if position != label]
        if not positions:
            raise table.fault(0, "there are labels but no features: add a column of numbers")
        features, width = _features(table, positions), len(positions)
        cure = f"correct it, or if {table.describe(label)} is not the label, set {LABEL_OPTION}"
        codes, labels = _labels(table, label, cure)
    summary = Summary(
        version=SUMMARY_VERSION,
        path=table.path,
        format=table.format,
        rows=len(table),
        width=width,
        uses_index_zero=bool(table.sparse is not None and features.nnz and features.indices.min() == 0),
        columns=[table.names[position] for position in positions] if table.names else None,
        label_name=table.names[label] if table.names else None,
        label_position=label - first if table.sparse is None else None,
        labels=labels,
    )
    return TwoClassTable(summary, features, codes)


def _check_names(table: Table, first: int) -> None:
    seen = set()
    for number, name in enumerate((table.names or [])[first:], first + 1):
        if not name or name_key(name) in seen:
            cause = f"column {number} " + (f"repeats the name {show(name)}" if name else "has no name")
            cure = "give each column a name of its own, in one header row"
            raise fault(table.path, table.header_line, f"{cause}: {cure}")
        seen.add(name_key(name))


def _find_label(table: Table, choice: int | str | None) -> int:
    if choice is not None:
        return find_column(table, choice, LABEL_OPTION)
    named = find_named_label(table.path, table.header_line, table.names or [])
    return len(table.columns) - 1 if named is None else named


def _features(table: Table, positions: list[int]) -> Matrix:
    numbers = read_numbers(table, positions)
    gaps = [
        (_first_nan(column.values), at) for at, column in numbers.items() if np.isnan(column.values).any()
    ]
    if gaps:
        raise _no_number(table, *min(gaps))
    columns = [column.certain() for column in numbers.values()]
    step = max(_BLOCK_CELLS // len(columns), 16)
    blocks = (
        np.column_stack([c[start : start + step] for c in columns]) for start in range(0, len(table), step)
    )
    return scipy.sparse.vstack([scipy.sparse.csr_array(block) for block in blocks], format="csr")


def _first_nan(values: Array) -> int:
    return int(np.argmax(np.isnan(values)))


def _no_number(table: Table, row: int, position: int) -> FileError:
    line, cells = table.written(row)
    cell = cells[position] if position < len(cells) else None
    cause = f"holds {show(cell)}, which is not a finite number" if cell else "is empty"
    if cell is None:
        cause, cure = "is empty or missing", f"give the row all {len(table.columns)} cells, or use {_FIT}"
    elif is_missing(cell):
        cure = f"fill it in, delete the row, or use {_FIT}"
    elif any(map(str.isdigit, cell)):
        cure = "write it like -1234.5, or delete the column"
    else:
        cure = f"correct it, make it the label with {LABEL_OPTION}, or use {_FIT}, which takes words"
    return fault(table.path, line, f"{table.describe(position)} {cause}: {cure}")


def _labels(table: Table, position: int, cure: str) -> tuple[Codes, list[str]]:
    codes, names = table.columns[position].distinct()
    mixed = len(names) > 1 and is_number(names[0]) != is_number(names[1])
    wrong = (codes < 0) | (codes > (0 if mixed else 1))
    if not wrong.any():
        return codes, names
    row = int(np.argmax(wrong))
    line, cells = table.written(row)
    label = cells[position] if position < len(cells) else ""
    lines = (table.written(int(np.argmax(codes == code)))[0] for code in range(max(codes[row], 0)))
    known = " and ".join(f"{show(name)} (line {at})" for name, at in zip(names, lines, strict=False))
    if codes[row] < 0:
        cause = f"the label is {show(label)}" if label else f"{table.describe(position)} is empty"
        cure = "give the row's class, or delete the row"
    elif mixed:
        cause = f"the labels {known} and {show(label)} mix words and numbers"
        cure = "use one kind, and put # before a line that is no data"
    else:
        cause = f"the label {show(label)} is a third class after {known}, and only {_FIT} takes more than two"
    raise fault(table.path, line, f"{cause}: {cure}")
