"""An Excel sheet as the lines of a CSV file, so that titles, header and cells mean the same in both."""

import csv
import io
import warnings
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import Any

from .._text import FileError, Line, StrPath, fault, name_key, show
from .numbers import readings
from .table import SAMPLE_LINES


def read_sheet(path: StrPath, name: str | None) -> tuple[list[Line], tuple[str, ...]]:
    """The rows that are not empty, each with its number; and a note if the sheet was a choice."""
    import openpyxl  # slow to import

    try:
        # It warns of styles and extensions that it drops, and none of them holds data.
        with Path(path).open("rb") as stream, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs record a wrong size
            sheet, notes = _choose(path, book.worksheets, name)
            rows = enumerate(sheet.iter_rows(values_only=True), 1)
            return [(number, text) for number, row in rows if (text := _as_line(row)).strip(',"')], notes
    except (FileError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its XML and zip parsers raise
        cause = f"the workbook is damaged ({error!r:.80})"
        raise fault(path, None, f"{cause}: save it again, or save the sheet as CSV") from None


def _choose(path: StrPath, sheets: list[Any], name: str | None) -> tuple[Any, tuple[str, ...]]:
    if name is not None:
        for sheet in sheets:
            if name_key(sheet.title) == name_key(name):
                return sheet, ()
        titles = ", ".join(show(sheet.title) for sheet in sheets)
        raise fault(path, None, f"there is no sheet {show(name)}: set --sheet to one of {titles}")
    sizes = {sheet: _size(sheet) for sheet in sheets if sheet.sheet_state == "visible"}
    # A cover page or a legend is much smaller than the data.
    chosen = next(sheet for sheet, size in sizes.items() if 2 * size >= max(sizes.values()))
    others = ", ".join(show(sheet.title) for sheet, size in sizes.items() if size and sheet is not chosen)
    return chosen, (f"read the sheet {show(chosen.title)} and not {others}; see --sheet",) if others else ()


def _size(sheet: Any) -> int:
    rows = islice(sheet.iter_rows(values_only=True), SAMPLE_LINES)
    return sum(cell is not None for row in rows for cell in row)


def _as_line(row: Iterable[Any]) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow(map(_as_text, row))
    return line.getvalue()


def _as_text(value: Any) -> str:
    if isinstance(value, float):
        # One more digit shows that the point in 1.234 groups no thousands.
        text = repr(value)
        return text + "0" if text[-4:-3] == "." and readings(text).is_ambiguous else text
    return "" if value is None else " ".join(str(value).replace("\N{MINUS SIGN}", "-").split())
