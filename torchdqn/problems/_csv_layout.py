"""Finding a CSV file's separator, header and label column from its first lines."""

import csv
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from .._text import Line, StrPath, fault, is_comment, is_missing, is_number, show
from ._table import LABEL_OPTION, name_key

Row = tuple[int, list[str]]

_DELIMITERS = "\t;|, "
_LABEL_NAMES = ("label", "labels", "class", "target", "outcome", "y")


@dataclass(frozen=True)
class Layout:
    """Where a file's data lies. Positions count from 0."""

    delimiter: str
    first_line: int
    width: int
    names: list[str] | None
    label: int
    first_feature: int  # 1 if the file begins with the row names that pandas and R write

    def describe(self, position: int) -> str:
        return f"column {position + 1}" + (f" ({show(self.names[position])})" if self.names else "")


def split_rows(path: StrPath, lines: Iterable[Line], delimiter: str, strict: bool = True) -> Iterator[Row]:
    """The line on which each row starts and its cells, without empty rows and empty cells at the end."""
    taken: list[int] = []

    def texts() -> Iterator[str]:
        for line, text in lines:
            if not is_comment(text):
                taken.append(line)
                yield (text.strip() if delimiter == " " else text.rstrip()) + "\n"

    try:
        for cells in csv.reader(texts(), delimiter=delimiter, skipinitialspace=True, strict=strict):
            while cells and not cells[-1].strip():
                cells.pop()
            if cells:
                yield taken[0], cells
            taken.clear()
    except csv.Error as error:
        if strict:
            raise fault(path, taken[0], f"the row cannot be split ({error}): check its quotes") from None


def find_layout(path: StrPath, sample: list[Line], label_column: int | str | None) -> Layout:
    splits = {mark: _stripped_rows(path, sample, mark) for mark in _DELIMITERS}
    delimiter = max(splits, key=lambda mark: _fitness(splits[mark]))
    rows = splits[delimiter]
    widths = Counter(len(cells) for _, cells in rows if len(cells) > 1 and any(map(is_number, cells)))
    if not widths:
        cause = "there are no rows of data with a label and numbers"
        raise fault(path, rows[-1][0] if rows else None, f"{cause}: give a table with numeric features")
    width = max(widths, key=lambda count: (widths[count], count))

    named = isinstance(label_column, str) and not is_number(label_column)
    header = _find_header(rows, width, (name_key(str(label_column)),) if named else _LABEL_NAMES)
    if header is None:
        first_line = _skip_titles(rows)
        header = _commented_header(path, sample, delimiter, first_line, width)
    else:
        first_line = next((line for line, _ in rows if line > header[0]), header[0] + 1)
    if header is None:
        return Layout(delimiter, first_line, width, None, _find_label(path, None, width, label_column), 0)

    line, names = header
    first_feature = int(names[0] in ("", "Unnamed: 0"))
    _check_names(path, line, names, first_feature)
    label = _find_label(path, header, len(names), label_column)
    return Layout(delimiter, first_line, len(names), names, label, min(first_feature, label))


def _stripped_rows(path: StrPath, lines: list[Line], delimiter: str) -> list[Row]:
    rows = split_rows(path, lines, delimiter, strict=False)
    return [(line, [cell.strip() for cell in cells]) for line, cells in rows]


def _fitness(rows: list[Row]) -> int:
    """The right separator sets the most numbers free."""
    return sum(sum(map(is_number, cells)) for _, cells in rows if len(cells) > 1)


def _find_header(rows: list[Row], width: int, label_names: tuple[str, ...]) -> Row | None:
    """The row that names the label, else the first full row of words, above all that may be data."""
    header = None
    for index, (line, cells) in enumerate(rows):
        numbers = sum(map(is_number, cells))
        names = {name_key(cell) for cell in cells}.intersection(label_names)
        if numbers >= width - 1 and not all(map(is_number, rows[-1][1])):
            names -= {"y", "target"}  # these are also classes, as in y/n
        if len(cells) >= width and names:
            return line, cells
        if index == 0 and width > 3 and cells in (_counting(width), ["", *_counting(width - 1)]):
            return line, cells  # what pandas writes for columns without names
        if numbers > 1 or is_number(cells[0]) or (numbers and len(cells) >= width):
            break
        if header is None and len(cells) >= width and sum(not is_missing(cell) for cell in cells) > 1:
            header = line, cells
    return header


def _counting(count: int) -> list[str]:
    return [str(number) for number in range(count)]


def _skip_titles(rows: list[Row]) -> int:
    """The first line of data in a file with no header. A title is one cell that is no value or class."""
    for index, (line, cells) in enumerate(rows):
        first = cells[0]
        if len(cells) > 1 or is_number(first) or is_missing(first):
            return line
        if any(first in below for _, below in rows[index + 1 :]) or is_number(first.split()[0]):
            return line
    return rows[0][0]


def _commented_header(path: StrPath, sample: list[Line], mark: str, before: int, width: int) -> Row | None:
    """A header that looks like a comment: numpy.savetxt's, or one whose first column is called #."""
    comments = [(line, text.lstrip("# ")) for line, text in sample if line < before and text[0] == "#"]
    for line, cells in _stripped_rows(path, comments[-1:], mark):
        if len(cells) == len(set(cells)) == width and all(map(str.isidentifier, cells[1:])):
            return line, cells
    return None


def _check_names(path: StrPath, line: int, names: list[str], first: int) -> None:
    seen = set()
    for position, name in enumerate(names[first:], first + 1):
        if not name or name_key(name) in seen:
            cause = f"column {position} " + (f"repeats the name {show(name)}" if name else "has no name")
            raise fault(path, line, f"{cause}: give each column a name of its own, in one header row")
        seen.add(name_key(name))


def _find_label(path: StrPath, header: Row | None, width: int, choice: int | str | None) -> int:
    line, names = header or (None, [])
    keys = [name_key(name) for name in names]
    if choice is None:
        found = [key for key in keys if key in _LABEL_NAMES]
        # Beside another candidate, y is a coordinate. Beside x it is one too, unless it comes last anyway.
        if len(found) > 1 or "x" in keys:
            found = [key for key in found if key != "y"]
        if len(found) > 1:
            cause = f"both {show(found[0])} and {show(found[1])} may be the label"
            raise fault(path, line, f"{cause}: choose with {LABEL_OPTION}")
        return keys.index(found[0]) if found else width - 1
    if isinstance(choice, str) and name_key(choice) in keys:
        return keys.index(name_key(choice))
    text = str(choice)
    if text.removeprefix("-").isdecimal() and 1 <= abs(int(text)) <= width:
        return int(text) - 1 if int(text) > 0 else width + int(text)
    cure = f"set {LABEL_OPTION} to a number from 1 to {width}"
    if names:
        cure += f", or to one of {', '.join(map(show, names[:8]))}" + (", ..." if width > 8 else "")
    raise fault(path, line, f"there is no column {show(text)}{'' if names else ', and no header'}: {cure}")
