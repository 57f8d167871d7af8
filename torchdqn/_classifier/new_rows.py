"""Reading rows for a model that has its encoding already."""

from dataclasses import replace

from .._tables.label_column import LABEL_NAMES
from .._tables.named import open_table
from .._tables.table import ReadOptions
from .._text import StrPath, fault, is_number, show
from .cells import Cells, count
from .encoding import Encoding, positions_in
from .features import Examples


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
    path: str, encoding: Encoding, options: ReadOptions, data_dir: StrPath | None
) -> tuple[Examples, list[str]]:
    """The rows that have a label, and notes on them."""
    cells = read_rows(path, encoding, options, data_dir)
    column = encoding.label_column(cells)
    if column is None:
        cause = f"there is no column {show(encoding.label or '')} with the labels"
        raise fault(path, None, f"{cause}: add it, or use torchdqn predict for rows without labels")
    labelled, labels = column.distinct()[0] >= 0, positions_in(encoding.classes, column)
    if not (labels >= 0).any():
        cause = f"no row has one of the training data's classes, such as {show(encoding.classes[0])}"
        raise fault(path, None, f"{cause}: write the classes the same way in all files")
    features, notes = encoding.encode(cells.take(labelled))
    if not labelled.all():
        notes.append(f"left out {count(int((~labelled).sum()), 'row')} without a label")
    if strangers := int((labels[labelled] < 0).sum()):
        notes.append(f"counted {count(strangers, 'row')} as wrong, for a class that no training row has")
    return Examples(features, labels[labelled]), [f"{path}: {note}" for note in (*cells.table.notes, *notes)]
