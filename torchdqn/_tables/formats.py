"""Telling a file's format by its content."""

import os
import re
from pathlib import Path

from .._text import Line, StrPath, fault, first_bytes, is_comment, is_number, is_workbook, narrow

_PARQUET = re.compile(rb"PAR[1E][\x00-\x08\x0e-\x1f]")
_UNREADABLE = {
    rb"ARROW1\0": "an Arrow or Feather file",
    rb"SQLite format 3\0": "an SQLite database",
    rb"\x89HDF\r\n": "an HDF5 file",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x80[\x04\x05]\x95": "a Python pickle",
    rb"%PDF-\d": "a PDF document",
    rb"\$FL[23]@": "an SPSS file",
    rb"<stata_dta>": "a Stata file",
    rb"RDX\d\n|X\n\0\0\0": "an R data file",
}
_MARKUP = re.compile(r'\s*(\[?\s*\{\s*("|$)|\[\s*$|<\?xml|<!doctype|<html|<table)', re.IGNORECASE)
_ARFF = re.compile(r"\s*@(relation\b(?![,;|])|attribute\s+\S.*[\s{]\S)", re.IGNORECASE)
_PAIR = re.compile(r'(qid|-?\d+):[^:;|",]*(,\d+)?[,;]?')
_CLOCK = re.compile(r"[012]?\d:[0-5]\d")
_NO_LABEL = re.compile(r'[,;|"]|^\d+[-/.]\d+[-/.]\d+')


def binary_format(path: StrPath) -> str | None:
    """``"xlsx"`` or ``"Parquet"``. None for what may be text."""
    if is_workbook(path):
        return "xlsx"
    start = first_bytes(path)
    for pattern, name in _UNREADABLE.items():
        if re.match(pattern, start):
            raise fault(path, None, f"this is {name}: save the table as CSV, xlsx or Parquet")
    return "Parquet" if _PARQUET.match(start) else None


def text_format(path: StrPath, sample: list[Line]) -> str:
    """``"ARFF"``, ``"LIBSVM"`` or ``"CSV"``, from the first lines."""
    if sample and _MARKUP.match(sample[0][1]):
        raise fault(path, sample[0][0], "this is JSON, XML or a web page: save the table as CSV or xlsx")
    texts = [text for _, text in sample if not is_comment(text)]
    if sum(bool(_ARFF.match(text)) for text in texts) > 1:
        return "ARFF"
    # A line with a label alone is valid LIBSVM, and titles come first, so ask the last with more than that.
    rows = [narrow(text).partition("#")[0].split() for text in texts]
    telling = [row for row in rows if len(row) > 1 or re.search("[,;|:]", "".join(row))]
    pairs = [_pairs(row) for row in telling]
    if telling and not any(pairs[-3:]):
        return "CSV"
    found = [pair for row in pairs for pair in row]
    if not all(map(_CLOCK.fullmatch, found)):
        return "LIBSVM"
    # One column, or nothing but times of day such as 12:30, fits both. Only then does the name count.
    is_named = {".csv", ".tsv"}.intersection(Path(os.fspath(path).lower()).suffixes)
    return "CSV" if is_named or any(re.match(r"0\d", pair) for pair in found) else "LIBSVM"


def _pairs(row: list[str]) -> list[str]:
    """Those of a LIBSVM row, which may have faults that its reader will name. Any other row has none."""
    label, pairs = ("", row) if ":" in row[0] else (row[0], row[1:])
    if _NO_LABEL.search(label) or not all(map(_PAIR.fullmatch, pairs)):
        return []
    # "Mon 12:30,5" is two cells, but "1 3:0,5" has a decimal comma.
    return [] if len(pairs) == 1 and "," in pairs[0] and not is_number(label) else pairs
