"""From a name or a path to a data set."""

from collections.abc import Sequence

from .._tables.two_classes.dataset import Dataset
from .._tables.two_classes.schema import agree, conform
from .._tables.two_classes.strict import read_table
from .._text import StrPath


def load_dataset(
    name_or_path: StrPath,
    *,
    data_dir: StrPath | None = None,
    label_column: int | str | None = None,
    classes: Sequence[str] | None = None,
    dimension: int | None = None,
) -> Dataset:
    """Read a LIBSVM, CSV, TSV or xlsx file, plain or compressed, or a data set by its name.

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
