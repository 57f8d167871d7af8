"""Opening the files for training, and those for a model that has its encoding already."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from .._tables.label_column import LABEL_NAMES, header_names, refuse_label_column
from .._tables.named import BUILT_IN, open_table
from .._tables.table import Codes, Mask, ReadOptions, Table
from .._text import StrPath, fault, is_number, show
from . import strict
from .cells import Cells, count
from .choices import Choices
from .encoding import Encoding
from .features import Examples


def open_labelled(name: str, choices: Choices, options: ReadOptions, data_dir: StrPath | None) -> Table:
    table = open_table(name, data_dir, replace(options, header_names=header_names(choices.label)))
    if table.sparse is not None or (choices.strict and name in BUILT_IN and not Path(name).is_file()):
        refuse_label_column(table.path, choices.label)
    return table


def read_rows(path: str, encoding: Encoding, options: ReadOptions, data_dir: StrPath | None = None) -> Cells:
    """With or without labels."""
    options = replace(options, may_be_libsvm=encoding.indices is not None, libsvm_needs_labels=False)
    if encoding.has_header:
        known = {value.casefold() for values in encoding.categories.values() for value in values}
        known.update(name.casefold() for name in encoding.classes)
        names = (name for name in encoding.columns if not is_number(name) and name.casefold() not in known)
        options = replace(options, header_names=(*names, *options.header_names))
    elif options.header is None and encoding.categories and not encoding.numbers:
        options = replace(options, header=False)  # a few rows of words do not show whether one is a header
    else:
        options = replace(options, header_names=LABEL_NAMES)
    return Cells.of(open_table(path, data_dir, options))


def read_examples(
    path: str, encoding: Encoding, choices: Choices, options: ReadOptions, data_dir: StrPath | None
) -> tuple[Examples, list[str]]:
    """The rows that have a label, and notes on them."""
    if choices.strict:
        table = open_labelled(path, choices, options, data_dir)
        with table.noting():
            cells = strict.checked(table, choices)
    else:
        cells = read_rows(
            path, encoding, replace(options, header_names=header_names(choices.label)), data_dir
        )
    with cells.table.noting():
        position = encoding.label_position(cells)
        if position is None:
            cause = f"there is no column {show(encoding.label or '')} with the labels"
            raise fault(path, None, f"{cause}: add it, or use torchdqn predict for rows without labels")
        if choices.strict:
            strict.require_classes(cells, position, encoding)
        labels, labelled, stranger = read_labels(cells, position, encoding)
        if not (labels >= 0).any():
            cause = f"no row has one of the training data's classes, such as {show(encoding.classes[0])}"
            raise fault(path, None, f"{cause}: write the classes the same way in all files")
        features, notes = encoding.encode(cells.take(labelled))
    if not labelled.all():
        notes.append(f"left out {count(int((~labelled).sum()), 'row')} without a label")
    notes = [f"{path}: {note}" for note in (*cells.table.notes, *notes, *stranger)]
    return Examples(features, labels[labelled]), notes


def read_labels(cells: Cells, position: int, encoding: Encoding) -> tuple[Codes, Mask, list[str]]:
    """Each row's class or -1, the rows that have a label, and a note if some label is no class."""
    column = cells.table.columns[position]
    labels, labelled = encoding.labels(column), column.distinct()[0] >= 0
    strangers = labelled & (labels < 0)
    if not strangers.any():
        return labels, labelled, []
    example = show(cells.spelling(int(np.argmax(strangers)), position))
    if (labels < 0).all():
        note = f"no accuracy, as no label matches a class: compare {example} with {show(encoding.classes[0])}"
    else:
        rows = count(int(strangers.sum()), "row")
        note = f"counted {rows} as wrong, for a class that no training row has, such as {example}"
    return labels, labelled, [note]
