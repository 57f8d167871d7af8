"""The sites settle on one encoding: the classes, the categories, and the values for gaps."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from .._tables.label_column import LABEL_OPTION
from .._tables.table import MAX_FEATURES, Table, value_order
from .._text import fault, show
from . import strict
from .cells import Cells
from .choices import Choices
from .encoding import Encoding
from .features import Examples
from .pooling import Sites, medians
from .roles import MAX_CLASSES, Role
from .survey import Survey
from .tallies import Tally, tally_of

MAX_CATEGORIES = 1000


@dataclass(frozen=True, eq=False)
class Agreement:
    """All sites have the same, but for ``examples``, ``unlabelled`` and ``notes``."""

    encoding: Encoding
    examples: Examples  # in the file's own units
    header: list[str] | None  # ``encoding.columns`` as they are written
    roles: dict[str, Role]  # of all columns but the label
    other_labels: list[str]
    is_guess: bool
    classes: Tally
    categories: dict[str, Tally]
    gaps: dict[str, int]  # in the columns of numbers
    unlabelled: int
    notes: list[str]


def agree(table: Table, choices: Choices, sites: Sites) -> Agreement:
    """Every site calls this with its own table."""
    with table.noting():
        return _agree(table, choices, sites)


def _agree(table: Table, choices: Choices, sites: Sites) -> Agreement:
    is_libsvm = table.sparse is not None
    if is_libsvm and (choices.ignore or choices.numeric or choices.categorical or choices.fill):
        cure = "leave out --ignore, --numeric, --categorical and --fill"
        raise fault(table.path, None, f"a LIBSVM file has no columns to choose: {cure}")
    cells = strict.checked(table, choices) if choices.strict else Cells.of(table)
    survey = Survey(cells, choices, sites)
    label, roles = survey.names[survey.label], dict(zip(survey.names, survey.roles, strict=True))
    del roles[label]
    if table.names is None:
        cells = replace(cells, names=survey.names[: survey.width])

    labelled = cells.column(label).distinct()[0] >= 0
    cells = cells.take(labelled)
    names = [label, *having(roles, Role.CATEGORY)]
    everyones = sites.gather([tally_of(cells.column(name), counted=not choices.strict) for name in names])
    classes, *tallies = (Tally.pooled(each, not choices.strict) for each in zip(*everyones, strict=True))
    categories = dict(zip(names[1:], tallies, strict=True))
    if choices.strict:
        class_names = strict.two_classes(survey.paths, [[*site[0]] for site in everyones], choices.classes)
    else:
        class_names = _classes(classes, survey.path, None if is_libsvm else label)

    gaps: dict[str, int] = {}
    if is_libsvm:
        encoding = _libsvm_encoding(cells.table, survey, class_names, choices, sites)
    else:
        numbers = having(roles, Role.NUMBER, Role.TRUTH)
        fills: dict[str, float | None] = dict.fromkeys(numbers)
        if choices.strict:
            _dimension(survey.path, len(numbers), len(numbers), choices.dimension)
        else:
            values, gaps = _fills(cells, survey, numbers, choices, sum(classes.rows.values()), sites)
            fills.update(values)
        kept = {name: _commonest(tally) for name, tally in categories.items()}
        encoding = Encoding(label, class_names, survey.names, bool(survey.header), fills, kept)
    encoding = replace(encoding, folded=not choices.strict)
    if not encoding.width:
        unused = [f"{show(name)}: {role.value}" for name, role in roles.items()][:5]
        cure = f"keep a column with --numeric or --categorical ({', '.join(unused)})"
        if not unused:
            cure = "write rows like '+1 3:0.5 7:2'" if is_libsvm else "add some"
        raise fault(survey.path, None, f"there are labels but no features: {cure}")

    labels = encoding.labels(cells.column(label))
    if choices.strict:
        strict.require_classes(cells, cells.index(label), encoding)
    features, notes = encoding.encode(cells, is_training=True)
    return Agreement(
        encoding,
        Examples(features, labels),
        survey.header,
        roles,
        [survey.names[position] for position in survey.other_labels],
        survey.is_guess,
        classes,
        categories,
        gaps,
        int((~labelled).sum()),
        [f"{table.path}: {note}" for note in (*cells.table.notes, *notes)],
    )


def having(roles: dict[str, Role], *wanted: Role) -> list[str]:
    return [name for name, role in roles.items() if role in wanted]


def _classes(tally: Tally, path: str, label: str | None) -> list[str]:
    names = list(tally.rows)
    if 2 <= len(names) <= MAX_CLASSES:
        return names
    found = f"only the class {show(names[0])}" if len(names) == 1 else f"{len(names):,} classes"
    cure = "check the files" + (f", or choose another column with {LABEL_OPTION}" if label else "")
    subject = f"the label {show(label)}" if label else "the label"
    raise fault(path, None, f"{subject} has {found}, and training needs 2 to {MAX_CLASSES}: {cure}")


def _commonest(tally: Tally) -> list[str]:
    return sorted((value for value, _ in Counter(tally.rows).most_common(MAX_CATEGORIES)), key=value_order)


def _fills(
    cells: Cells, survey: Survey, names: list[str], choices: Choices, rows: int, sites: Sites
) -> tuple[dict[str, float], dict[str, int]]:
    """The value for a gap in each column of numbers, and the count of gaps where there are any.

    A median is some row's value, so a column without gaps takes its mean, which the sites share anyway.
    """
    columns = {name: cells.numbers[cells.index(name)].certain() for name in names}
    with np.errstate(over="ignore", invalid="ignore"):
        own = np.array(
            [[np.isnan(values).sum(), values.sum()] for values in columns.values()], dtype=np.float64
        )
    totals = dict(zip(names, sites.add_up(own.reshape(-1, 2)).tolist(), strict=True))
    gaps = {name: int(missing) for name, (missing, _) in totals.items() if missing}
    fills = {name: 0.0 if name in gaps else total / rows for name, (_, total) in totals.items()}
    given = {survey.names[survey.find(column, "--fill")]: value for column, value in choices.fill}
    for name in given.keys() - fills.keys():
        raise fault(survey.path, None, f"{show(name)} is no feature with numbers: leave it out of --fill")
    wanted = [name for name, missing in gaps.items() if name not in given and missing < rows]
    found = medians([columns[name] for name in wanted], sites).tolist()
    return fills | dict(zip(wanted, found, strict=True)) | given, gaps


def _libsvm_encoding(
    table: Table, survey: Survey, classes: list[str], choices: Choices, sites: Sites
) -> Encoding:
    """Unless strict, only the indices that occur get a weight, so that hashed features cost no more."""
    matrix = table.sparse
    assert matrix is not None
    if not choices.strict:
        indices = sorted(set().union(*sites.gather(np.unique(matrix.indices).tolist())))
        return Encoding(None, classes, indices=indices, first_index=int(indices[:1] != [0]))
    own = [matrix.shape[1], bool(matrix.indices.min() == 0)] if matrix.nnz else [0, False]
    widths, zeros = zip(*sites.gather(own), strict=True)
    first, widest = int(not any(zeros)), survey.paths[widths.index(max(widths))]
    dimension = _dimension(widest, max(widths) - first, MAX_FEATURES, choices.dimension)
    return Encoding(None, classes, indices=range(first, first + dimension), first_index=first)


def _dimension(path: str, found: int, most: int, given: int | None) -> int:
    if given is not None and not found <= given <= most:
        cause = f"there are {max(found, 0)} features, which does not fit dimension={given}"
        raise fault(path, None, f"{cause}: correct it, or leave it out")
    return given or found
