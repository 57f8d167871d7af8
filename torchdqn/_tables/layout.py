"""Finding a table's separator, header and first row from the file's first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from .._text import Line, StrPath, fault, is_comment, is_missing, is_number, name_key, narrow
from .numbers import readings
from .table import ReadOptions, Row

_DELIMITERS = "\t;|, "
_YEAR = re.compile(r"(19|20)\d\d")


@dataclass(frozen=True)
class Layout:
    """Where a file's data lies."""

    delimiter: str
    first_line: int
    width: int
    header: Row | None
    marks_begin_rows: bool  # the first column is text, so that #1001 or %change may begin a row


def split_rows(path: StrPath, lines: Iterable[Line], delimiter: str, strict: bool = True) -> Iterator[Row]:
    """The line on which each row starts, and its cells without the spaces around them."""
    taken: list[int] = []

    def texts() -> Iterator[str]:
        for line, text in lines:
            taken.append(line)
            yield (text.strip() if delimiter == " " else text.rstrip(" ")) + "\n"

    try:
        for cells in csv.reader(texts(), delimiter=delimiter, skipinitialspace=True, strict=strict):
            yield taken[0], [cell.strip() for cell in cells]
            taken.clear()
    except csv.Error as error:
        if strict:
            raise fault(path, taken[0], f"the row cannot be split ({error}): check its quotes") from None


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells at the end."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def find_layout(path: StrPath, sample: list[Line], options: ReadOptions, delimiter: str | None) -> Layout:
    lines = [(line, text) for line, text in sample if not is_comment(text)]
    splits = {
        mark: [row for row in split_rows(path, lines, mark, strict=False) if any(row[1])]
        for mark in delimiter or _DELIMITERS
    }
    delimiter = max(splits, key=lambda mark: _fitness(splits[mark], mark))
    padded = splits[delimiter]
    rows = [(line, trimmed(cells)) for line, cells in padded]
    if not rows:
        raise fault(path, None, "there are no rows of data: check that this is the right file")
    width = _usual_width(rows)

    header = _find_header(rows, width, options)
    if header is not None:
        first_line = _line_after(path, lines, delimiter, header[0])
    else:
        first_line = _skip_titles(rows) if width > 1 else rows[0][0]
        if options.header is not False:
            header = _commented_header(path, sample, delimiter, first_line, width)
    below = [cells for line, cells in padded if line >= first_line]
    if header is None:
        # Most rows may end in a gap.
        usual = Counter(map(len, below)).most_common(1)[0][0]
        width = max(width, *(len(trimmed(cells)) for cells in below if len(cells) == usual))
    firsts = {name_key(cells[0]) for cells in below if not is_missing(cells[0])}
    has_text_first = not below or (len(firsts) > 2 and not any(map(_is_plain, firsts)))
    marks_begin_rows = has_text_first and header is not None and header[1][0] not in ("", "Unnamed: 0")
    return Layout(delimiter, first_line, len(header[1]) if header else width, header, marks_begin_rows)


def _line_after(path: StrPath, lines: list[Line], delimiter: str, start: int) -> int:
    """The line after the row that begins at ``start``, whose cells may hold line breaks."""
    rest = [line for line in lines if line[0] >= start]
    unread = iter(rest)
    next(split_rows(path, unread, delimiter, strict=False))
    return rest[len(rest) - len(list(unread)) - 1][0] + 1


