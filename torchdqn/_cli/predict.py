"""``torchdqn predict``: a saved model's answer for each row of a file, as CSV on standard output."""

import contextlib
import csv
import io
import os
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator

import numpy as np

from .._classifier.cells import Cells, count
from .._classifier.features import predicted
from .._classifier.model import Model, load_model, probabilities
from .._classifier.opening import read_labels, read_rows
from .._tables.label_column import find_position
from .._text import fault, is_number
from . import exit_codes
from .inputs import read_options

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def run(arguments: Namespace) -> int:
    model = load_model(arguments.model)
    classes = model.encoding.classes
    cells = read_rows(arguments.data, model.encoding, read_options(arguments), arguments.data_dir)
    kept = _kept_columns(cells, arguments.keep)
    with cells.table.noting():
        features, notes = model.encoding.encode(cells)
    with np.errstate(all="ignore"):
        scores = model.scores(features)
    if not (is_finite := np.isfinite(scores).all(axis=0)).all():
        raise cells.table.fault(
            int(np.argmin(is_finite)), "the numbers are too large for the model: correct them"
        )
    answers = predicted(scores)

    shown = list(map(as_text, classes))
    header = [
        *(as_text(cells.names[at]) for at in kept),
        "prediction",
        *(f"probability_{c}" for c in classes),
    ]
    results = zip(_written(cells, kept), answers.tolist(), probabilities(scores).T, strict=True)
    _write(header, ([*copied, shown[answer], *shares.tolist()] for copied, answer, shares in results))
    for note in (*cells.table.notes, *notes, *_accuracy(model, cells, answers)):
        print(f"torchdqn: {arguments.data}: {note}", file=sys.stderr)
    return exit_codes.SUCCESS


def as_text(cell: str) -> str:
    """With an apostrophe first, if a spreadsheet would take it for a formula."""
    return f"'{cell}" if cell.lstrip(" ").startswith(_FORMULA_STARTS) and not is_number(cell) else cell


def _kept_columns(cells: Cells, choices: list[str]) -> list[int]:
    table = cells.table
    if choices and table.sparse is not None:
        raise fault(table.path, None, "a LIBSVM file has no columns to copy: leave out --keep")
    names = cells.names if table.names else None
    wanted = (name for text in choices for name in ([text] if text in cells.names else text.split(",")))
    return [find_position(table.path, None, names, len(cells.names), name, "--keep") for name in wanted]


def _written(cells: Cells, kept: list[int]) -> Iterator[list[str]]:
    """The kept cells as they stand in the file, so that 007 stays 007."""
    if not kept:
        return iter([[]] * len(cells.table))
    return ([as_text(row[at]) if at < len(row) else "" for at in kept] for _, row in cells.table.reread())


def _write(header: list[str], rows: Iterable[list[object]]) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    # Where cells are separated by semicolons or tabs, a spreadsheet would find a formula after one of those.
    plain = csv.writer(sys.stdout, lineterminator="\n")
    quoted = csv.writer(sys.stdout, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    try:
        for row in (header,), rows:
            for cells in row:
                is_split = any(isinstance(cell, str) and (";" in cell or "\t" in cell) for cell in cells)
                (quoted if is_split else plain).writerow(cells)
        sys.stdout.flush()
    except BrokenPipeError:  # as after "| head": the reader has all that it wants
        with contextlib.suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _accuracy(
    model: Model, cells: Cells, answers: "np.ndarray[tuple[int, ...], np.dtype[np.intp]]"
) -> list[str]:
    position = model.encoding.label_position(cells)
    if position is None:
        return []
    labels, labelled, notes = read_labels(cells, position, model.encoding)
    if (labels >= 0).any():
        rows = int(labelled.sum())
        notes.append(f"accuracy {(labels == answers).sum() / rows:.2%} on {count(rows, 'row')} with a label")
    return notes
