"""The strict preset's demands: numbers with no gaps, and two classes. What breaks them is refused."""

from collections.abc import Sequence

import numpy as np

from .._tables.label_column import LABEL_OPTION, find_label
from .._tables.numbers import Numbers, read_numbers
from .._tables.table import Array, Table, value_key, value_order
from .._text import FileError, fault, is_missing, is_number, name_key, show
from .cells import Cells, distinct_names
from .choices import Choices
from .encoding import Encoding

_FIT = "torchdqn fit"


def checked(table: Table, choices: Choices) -> Cells:
    """In place of ``Cells.of``. No row is skipped, and each file finds its label by itself."""
    if table.sparse is not None:
        _check_labels(table, 0, "correct the label, or merge classes")
        return Cells(table, distinct_names(table), [Numbers(table.columns[0].numbers)], label=0)
    # pandas and R begin with a column of row names.
    has_row_names = table.names is not None and table.names[0] in ("", "Unnamed: 0")
    _check_names(table, int(has_row_names))
    label = find_label(table, choices.label)
    if has_row_names and label:
        table, label = table.without_first_column(), label - 1
    if len(table.columns) == 1:
        raise table.fault(0, "there are labels but no features: add a column of numbers")
    numbers = read_numbers(table, (at for at in range(len(table.columns)) if at != label))
    gaps = [
        (_first_nan(column.values), at) for at, column in numbers.items() if np.isnan(column.values).any()
    ]
    if gaps:
        raise _no_number(table, *min(gaps))
    for column in numbers.values():
        column.certain()
    cure = f"correct it, or if {table.describe(label)} is not the label, set {LABEL_OPTION}"
    _check_labels(table, label, cure)
    numbers[label] = Numbers(table.columns[label].numbers)
    return Cells(table, distinct_names(table), [numbers[at] for at in sorted(numbers)], label)


def two_classes(paths: list[str], labels: list[list[str]], given: Sequence[str] | None) -> list[str]:
    """Those that mean -1 and +1, from each site's labels. The higher number or later word is +1."""
    if given is not None:
        pair = [str(name) for name in given]
        if len(pair) != 2 or value_key(pair[0]) == value_key(pair[1]):
            raise ValueError(f"classes must be two different labels, for -1 and for +1, not {given!r}")
        return pair
    names: dict[str, str] = {}
    places: list[str] = []
    for path, label in ((path, label) for path, own in zip(paths, labels, strict=True) for label in own):
        if value_key(label) in names:
            continue
        if len(names) == 2 or any(is_number(name) != is_number(label) for name in names.values()):
            cause = f"the label {show(label)} does not make two classes with {' and '.join(places)}"
            raise fault(path, None, f"{cause}: write the classes the same way in all files")
        names[value_key(label)] = label
        places.append(f"{show(label)} of {path}")
    if len(names) < 2:
        scope = "every row" if len(paths) == 1 else "every row of every rank's file"
        cause = f"{scope} has the label {show(labels[0][0])}, and training needs two classes"
        raise fault(paths[0], None, f"{cause}: add rows of the other, or check the label column")
    return sorted(names.values(), key=value_order)


def require_classes(cells: Cells, position: int, encoding: Encoding) -> None:
    """That the labels at ``position`` are the file's own choice, and all of the encoding's two classes."""
    table = cells.table
    if position != cells.label:
        cause = "the label was taken from another column than in the training data"
        raise fault(table.path, None, f"{cause}: give it one name, or set {LABEL_OPTION}")
    known = set(map(value_key, encoding.classes))
    for label in table.columns[position].distinct()[1]:
        if value_key(label) not in known:
            cause = f"the label {show(label)} is neither {' nor '.join(map(show, encoding.classes))}"
            raise fault(table.path, None, f"{cause}: write the classes the same way in all files")


def _check_names(table: Table, first: int) -> None:
    seen = set()
    for number, name in enumerate((table.names or [])[first:], first + 1):
        if not name or name_key(name) in seen:
            cause = f"column {number} " + (f"repeats the name {show(name)}" if name else "has no name")
            cure = "give each column a name of its own, in one header row"
            raise fault(table.path, table.header_line, f"{cause}: {cure}")
        seen.add(name_key(name))


def _first_nan(values: Array) -> int:
    return int(np.argmax(np.isnan(values)))


def _no_number(table: Table, row: int, position: int) -> FileError:
    line, cells = table.written(row)
    cell = cells[position] if position < len(cells) else None
    cause = f"holds {show(cell)}, which is not a finite number" if cell else "is empty"
    if cell is None:
        cause, cure = (
            "is empty or missing",
            f"give the row all {table.dropped + len(table.columns)} cells, or use {_FIT}",
        )
    elif is_missing(cell):
        cure = f"fill it in, delete the row, or use {_FIT}"
    elif any(map(str.isdigit, cell)):
        cure = "write it like -1234.5, or delete the column"
    else:
        cure = f"correct it, make it the label with {LABEL_OPTION}, or use {_FIT}, which takes words"
    return fault(table.path, line, f"{table.describe(position)} {cause}: {cure}")


def _check_labels(table: Table, position: int, cure: str) -> None:
    codes, names = table.columns[position].distinct()
    mixed = len(names) > 1 and is_number(names[0]) != is_number(names[1])
    wrong = (codes < 0) | (codes > (0 if mixed else 1))
    if not wrong.any():
        return
    row = int(np.argmax(wrong))
    line, cells = table.written(row)
    label = cells[position] if position < len(cells) else ""
    lines = (table.written(int(np.argmax(codes == code)))[0] for code in range(max(codes[row], 0)))
    known = " and ".join(f"{show(name)} (line {at})" for name, at in zip(names, lines, strict=False))
    if codes[row] < 0:
        cause = f"the label is {show(label)}" if label else f"{table.describe(position)} is empty"
        cure = "give the row's class, or delete the row"
    elif mixed:
        cause = f"the labels {known} and {show(label)} mix words and numbers"
        cure = "use one kind, and put # before a line that is no data"
    else:
        cause = f"the label {show(label)} is a third class after {known}, and only {_FIT} takes more than two"
    raise fault(table.path, line, f"{cause}: {cure}")
