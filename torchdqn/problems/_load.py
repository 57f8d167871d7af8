"""From a name or a path to a table or a data set."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import chain
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from .._text import Line, StrPath, fault, is_comment, read_lines
from ._csv import read_csv
from ._dataset import Dataset
from ._download import SOURCES, fetch, find_in_folder
from ._libsvm import has_pair, read_libsvm
from ._schema import agree, conform
from ._table import LABEL_OPTION, SAMPLE_LINES, SUMMARY_VERSION, Summary, Table

BUILT_IN = ("breast-cancer", "digits")
NAMES = (*BUILT_IN, *SOURCES)

_SAMPLE_CHARACTERS = 2**17


def load_dataset(
    name_or_path: StrPath,
    *,
    data_dir: StrPath | None = None,
    label_column: int | str | None = None,
    classes: Sequence[str] | None = None,
    dimension: int | None = None,
) -> Dataset:
    """Read a LIBSVM, CSV or TSV file, plain or compressed, or a data set by its name.

    Args:
        name_or_path: A file; ``"breast-cancer"`` or ``"digits"``, which need no download; or
            ``"mushrooms"``, ``"ijcnn1"``, ``"w8a"``, ``"a9a"`` or ``"a9a.t"``. An existing file comes first.
        data_dir: Where to look for a name before downloading it. By default ``$TORCHDQN_DATA``.
        label_column: A CSV column's name, or its number from 1 (or from -1, backwards). By default the
            one called label, class, target, outcome or y, else the last.
        classes: The labels that mean -1 and +1. By default the higher number or later word is +1, and
            both must occur.
        dimension: The number of features, for a LIBSVM file in which the last ones may never occur.

    Raises:
        FileError: The data is missing, broken, ambiguous or above a limit.
    """
    table = read_table(name_or_path, data_dir=data_dir, label_column=label_column)
    return conform(table, agree([table.summary], classes=classes, dimension=dimension))


def read_table(
    name_or_path: StrPath, *, data_dir: StrPath | None = None, label_column: int | str | None = None
) -> Table:
    """Read what ``load_dataset`` reads, but leave width and classes open. ``_schema`` shows the rest."""
    name = os.fspath(name_or_path)
    if os.path.isfile(name):  # noqa: PTH113 (Path.is_file raises in a folder that may not be entered)
        return _read_file(name, label_column)
    if name in BUILT_IN:
        _refuse_label_column(name, label_column)
        return _built_in(name)
    if name in SOURCES:
        table = _read_file(fetch(name, data_dir), label_column)
        table.summary["width"] = SOURCES[name].dimension + 1
        return table
    if Path(name).name != name or Path(name).is_dir():
        return _read_file(name, label_column)
    if (local := find_in_folder(name, data_dir)) is not None:
        return _read_file(local, label_column)
    raise fault(name, None, f"there is no such file or data set: give a path, or one of {', '.join(NAMES)}")


def _read_file(path: StrPath, label_column: int | str | None) -> Table:
    with closing(read_lines(path)) as lines:
        sample = _take_sample(lines)
        if not _is_libsvm(path, sample):
            return read_csv(path, sample, chain(sample, lines), label_column)
        _refuse_label_column(path, label_column)
        return read_libsvm(path, chain(sample, lines))


def _take_sample(lines: Iterator[Line]) -> list[Line]:
    """The first lines: fewer if they are long, and of a run of comments only the last."""
    sample: list[Line] = []
    size = 0
    for line, text in lines:
        if sample and is_comment(text) and is_comment(sample[-1][1]):
            sample.pop()
        sample.append((line, text))
        size += len(text)
        if len(sample) >= SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and len(sample) > 5):
            break
    return sample


def _is_libsvm(path: StrPath, sample: list[Line]) -> bool:
    if {".csv", ".tsv"}.intersection(Path(os.fspath(path).lower()).suffixes):
        return False
    # A line with a label alone is valid LIBSVM, and titles come first, so ask the last with more than that.
    texts = (text.partition("#")[0].strip() for _, text in sample if not is_comment(text))
    telling = [text for text in texts if re.search(r"[\s,;|]", text)]
    return not telling or any(map(has_pair, telling[-3:]))


def _refuse_label_column(path: StrPath, label_column: int | str | None) -> None:
    if label_column is not None:
        raise fault(path, None, f"only CSV and TSV files have a label column: leave out {LABEL_OPTION}")


def _built_in(name: str) -> Table:
    from sklearn import datasets  # takes a second to import

    if name == "digits":
        pixels, digits = datasets.load_digits(return_X_y=True)
        features, codes, labels = pixels / 16, digits >= 5, ["0-4", "5-9"]
    else:
        raw, benign = datasets.load_breast_cancer(return_X_y=True)
        features, codes, labels = (raw - raw.mean(0)) / raw.std(0), benign == 0, ["benign", "malignant"]
    summary = Summary(
        version=SUMMARY_VERSION,
        path=name,
        format="CSV",
        rows=len(features),
        width=features.shape[1],
        uses_index_zero=False,
        columns=None,
        label_name=None,
        label_position=features.shape[1],
        labels=labels,
    )
    return Table(summary, csr_array(features), codes.astype(np.int8))
