"""From a name or a path to a data set."""

import os
from collections.abc import Sequence

from .._classifier.agreement import agree
from .._classifier.choices import Choices
from .._classifier.opening import open_labelled
from .._classifier.pooling import OneSite
from .._tables.table import ReadOptions
from .._text import StrPath
from ._dataset import Dataset


def load_dataset(
    name_or_path: StrPath,
    *,
    data_dir: StrPath | None = None,
    label_column: int | str | None = None,
    classes: Sequence[str] | None = None,
    dimension: int | None = None,
) -> Dataset:
    """Read a LIBSVM, CSV, TSV, xlsx, ARFF or Parquet file, plain or compressed, or a data set by its name.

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
    choices = Choices(label_column, strict=True, classes=classes, dimension=dimension)
    agreed = agree(
        open_labelled(os.fspath(name_or_path), choices, ReadOptions(), data_dir), choices, OneSite()
    )
    negative, positive = agreed.encoding.classes
    return Dataset(*agreed.examples.signed(), (negative, positive))
