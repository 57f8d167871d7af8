"""How a file's cells become features. Training, testing and predicting all go through it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse

from .._tables.table import Array, Codes, Column, Matrix, folded_key, value_key, widened
from .._text import fault, name_key, show, unescaped
from .cells import Cells, count
from .features import Features

GAP = ""  # the category of an empty cell


@dataclass(frozen=True)
class Encoding:
    """Plain data, which the saved model holds under the same names."""

    label: str | None  # None for LIBSVM, and in a model from solve
    classes: list[str]
    columns: list[str] = field(default_factory=list)  # all of the training file's, in its order
    has_header: bool = False
    numbers: dict[str, float | None] = field(
        default_factory=dict
    )  # with the value for a gap, if there is one
    categories: dict[str, list[str]] = field(default_factory=dict)
    indices: Sequence[int] | None = None  # for LIBSVM: those that have a weight, ascending
    first_index: int | None = None  # for LIBSVM: 0 if the training data used that index, else 1
    folded: bool = False  # whether categories match by ``folded_key``. Not in models of release 0.2.0.

    @property
    def width(self) -> int:
        return len(self.feature_names if self.indices is None else self.indices)

    @property
    def feature_names(self) -> list[str]:
        if self.indices is not None:
            return list(map(str, self.indices))
        indicators = (f"{name}={value}" for name, values in self.categories.items() for value in values)
        return [*self.numbers, *indicators]

    def locate(self, cells: Cells) -> dict[str, int]:
        """Where the features lie in a file, and the label if it is there."""
        table, used = cells.table, [*self.numbers, *self.categories]
        if (table.sparse is None) != (self.indices is None):
            trained = "a table" if self.indices is None else "LIBSVM"
            cause = f"this is {table.format} but the training data was {trained}"
            raise fault(table.path, None, f"{cause}: save all files in one format")
        if table.sparse is not None:
            return {}
        if self.has_header and table.names:
            keys = ((name, name_key(text)) for name in self.columns for text in (unescaped(name), name))
            found = {name: cells.positions[key] for name, key in keys if key in cells.positions}
            for name in used:
                if name not in found:
                    cause = f"there is no column {show(name)}, which the model needs"
                    raise fault(
                        table.path, table.header_line, f"{cause}: add it, with empty cells if need be"
                    )
            return found
        unlabelled = [name for name in self.columns if name != self.label]
        # A model from solve does not know its label's column, which is then taken to be the last.
        labelled = self.columns if self.label else [*self.columns, ""]
        for names in labelled, unlabelled, [name for name in unlabelled if name in used]:
            if len(names) == len(cells.names):
                return {name: position for position, name in enumerate(names)}
        cause = (
            f"there are {len(cells.names)} columns, but the training data had {len(unlabelled)} and the label"
        )
        raise fault(table.path, None, f"{cause}: give the same columns{', or a header' * self.has_header}")

    def label_position(self, cells: Cells) -> int | None:
        positions = self.locate(cells)
        return 0 if self.indices is not None else positions.get(self.label or "")

    def labels(self, column: Column) -> Codes:
        """Each cell's position among the classes, or -1."""
        return positions_in(self.classes, column, fold=True)

    def encode(self, cells: Cells, is_training: bool = False) -> tuple[Features, list[str]]:
        """The features in the file's own units, and notes on the cells that the model could not use."""
        positions, rows = self.locate(cells), len(cells.table)
        notes: list[str] = []
        dense = np.empty((len(self.numbers), rows))
        for target, (name, fill) in zip(dense, self.numbers.items(), strict=True):
            target[:] = _filled(cells, positions[name], fill, notes, is_training)
        if self.indices is not None:
            return Features(dense, self._chosen(cells)), notes
        blocks = [scipy.sparse.csr_array((rows, 0))]
        for name, values in self.categories.items():
            column = cells.table.columns[positions[name]]
            codes = positions_in(values, column, self.folded)
            if (unseen := codes < 0).any() and not is_training:
                example = cells.spelling(int(np.argmax(unseen)), positions[name])
                rows_with = count(int(unseen.sum()), "row")
                notes.append(f"{show(name)} has a new category in {rows_with}, such as {show(example)}")
            parts = (
                np.ones(rows - unseen.sum()),
                codes[~unseen],
                np.r_[0, np.cumsum(~unseen)].astype(np.int32),
            )
            blocks.append(scipy.sparse.csr_array(parts, shape=(rows, len(values))))
        return Features(dense, scipy.sparse.hstack(blocks, format="csr")), notes

    def _chosen(self, cells: Cells) -> Matrix:
        matrix, indices = cells.table.sparse, self.indices
        assert matrix is not None and indices is not None
        if self.first_index and matrix.nnz and matrix.indices.min() == 0:
            cause = "features are numbered from 0 here but from 1 in the training data"
            raise fault(cells.table.path, None, f"{cause}: number them the same way")
        if isinstance(indices, range):
            return widened(matrix[:, indices.start : indices.stop], len(indices))
        return widened(matrix, max(matrix.shape[1], indices[-1] + 1))[:, np.array(indices, dtype=np.intp)]


def positions_in(values: list[str], column: Column, fold: bool) -> Codes:
    """Each cell's position among ``values``, or -1. The same spelling goes before a similar one."""
    codes, names = column.distinct()
    # A model may hold a workbook's escapes, which release 0.2.0 left in the text.
    same = {value_key(form(value)): at for form in (unescaped, str) for at, value in enumerate(values)}
    similar = {folded_key(value): at for at, value in enumerate(values)} if fold else {}
    found = [same.get(value_key(name), similar.get(folded_key(name), -1)) for name in (*names, GAP)]
    return np.array(found, dtype=np.int32)[codes]


def _filled(cells: Cells, position: int, fill: float | None, notes: list[str], is_training: bool) -> Array:
    table, values = cells.table, cells.numbers[position].certain()
    gaps = np.isnan(values)
    if not gaps.any():
        return values
    words = cells.words(position)
    row = int(np.argmax(words if words.any() else gaps))
    cause = f"holds {show(cells.text(row, position))}, which is no number" if words.any() else "is empty"
    if fill is None:
        cure = "correct it, or train with torchdqn fit, whose models fill gaps"
        raise table.fault(row, f"{table.describe(position)} {cause}: {cure}")
    if words.sum() > 1 and gaps.all() and not is_training:
        raise table.fault(row, f"{table.describe(position)} {cause}: write it as in the training data")
    name = show(cells.names[position])
    if words.any():
        place = f"first on line {table.written(row)[0]}"
        notes.append(
            f"{name} has {count(int(words.sum()), 'word')} among its numbers, taken as gaps, {place}"
        )
    if not is_training:
        notes.append(f"filled {count(int(gaps.sum()), 'missing cell')} of {name} with {fill:.6g}")
    return np.where(gaps, fill, values)
