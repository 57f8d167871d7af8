"""Parquet files, through pyarrow."""

from .._text import StrPath, fault, open_unpacked
from .frames import typed_table
from .table import Table


def read_parquet(path: StrPath, decimal: str | None) -> Table:
    try:
        import pyarrow.parquet
    except ImportError:
        cure = "run pip install 'torchdqn[parquet]', or pip install pyarrow"
        raise fault(path, None, f"this is Parquet, which needs pyarrow: {cure}") from None
    with open_unpacked(path) as stream:
        try:
            # Whole numbers beside gaps stay whole, so that predict --keep copies a long ID unrounded.
            frame = pyarrow.parquet.ParquetFile(stream).read().to_pandas(integer_object_nulls=True)
        except MemoryError:
            raise
        except (pyarrow.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
            cause = f"the Parquet file is cut off, damaged or encrypted ({error!s:.80})"
            raise fault(path, None, f"{cause}: copy it again, or save the table as CSV") from None
    # pandas stores its index beside the columns. One with a name is data, and comes first, as in CSV.
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if named:
        frame = frame.reset_index(named)
    return typed_table(path, "Parquet", frame, range(1, len(frame) + 1), decimal)
