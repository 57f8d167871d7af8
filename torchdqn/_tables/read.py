"""From a path to a table, whatever the format."""

import os
import re
from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from .._text import Block, Line, StrPath, TextFile, fault, is_comment, is_workbook, lines_of, look_ahead
from .delimited import read_delimited
from .layout import find_layout
from .libsvm import has_pair, read_libsvm
from .table import SAMPLE_LINES, ReadOptions, Table
from .workbook import read_sheet

_SAMPLE_CHARACTERS = 2**17
_SHEET_ROWS_IN_A_BLOCK = 512
_OTHER_FORMAT = re.compile(r'\s*(\[?\s*\{\s*("|$)|\[\s*$|<\?xml|<!doctype|<html|<table)', re.IGNORECASE)


def read_file(path: StrPath, options: ReadOptions) -> Table:
    if is_workbook(path):
        rows, notes = read_sheet(path, options.sheet)
        parts = [rows[at : at + _SHEET_ROWS_IN_A_BLOCK] for at in range(0, len(rows), _SHEET_ROWS_IN_A_BLOCK)]
        sheet = [Block(part[0][0], len(part), None, part.copy) for part in parts]
        layout = find_layout(path, _sample(sheet), options, ",")
        return replace(read_delimited(path, sheet, lambda: sheet, layout, options.decimal), notes=notes)
    file = TextFile(path, options.encoding)
    with closing(file.blocks()) as unread:
        sample, blocks = look_ahead(unread, _sample)
        if sample and _OTHER_FORMAT.match(sample[0][1]):
            raise fault(path, sample[0][0], "this is JSON, XML or a web page: save the table as CSV or xlsx")
        if options.may_be_libsvm and _is_libsvm(path, sample):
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


def _is_libsvm(path: StrPath, sample: list[Line]) -> bool:
    if {".csv", ".tsv"}.intersection(Path(os.fspath(path).lower()).suffixes):
        return False
    # A line with a label alone is valid LIBSVM, and titles come first, so ask the last with more than that.
    texts = (text.partition("#")[0].strip() for _, text in sample if not is_comment(text))
    telling = [text for text in texts if re.search(r"[\s,;|]", text)]
    return not telling or any(has_pair(text) and not _has_time_of_day(text) for text in telling[-3:])


def _has_time_of_day(text: str) -> bool:
    """A row of a table may begin with ``2024-01-05 12:30,``."""
    return re.match(r"\s*(\d+[-/.]\d+[-/.]\d+\s|\d\d?:\d\d(:\d\d)?[,;|])", text) is not None
