"""A data file as read, before its width and the meaning of its labels are fixed."""

import unicodedata
from array import array
from dataclasses import dataclass
from typing import TypedDict

import numpy as np
from numpy.typing import NDArray

from .._text import StrPath, fault, is_missing, is_number, show
from ._dataset import Matrix

MAX_FEATURES = 30_000_000
SUMMARY_VERSION = 1
LABEL_OPTION = "label_column (--label-column)"
# Titles, separator and format are judged from this many lines at the top.
SAMPLE_LINES = 100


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
class Table:
    """A file's rows. A LIBSVM index is its column here, so column 0 is empty if the file counts from 1."""

    summary: Summary
    features: Matrix
    label_codes: NDArray[np.int8]  # for each row, a position in summary["labels"]


def name_key(name: str) -> str:
    """What two spellings of a name have in common."""
    return " ".join(unicodedata.normalize("NFC", name.casefold()).split())


def label_key(label: str) -> float | str:
    """What two spellings of a label have in common: 1, +1 and 1.0 are one class, as are Yes and yes."""
    return float(label.replace(",", ".")) if is_number(label) else name_key(label)


class LabelCollector:
    """Codes a file's labels row by row, and stops at the first that cannot be one of two classes."""

    def __init__(self, path: StrPath, cure: str) -> None:
        self.names: list[str] = []
        self._path = path
        self._cure = cure
        self._lines: list[int] = []
        self._code_of: dict[str, int] = {}
        self._codes = array("b")

    def add(self, line: int, label: str) -> None:
        if label not in self._code_of:
            self._code_of[label] = self._new_spelling(line, label.strip())
        self._codes.append(self._code_of[label])

    def codes(self) -> NDArray[np.int8]:
        return np.array(self._codes, dtype=np.int8)

    def _new_spelling(self, line: int, label: str) -> int:
        if is_missing(label):
            cause = f"the label is {show(label) if label else 'empty'}"
            raise fault(self._path, line, f"{cause}: give the row's class, or delete the row")
        keys = [label_key(name) for name in self.names]
        if label_key(label) in keys:
            return keys.index(label_key(label))
        known = " and ".join(f"{show(n)} (line {at})" for n, at in zip(self.names, self._lines, strict=True))
        if len(keys) == 2:
            cause = f"the label {show(label)} is a third class after {known}, and there must be two classes"
            raise fault(self._path, line, f"{cause}: {self._cure}")
        if keys and is_number(label) != is_number(self.names[0]):
            cause = f"the labels {known} and {show(label)} mix words and numbers"
            raise fault(self._path, line, f"{cause}: use one kind, and put # before a line that is no data")
        self.names.append(f"{label_key(label)}".removesuffix(".0") if is_number(label) else label)
        self._lines.append(line)
        return len(keys)