def _fitness(rows: list[Row], delimiter: str) -> tuple[bool, int, int]:
    """The right separator gives rows of one width, sets the most numbers free, and splits the header too."""
    split = [cells for _, cells in rows if len(cells) > 1]
    numbers = sum(sum(map(_spells_number, cells)) for cells in split)
    lower = [cells for _, cells in rows[len(rows) // 2 :]]  # below any titles
    if not lower:
        return False, 0, 0
    width, count = max(
        Counter(map(len, lower)).most_common(1) + Counter(len(trimmed(c)) for c in lower).most_common(1),
        key=lambda found: (found[0] > 1, found[1]),
    )
    is_even = width > 1 and count >= 0.7 * len(lower)
    if delimiter == " ":
        words = [cell for cell in lower[-1] if not _is_plain(cell)]
        if len(words) > 1 + (width > 3) and any(re.search("[\t;|,]", word) for word in words):
            return False, 0, 0  # the spaces lie within another separator's cells
    return is_even, numbers, sum(width in (len(cells), len(trimmed(cells))) for cells in split)


def _is_plain(cell: str) -> bool:
    return is_number(narrow(cell))


def _spells_number(cell: str) -> bool:
    return _is_plain(cell) or (not cell.endswith(",") and readings(cell).is_number)


def _usual_width(rows: list[Row]) -> int:
    split = [cells for _, cells in rows if len(cells) > 1]
    numeric = [cells for cells in split if any(map(_is_plain, cells))]
    if any(map(_is_plain, rows[-1][1])) or 2 * len(numeric) >= len(split):
        split = numeric or split
    widths = Counter(map(len, split))
    return max(widths, key=lambda count: (widths[count], count), default=1)


def _find_header(rows: list[Row], width: int, options: ReadOptions) -> Row | None:
    full = [(line, cells) for line, cells in rows if len(cells) >= width]
    if options.header is not None:
        return full[0] if options.header else None
    if width == 1:
        return None if _spells_number(rows[0][1][0]) or is_missing(rows[0][1][0]) else rows[0]
    names = {name_key(name) for name in options.header_names}
    if any(sum(map(_is_plain, cells)) >= width - 1 for _, cells in full[len(full) // 2 :]):
        header = _header_above_numbers(rows, width, names)
    else:
        header = _header_above_words(full, names)
    return header or _header_of_years(full) or _header_without_row_names(rows, width)


def _header_above_numbers(rows: list[Row], width: int, known: set[str]) -> Row | None:
    """The row with a known name, else the first full row of words, above all that may be data."""
    header = None
    for index, (line, cells) in enumerate(rows):
        numbers = sum(map(_is_plain, cells))
        names = known.intersection(map(name_key, cells))
        if numbers >= width - 1 and not all(map(_is_plain, rows[-1][1])):
            names -= {"y", "target"}  # these are also classes, as in y/n
        if len(cells) >= width and names:
            return line, cells
        if index == 0 and _is_counting(cells, width):
            return line, cells
        if numbers > 1 or _is_plain(cells[0]) or (numbers and len(cells) >= width):
            break
        if header is None and len(cells) >= width and sum(not is_missing(cell) for cell in cells) > 1:
            header = line, cells
    return header


def _header_above_words(rows: list[Row], known: set[str]) -> Row | None:
    """The same where columns of words leave fewer numbers to go by. A name does not recur in its column."""
    header = None
    if _is_counting(rows[0][1], len(rows[0][1])):
        return rows[0]
    for index, (line, cells) in enumerate(rows[:3]):
        below = [other for _, other in rows[index + 1 :] if other != cells]
        columns = [[row[at] for row in below if at < len(row)] for at in range(len(cells))]
        filled = [(cell, column) for cell, column in zip(cells, columns, strict=True) if not is_missing(cell)]
        words = [(cell, column) for cell, column in filled if not _spells_number(cell)]
        names = [cell for cell, column in words if cell not in column]
        above_numbers = [
            cell for cell, column in filled if 2 * sum(map(_spells_number, column)) > len(column)
        ]
        has_only_names = len(names) == len(filled) > 1
        if known.intersection(map(name_key, names)) and (header is None or has_only_names):
            return line, cells
        if not has_only_names and 2 * sum(cell in names for cell in above_numbers) <= len(above_numbers):
            break
        header = header or (line, cells)
    return header


def _is_counting(cells: list[str], width: int) -> bool:
    """Whether this is what pandas writes for columns without names."""
    counting = [str(number) for number in range(width)]
    return width > 3 and cells in (counting, ["", *counting[:-1]])


def _header_of_years(rows: list[Row]) -> Row | None:
    """Names such as ``country,2019,2020``, above numbers that are no years."""
    (line, cells), *below = rows
    years = [position for position, cell in enumerate(cells) if _is_plain(cell)]
    if not 2 <= len(years) < len(cells) or not all(_YEAR.fullmatch(cells[at]) for at in years):
        return None
    are_years = [bool(_YEAR.fullmatch(row[at])) for _, row in below for at in years if at < len(row)]
    return (line, cells) if 10 * sum(are_years) < len(are_years) else None


def _header_without_row_names(rows: list[Row], width: int) -> Row | None:
    """R's write.table gives the column of row names no cell in the header."""
    (line, cells), *below = rows
    if (
        len(cells) != width - 1
        or width < 3
        or not all(re.fullmatch(r"[^\W\d][\w.]*", cell) for cell in cells)
    ):
        return None
    counts_rows = [row[0] for _, row in below] == [str(number + 1) for number in range(len(below))]
    return (line, ["", *cells]) if counts_rows and len(below) > 3 else None


def _skip_titles(rows: list[Row]) -> int:
    """The first line of data in a file with no header. A title is one cell that is no value or class."""
    for index, (line, cells) in enumerate(rows):
        first = cells[0]
        if len(cells) > 1 or _is_plain(first) or is_missing(first):
            return line
        if any(first in below for _, below in rows[index + 1 :]) or _is_plain(first.split()[0]):
            return line
    return rows[0][0]


def _commented_header(path: StrPath, sample: list[Line], mark: str, before: int, width: int) -> Row | None:
    """A header that looks like a comment: numpy.savetxt's, or one whose first column is called #."""
    comments = [(line, text.lstrip("# ")) for line, text in sample if line < before and text[0] == "#"]
    for line, padded in split_rows(path, comments[-1:], mark, strict=False):
        cells = trimmed(padded)
        are_names = all(map(str.isidentifier, cells[1:])) or (cells[:1] == [""] and all(cells[1:]))
        if len(cells) == len(set(cells)) == width > 1 and are_names:
            return line, cells
    return None
