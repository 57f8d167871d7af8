"""A file as read, before anything decides which column is the label and which are features."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from .._text import FileError, fault, is_missing, is_number, name_key, noting, plain_spelling, show

Array: TypeAlias = NDArray[np.float64]
Codes: TypeAlias = NDArray[np.int32]
Mask: TypeAlias = NDArray[np.bool_]
Matrix: TypeAlias = "csr_array[np.float64, tuple[int, int]]"
Row = tuple[int, list[str]]  # the line on which it starts, and its cells

MAX_FEATURES = 30_000_000
# Titles, separator, header and format are judged from this many lines at the top.
SAMPLE_LINES = 100


@dataclass(frozen=True)
class ReadOptions:
    """What the caller knows about a file. None leaves it to the reader."""

    header_names: tuple[str, ...] = ()  # a row that holds one of these is the header
    header: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    may_be_libsvm: bool = True
    libsvm_needs_labels: bool = True


@dataclass(frozen=True, eq=False)
class Column:
    """Each cell is a plain number, a text or empty. A text may still spell a number: see ``numbers.py``."""

    numbers: Array  # NaN where the cell is no plain number
    codes: Codes | None = None  # positions in ``texts``; -1 where the cell is no text
    texts: list[str] = field(default_factory=list)
    decimal_marks: frozenset[str] = frozenset()  # those that the plain numbers prove
    is_nominal: bool = False  # the file declares that it holds categories, even if they look like numbers

    def take(self, rows: Mask) -> "Column":
        codes = None if self.codes is None else self.codes[rows]
        return replace(self, numbers=self.numbers[rows], codes=codes)

    def spread(self, per_text: Array, elsewhere: float | Array) -> Array:
        """For each row, its text's entry in ``per_text``."""
        if self.codes is None:
            return np.broadcast_to(elsewhere, self.numbers.shape)
        return np.where(self.codes < 0, elsewhere, np.append(per_text, 0)[self.codes])

    def distinct(self) -> tuple[Codes, list[str]]:
        """The distinct values in order of appearance, and each row's position among them; -1 for a gap."""
        import pandas as pd

        codes, numbers = pd.factorize(self.numbers)
        names = [spell(number) for number in numbers.tolist()]
        if self.codes is None:
            return codes.astype(np.int32), names
        codes, order = pd.factorize(np.where(self.codes < 0, codes, self.codes + len(names)))
        spellings = [*names, *self.texts, ""]
        found: dict[str, tuple[int, str]] = {}
        merged = [
            -1 if is_missing(text) else found.setdefault(value_key(text), (len(found), text))[0]
            for text in (spellings[index] for index in order.tolist())
        ]
        names = [key if is_number(text) else text for key, (_, text) in found.items()]
        return np.array(merged, dtype=np.int32)[codes], names


@dataclass(frozen=True, eq=False)
class Table:
    """A file's rows. A LIBSVM file has its labels as the only column, and its features in ``sparse``."""

    path: str
    columns: list[Column]
    names: list[str] | None = None  # from the header
    header_line: int | None = None
    sparse: "Matrix | None" = None  # an index is its column, so column 0 is empty if the file counts from 1
    format: str = "CSV"
    delimiter: str = ","
    decimal: str | None = None  # if the user gave it
    notes: tuple[str, ...] = ()  # what the reader had to guess
    dropped: int = 0  # columns at the left, which still count in messages
    # Reads the rows again as they are written. That is slow, but saves keeping every cell's text and line.
    reread: Callable[[], Iterator[Row]] = lambda: iter(())

    def __len__(self) -> int:
        return len(self.columns[0].numbers)

    def describe(self, position: int) -> str:
        return f"column {self.dropped + position + 1}" + (
            f" ({show(self.names[position])})" if self.names else ""
        )

    def written(self, row: int) -> Row:
        """A row's line and cells, as they stand in the file."""
        return next(islice(self.reread(), row, None), (row + 1, []))

    def fault(self, row: int, message: str) -> FileError:
        return fault(self.path, self.written(row)[0], message)

    def noting(self) -> AbstractContextManager[None]:
        """An error in the block also tells what the reader had to guess, which may be its cause."""
        return noting(self.path, self.notes)

    def without_first_column(self) -> "Table":
        reread = self.reread
        return replace(
            self,
            columns=self.columns[1:],
            names=self.names and self.names[1:],
            dropped=self.dropped + 1,
            reread=lambda: ((line, cells[1:]) for line, cells in reread()),
        )

    def take(self, rows: Mask) -> "Table":
        if rows.all():
            return self
        reread = self.reread
        return replace(
            self,
            columns=[column.take(rows) for column in self.columns],
            sparse=None if self.sparse is None else self.sparse[np.flatnonzero(rows)],
            reread=lambda: (row for row, kept in zip(reread(), rows, strict=False) if kept),
        )


def spell(number: float) -> str:
    return repr(number + 0.0).removesuffix(".0")


def value_key(text: str) -> str:
    """What two spellings of a class or category have in common: 1, +1 and 1.0 are one, as are Yes and yes."""
    return spell(float(text.replace(",", "."))) if is_number(text) else name_key(text)


def folded_key(text: str) -> str:
    """The same, but also across a closing period and Unicode's look-alikes, such as full-width letters."""
    return value_key(plain_spelling(text))


def value_order(text: str) -> tuple[bool, float, str]:
    """Numbers ascend, and words follow in the order of the alphabet."""
    return (False, float(value_key(text)), "") if is_number(text) else (True, 0, value_key(text))


def widened(matrix: Matrix, width: int) -> Matrix:
    """The matrix with empty columns added up to ``width``. It shares its values with the original."""
    return csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(matrix.shape[0], width))
