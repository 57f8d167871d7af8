"""An Excel sheet as the lines of a CSV file, so that titles, header and cells mean the same in both."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import IO, Any

from .._text import FileError, Line, StrPath, fault, name_key, show, unescaped
from .numbers import readings
from .table import SAMPLE_LINES

# Strict Open XML differs from the usual kind in its namespaces, and in dates that openpyxl reads as they are.
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument)/(main|relationships)")
_USUAL = rb"http://schemas.openxmlformats.org/\1/2006/\2"
# A program that computes no formulas may store 0 for each, and ask Excel to compute them on loading.
_ASKS_TO_COMPUTE = re.compile(rb'fullCalcOnLoad="(1|true)"')

Rows = dict[int, list[Any]]  # by their numbers


def read_sheet(path: StrPath, name: str | None, decimal: str | None) -> tuple[list[Line], tuple[str, ...]]:
    """The rows that are not empty, each with its number; and notes on the sheet and its formulas."""
    try:
        # openpyxl warns of styles and extensions that it drops, and none of them holds data.
        with Path(path).open("rb") as file, warnings.catch_warnings(action="ignore"):
            contents = zipfile.ZipFile(file).read("xl/workbook.xml")
            stream = _without_strict(file) if _STRICT.search(contents) else file
            sheet, notes = _choose(path, _sheets(stream, formulas=False), name)
            doubt_zeros = _ASKS_TO_COMPUTE.search(contents) is not None
            rows, doubtful = _values(sheet, doubt_zeros)
            doubtful = doubtful and _has_formulas(stream)
            if doubtful:
                formulas = next(s for s in _sheets(stream, formulas=True) if s.title == sheet.title)
                notes += _clear_uncomputed(rows, doubt_zeros, formulas)
    except (FileError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its XML and zip parsers raise
        cause = f"the workbook is damaged ({error!r:.80})"
        raise fault(path, None, f"{cause}: save it again, or save the sheet as CSV") from None
    commas = _typed_with_commas(rows)
    lines = (
        (number, _as_line(_as_text(cell, decimal or ".,"[at in commas]) for at, cell in enumerate(row)))
        for number, row in rows.items()
    )
    return [(number, text) for number, text in lines if text.strip(',"')], notes


def _without_strict(file: IO[bytes]) -> IO[bytes]:
    copy = io.BytesIO()
    with zipfile.ZipFile(file) as source, zipfile.ZipFile(copy, "w") as target:
        for name in source.namelist():
            target.writestr(name, _STRICT.sub(_USUAL, source.read(name)))
    return copy


def _has_formulas(stream: IO[bytes]) -> bool:
    """A quick look, which saves most workbooks a second reading."""
    with zipfile.ZipFile(stream) as archive:
        names = (name for name in archive.namelist() if name.endswith(".xml"))
        return any(re.search(rb"</(\w+:)?f>", archive.read(name)) for name in names)


def _sheets(stream: IO[bytes], formulas: bool) -> list[Any]:
    import openpyxl  # slow to import

    book = openpyxl.load_workbook(stream, read_only=True, data_only=not formulas, keep_links=False)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs record a wrong size
    return list(book.worksheets)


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


def _values(sheet: Any, doubt_zeros: bool) -> tuple[Rows, bool]:
    """The stored values, and whether any cell looks as a formula does that was never computed."""
    from openpyxl.cell.read_only import EMPTY_CELL

    rows, doubtful = {}, False
    for number, cells in enumerate(sheet.iter_rows(), 1):
        # A formula whose result is the empty text has the type "str".
        row = ["" if cell.data_type == "str" else cell.value for cell in cells]
        if row:
            rows[number] = row
        if not doubtful:
            is_blank = (
                value is None and cell is not EMPTY_CELL for value, cell in zip(row, cells, strict=True)
            )
            doubtful = any(is_blank) or (doubt_zeros and 0 in row)
    return rows, doubtful


def _clear_uncomputed(rows: Rows, doubt_zeros: bool, sheet: Any) -> tuple[str, ...]:
    cells = [cell for row in sheet.iter_rows() for cell in row if cell.data_type == "f"]
    values = [rows[cell.row][cell.column - 1] for cell in cells]
    all_zero = doubt_zeros and all(value in (0, None) for value in values)
    lost = [cell for cell, value in zip(cells, values, strict=True) if value is None or all_zero]
    for cell in lost:
        rows[cell.row][cell.column - 1] = None
    if not lost:
        return ()
    cause = f"{len(lost):,} formula{'s have' if len(lost) > 1 else ' has'} no stored value"
    cure = "open the workbook in a spreadsheet program and save it"
    return (f"{cause}, first in {lost[0].coordinate}, and each is a gap: {cure}",)


def _typed_with_commas(rows: Rows) -> set[int]:
    """The columns whose texts have decimal commas. Real numbers have no mark, and must follow them."""
    texts = {(at, cell) for row in rows.values() for at, cell in enumerate(row) if isinstance(cell, str)}
    return {at for at, text in texts if "," in text and readings(text.strip()).proves == ","}


def _as_line(cells: Iterable[str]) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow(cells)
    return line.getvalue()


def _as_text(value: Any, mark: str) -> str:
    if isinstance(value, float):
        # One more digit shows that the point in 1.234 groups no thousands.
        text = repr(value)
        text += "0" * (text[-4:-3] == "." and readings(text).is_ambiguous)
        return text.replace(".", mark)
    return "" if value is None else " ".join(unescaped(str(value)).replace("\N{MINUS SIGN}", "-").split())
