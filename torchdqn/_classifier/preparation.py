"""From each site's table to standardised examples with one meaning, and a report of what was done."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._tables.label_column import LABEL_OPTION, refuse_label_column
from .._tables.table import Array, Column, Table, value_key, value_order
from .._tables.two_classes.dataset import Dataset
from .._tables.two_classes.scaling import Scaling, fit_scaling
from .._text import fault, show
from .cells import Cells
from .encoding import GAP, Encoding, positions_in
from .features import Examples, Features
from .pooling import Sites, medians, moments
from .roles import MAX_CLASSES, Role
from .survey import Choices, Survey

MAX_CATEGORIES = 1000
# Standardised in full, the indicator of a rare category would escape the penalty and learn its few rows.
_LEAST_INDICATOR_SCALE = 0.4


@dataclass(frozen=True, eq=False)
class Prepared:
    encoding: Encoding
    scaling: Scaling
    examples: Examples  # this site's, standardised
    class_sizes: list[int]  # over all sites
    report: dict[str, Any]  # for the summary and the JSON


def prepare(table: Table, choices: Choices, sites: Sites) -> Prepared:
    """Every site calls this with its own table, and all get the same encoding and scaling."""
    if table.sparse is not None:
        _refuse_column_choices(table, choices)
    cells = Cells.of(table)
    survey = Survey(cells, sites)
    label, other_labels = survey.choose(choices)
    roles = dict(zip(survey.names, survey.roles, strict=True))
    label_name = survey.names[label]
    del roles[label_name]
    if table.names is None:
        cells = replace(cells, names=survey.names[: survey.width])

    labelled = cells.table.columns[cells.index(label_name)].distinct()[0] >= 0
    cells = cells.take(labelled)
    tallies = _pooled_tallies(cells, [label_name, *_having(roles, Role.CATEGORY)], sites)
    classes = _classes(tallies.pop(label_name), survey.path, label_name if table.sparse is None else None)
    rows = sum(classes.values())
    categories = {name: _commonest(tally) for name, tally in tallies.items()}
    if table.sparse is None:
        fills, gaps = _fills(cells, survey, _having(roles, Role.NUMBER, Role.TRUTH), choices, rows, sites)
        encoding = Encoding(
            label_name, list(classes), survey.names, bool(survey.header), dict(fills), categories
        )
    else:
        fills, gaps, encoding = {}, {}, _libsvm_encoding(cells.table, list(classes), sites)
    left_out = {name: role.value for name, role in roles.items() if not role.is_used}
    if not encoding.feature_names:
        reasons = ", ".join(f"{show(name)}: {reason}" for name, reason in list(left_out.items())[:5])
        cure = f"keep a column with --numeric or --categorical ({reasons})" if left_out else "add some"
        raise fault(survey.path, None, f"there are labels but no features: {cure}")

    features, notes = encoding.encode(cells, is_training=True)
    if table.sparse is None:
        scaling = _standardise(features, encoding, roles, categories, tallies, rows, choices, sites)
    else:
        features, scaling = _standardise_sparse(features, choices, sites)
    labels = positions_in(encoding.classes, cells.table.columns[cells.index(label_name)])
    unlabelled, remarks = zip(
        *sites.gather([int((~labelled).sum()), [f"{table.path}: {n}" for n in (*cells.table.notes, *notes)]]),
        strict=True,
    )
    report = {
        "label": encoding.label,
        "other_possible_labels": other_labels,
        "classes": encoding.classes,
        "class_sizes": list(classes.values()),
        "features": features.width,
        "encoded": {name: ["False", "True"] for name in _having(roles, Role.TRUTH)} | categories,
        "indicators": list(categories),
        "filled": {name: {"cells": gaps[name], "value": fills[name]} for name in gaps}
        | {name: {"cells": tally[GAP], "value": None} for name, tally in tallies.items() if GAP in tally},
        "left_out": left_out,
        "rows_without_label": sum(unlabelled),
        "notes": [*(note for site in remarks for note in site), *_warnings(classes, tallies)],
    }
    return Prepared(encoding, scaling, Examples(features, labels), list(classes.values()), report)


def _having(roles: dict[str, Role], *wanted: Role) -> list[str]:
    return [name for name, role in roles.items() if role in wanted]


def _refuse_column_choices(table: Table, choices: Choices) -> None:
    refuse_label_column(table.path, choices.label)
    if choices.ignore or choices.numeric or choices.categorical or choices.fill:
        cure = "leave out --ignore, --numeric, --categorical and --fill"
        raise fault(table.path, None, f"a LIBSVM file has no columns to choose: {cure}")


def _pooled_tallies(cells: Cells, names: list[str], sites: Sites) -> dict[str, dict[str, int]]:
    """For each column, the rows with each value, which is spelt as at the first site that has it."""
    everyones = sites.gather([_tally(cells.table.columns[cells.index(name)]) for name in names])
    pooled = {}
    for name, tallies in zip(names, zip(*everyones, strict=True), strict=True):
        spellings: dict[str, str] = {}
        total: Counter[str] = Counter()
        for value, rows in (item for tally in tallies for item in tally.items()):
            total[spellings.setdefault(value_key(value), value)] += rows
        pooled[name] = {value: total[value] for value in sorted(total, key=value_order)}
    return pooled


def _tally(column: Column) -> dict[str, int]:
    """Sorted, so that it says nothing of the rows' order."""
    codes, names = column.distinct()
    rows = np.bincount(codes + 1, minlength=len(names) + 1).tolist()
    return {name: times for name, times in sorted(zip([GAP, *names], rows, strict=True)) if times}


