"""From a path to a table, whatever the format."""

from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace

from .._text import Block, Line, StrPath, TextFile, is_comment, lines_of, look_ahead, noting
from .arff import read_arff
from .delimited import read_delimited
from .formats import binary_format, text_format
from .layout import find_layout
from .libsvm import read_libsvm
from .parquet import read_parquet
from .table import SAMPLE_LINES, ReadOptions, Table
from .workbook import read_sheet

_SAMPLE_CHARACTERS = 2**17
_SHEET_ROWS_IN_A_BLOCK = 512


def read_file(path: StrPath, options: ReadOptions) -> Table:
    kind = binary_format(path)
    if kind == "Parquet":
        return read_parquet(path, options.decimal)
    return _read_workbook(path, options) if kind == "xlsx" else _read_text(path, options)


def _read_workbook(path: StrPath, options: ReadOptions) -> Table:
    rows, notes = read_sheet(path, options.sheet, options.decimal)
    parts = [rows[at : at + _SHEET_ROWS_IN_A_BLOCK] for at in range(0, len(rows), _SHEET_ROWS_IN_A_BLOCK)]
    sheet = [Block(part[0][0], len(part), None, part.copy) for part in parts]
    with noting(path, notes):
        layout = find_layout(path, _sample(sheet), options, ",")
        table = read_delimited(path, sheet, lambda: sheet, layout, options.decimal)
    return replace(table, format="xlsx", notes=notes)


def _read_text(path: StrPath, options: ReadOptions) -> Table:
    file = TextFile(path, options.encoding)
    with closing(file.blocks()) as unread:
        sample, blocks = look_ahead(unread, _sample)
        kind = text_format(path, sample)
        if kind == "ARFF":
            table = read_arff(path, lines_of(blocks), options.decimal)
        elif kind == "LIBSVM" and options.may_be_libsvm:
            table = read_libsvm(path, lines_of(blocks), options.libsvm_needs_labels)
        else:
            layout = find_layout(path, sample, options, None)
            table = read_delimited(path, blocks, file.blocks, layout, options.decimal)
    if file.guessed_code_page:
        return replace(table, notes=("not UTF-8, so read as Windows-1252; see --encoding",))
    return table


def _sample(blocks: Iterable[Block]) -> list[Line]:
    """The first lines: fewer if they are long, and of a run of comments only the last."""
    sample: list[Line] = []
    size = 0
    for line, text in lines_of(blocks):
        if sample and is_comment(text) and is_comment(sample[-1][1]):
            size -= len(sample.pop()[1])
        sample.append((line, text))
        size += len(text)
        if len(sample) >= SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and len(sample) > 5):
            break
    return sample
