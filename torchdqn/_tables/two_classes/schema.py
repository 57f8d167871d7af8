"""Making files mean the same on every rank, with no communication here.

With a file per rank::

    table = read_table(path_of_this_rank, label_column=...)
    summaries = ...                       # every rank's table.summary, in rank order, sent as JSON
    schema = agree(summaries)             # the same result, or the same FileError, on every rank
    dataset = conform(table, schema)
    test = conform(read_table(test_path, label_column=...), schema)
    weight = len(summaries) * len(dataset) / sum(summary["rows"] for summary in summaries)

``read_table`` may fail on one rank alone: send its message in place of a summary, so that all ranks stop.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._text import fault, is_number, name_key, show
from ..label_column import LABEL_OPTION
from ..table import MAX_FEATURES, Matrix, value_key, value_order, widened
from .dataset import Dataset
from .strict import SUMMARY_VERSION, Summary, TwoClassTable


@dataclass(frozen=True)
class Schema:
    """What the training files have in common."""

    dimension: int
    classes: tuple[str, str]  # the labels that mean -1 and +1
    first_index: int  # of LIBSVM files: 0 if any of them uses that index, else 1
    model: Summary  # the file whose format and column order all follow: the first with a header, if any

    @property
    def columns(self) -> list[str] | None:
        """The features' names in the order of the weights, if any file has a header."""
        return self.model["columns"]


def agree(
    summaries: Sequence[Summary], *, classes: Sequence[str] | None = None, dimension: int | None = None
) -> Schema:
    """One schema for all training files, or a FileError that names the file that does not fit.

    Unless ``classes`` gives the labels for -1 and +1, the higher number or later word is +1. ``dimension``
    widens LIBSVM data beyond the highest index that occurs.
    """
    for summary in summaries:
        if summary["version"] != SUMMARY_VERSION:
            cause = "another version of torchdqn read this file"
            raise fault(summary["path"], None, f"{cause}: install the same one on every rank")
    model = next((summary for summary in summaries if summary["columns"]), summaries[0])
    for summary in summaries:
        _check_fit(summary, model)
        if summary["columns"] and model["columns"]:
            _positions(model, summary)  # no training file may have a column that another lacks

    is_libsvm = model["format"] == "LIBSVM"
    first_index = int(is_libsvm and not any(summary["uses_index_zero"] for summary in summaries))
    widest = max(summaries, key=lambda summary: summary["width"])
    found = widest["width"] - first_index
    if dimension is not None and not found <= dimension <= (MAX_FEATURES if is_libsvm else found):
        cause = f"there are {max(found, 0)} features, which does not fit dimension={dimension}"
        raise fault(widest["path"], None, f"{cause}: correct it, or leave it out")
    if (dimension or found) < 1:
        raise fault(widest["path"], None, "there are labels but no features: write rows like '+1 3:0.5 7:2'")
    pair = _find_classes(summaries) if classes is None else _given_classes(classes)
    return Schema(dimension or found, pair, first_index, model)


def conform(table: TwoClassTable, schema: Schema) -> Dataset:
    """A training or test table with the schema's columns and classes.

    LIBSVM features that the table lacks are zero, but a lacking CSV column is an error. Features that no
    training file has, and so no weight, are dropped.
    """
    summary = table.summary
    _check_fit(summary, schema.model)
    keys = [value_key(name) for name in schema.classes]
    for label in summary["labels"]:
        if value_key(label) not in keys:
            cause = f"the label {show(label)} is neither {' nor '.join(map(show, schema.classes))}"
            raise fault(summary["path"], None, f"{cause}: write the classes the same way in all files")
    signs = np.array([2.0 * keys.index(value_key(label)) - 1 for label in summary["labels"]])
    return Dataset(_aligned(table, schema), signs[table.label_codes], schema.classes)


def _aligned(table: TwoClassTable, schema: Schema) -> Matrix:
    summary, features = table.summary, table.features
    if summary["format"] == "LIBSVM":
        if summary["uses_index_zero"] and schema.first_index:
            cause = "features are numbered from 0 here but from 1 in the training data"
            raise fault(summary["path"], None, f"{cause}: number them the same way")
        features = features[:, schema.first_index : schema.first_index + schema.dimension]
        features = widened(features, schema.dimension)
    elif summary["columns"] and schema.columns and summary["columns"] != schema.columns:
        features = features[:, np.array(_positions(summary, schema.model))]
        features.sort_indices()
    return features


def _check_fit(summary: Summary, model: Summary) -> None:
    path, other = summary["path"], model["path"]
    if summary["format"] != model["format"]:
        cause = f"this is {summary['format']} but {other} is {model['format']}"
        raise fault(path, None, f"{cause}: save all files in one format")
    if summary["columns"] and model["columns"]:
        here, there = summary["label_name"] or "", model["label_name"] or ""
        if name_key(here) != name_key(there):
            cause = f"the label column is {show(here)} here but {show(there)} in {other}"
            raise fault(path, None, f"{cause}: give it one name, and choose it with {LABEL_OPTION}")
        _positions(summary, model)
    elif summary["format"] == "CSV":
        if summary["width"] != model["width"]:
            cause = f"there are {summary['width']} feature columns here but {model['width']} in {other}"
            raise fault(path, None, f"{cause}: give all files the same columns")
        if summary["label_position"] != model["label_position"]:
            cause = f"the label was taken from another column than in {other}"
            raise fault(path, None, f"{cause}: give all files a header, or set {LABEL_OPTION} to a number")


def _positions(summary: Summary, model: Summary) -> list[int]:
    """Where each of the model's columns lies in the other file."""
    position_of = {name_key(name): position for position, name in enumerate(summary["columns"] or [])}
    for name in model["columns"] or []:
        if name_key(name) not in position_of:
            cause = f"there is no column {show(name)}, which {model['path']} has"
            raise fault(summary["path"], None, f"{cause}: give all files the same column names")
    return [position_of[name_key(name)] for name in model["columns"] or []]


def _find_classes(summaries: Sequence[Summary]) -> tuple[str, str]:
    names: dict[str, str] = {}
    places: list[str] = []
    for summary in summaries:
        for label in summary["labels"]:
            if value_key(label) in names:
                continue
            if len(names) == 2 or any(is_number(name) != is_number(label) for name in names.values()):
                cause = f"the label {show(label)} does not make two classes with {' and '.join(places)}"
                raise fault(summary["path"], None, f"{cause}: write the classes the same way in all files")
            names[value_key(label)] = label
            places.append(f"{show(label)} of {summary['path']}")
    if len(names) < 2:
        scope = "every row" if len(summaries) == 1 else "every row of every rank's file"
        cause = f"{scope} has the label {show(summaries[0]['labels'][0])}, and training needs two classes"
        raise fault(summaries[0]["path"], None, f"{cause}: add rows of the other, or check the label column")
    negative, positive = sorted(names.values(), key=value_order)
    return negative, positive


def _given_classes(classes: Sequence[str]) -> tuple[str, str]:
    names = [str(name) for name in classes]
    if len(names) != 2 or value_key(names[0]) == value_key(names[1]):
        raise ValueError(f"classes must be two different labels, for -1 and for +1, not {classes!r}")
    return names[0], names[1]