def _classes(tally: dict[str, int], path: str, label: str | None) -> dict[str, int]:
    if 2 <= len(tally) <= MAX_CLASSES:
        return tally
    found = f"only the class {show(next(iter(tally)))}" if len(tally) == 1 else f"{len(tally):,} classes"
    cure = "check the files" + (f", or choose another column with {LABEL_OPTION}" if label else "")
    subject = f"the label {show(label)}" if label else "the label"
    raise fault(path, None, f"{subject} has {found}, and training needs 2 to {MAX_CLASSES}: {cure}")


def _commonest(tally: dict[str, int]) -> list[str]:
    return sorted((value for value, _ in Counter(tally).most_common(MAX_CATEGORIES)), key=value_order)


def _warnings(classes: dict[str, int], tallies: dict[str, dict[str, int]]) -> list[str]:
    notes = [
        f"{show(name)} has {len(tally):,} categories, of which only the {MAX_CATEGORIES:,} commonest count"
        for name, tally in tallies.items()
        if len(tally) > MAX_CATEGORIES
    ]
    if lone := [name for name, rows in classes.items() if rows == 1]:
        listed = ", ".join(map(show, lone[:5])) + ", ..." * (len(lone) > 5)
        notes.append(
            f"only one row has the class {listed}: check for a typing error, or a row that is no data"
        )
    return notes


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


def _libsvm_encoding(table: Table, classes: list[str], sites: Sites) -> Encoding:
    """Only the indices that occur get a weight, so that hashed features cost no more than others."""
    assert table.sparse is not None
    indices = sorted(set().union(*sites.gather(np.unique(table.sparse.indices).tolist())))
    return Encoding(None, classes, indices=indices, first_index=int(indices[:1] != [0]))


def _standardise(
    features: Features,
    encoding: Encoding,
    roles: dict[str, Role],
    categories: dict[str, list[str]],
    tallies: dict[str, dict[str, int]],
    rows: int,
    choices: Choices,
    sites: Sites,
) -> Scaling:
    """In place. Indicators are not centred: they stay sparse, and the intercept makes up for it."""
    mean, deviation = moments(features.dense, rows, sites)
    for name, value in zip(encoding.numbers, deviation, strict=True):
        if not np.isfinite(value):
            raise ValueError(
                f"the column {show(name)} is too large to standardise: scale it down in the file"
            )
    shares = np.array([tallies[name][value] / rows for name in categories for value in categories[name]])
    is_truth = np.array([roles[name] is Role.TRUTH for name in encoding.numbers], dtype=bool)
    is_constant = deviation <= 1e-14 * np.abs(mean)
    scale: Array = np.r_[
        np.where(is_constant, np.maximum(np.abs(mean), 1), deviation), np.sqrt(shares * (1 - shares))
    ]
    is_indicator = np.r_[is_truth, np.ones(len(shares), dtype=bool)]
    scale[is_indicator] = np.maximum(scale[is_indicator], _LEAST_INDICATOR_SCALE)
    if not choices.standardise:
        scale[:] = 1
    np.subtract(features.dense, mean[:, None], out=features.dense)
    np.divide(features.dense, scale[: len(mean), None], out=features.dense)
    features.sparse.data /= scale[len(mean) :][features.sparse.indices]
    return Scaling(np.r_[mean, np.zeros(len(shares))], scale)


def _standardise_sparse(features: Features, choices: Choices, sites: Sites) -> tuple[Features, Scaling]:
    if not choices.standardise:
        return features, Scaling(np.zeros(features.width), np.ones(features.width))
    dataset = Dataset(features.sparse, np.ones(len(features)))
    scaling = fit_scaling(dataset, sites.add_up)
    return replace(features, sparse=scaling.apply(dataset).features), scaling
