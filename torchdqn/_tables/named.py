"""From a data set's name, or a path, to a table."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._text import StrPath, fault
from .download import SOURCES, fetch, find_in_folder
from .read import read_file
from .table import Column, ReadOptions, Table, widened

BUILT_IN = ("breast-cancer", "digits")
NAMES = (*BUILT_IN, *SOURCES)


def open_table(name: str, data_dir: StrPath | None, options: ReadOptions) -> Table:
    """A file, or a data set by its name, with all its columns."""
    if os.path.isfile(name):  # noqa: PTH113 (Path.is_file raises in a folder that may not be entered)
        return read_file(name, options)
    if name in BUILT_IN:
        return _built_in(name)
    if name in SOURCES:
        table = read_file(fetch(name, data_dir), ReadOptions())
        assert table.sparse is not None
        return replace(table, sparse=widened(table.sparse, SOURCES[name].dimension + 1))
    if Path(name).name != name or Path(name).is_dir():
        return read_file(name, options)
    if (local := find_in_folder(name, data_dir)) is not None:
        return read_file(local, options)
    raise fault(name, None, f"there is no such file or data set: give a path, or one of {', '.join(NAMES)}")


def _built_in(name: str) -> Table:
    from sklearn import datasets  # takes a second to import

    if name == "digits":
        pixels, digits = datasets.load_digits(return_X_y=True)
        features, codes, labels = pixels / 16, digits >= 5, ["0-4", "5-9"]
    else:
        raw, benign = datasets.load_breast_cancer(return_X_y=True)
        features, codes, labels = (raw - raw.mean(0)) / raw.std(0), benign == 0, ["benign", "malignant"]
    label = Column(np.full(len(codes), np.nan), codes.astype(np.int32), labels)
    return Table(name, [*map(Column, features.T), label])
