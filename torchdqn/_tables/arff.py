"""Weka's ARFF files, dense or sparse, through liac-arff."""

import re
from array import array
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

from .._text import FileError, Line, StrPath, fault, is_comment, narrow, show
from .frames import typed_table
from .table import Table

_BATCH_CELLS = 2**18
_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_REMARK = re.compile(rf"({_QUOTED})|\s%.*")
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.*)", re.IGNORECASE)
# The library would cut the fractions off an integer, and knows no dates.
_TYPES = {"numeric": "numeric", "real": "numeric", "integer": "numeric", "string": "string", "date": "string"}
_CAUSES = {
    "BadAttributeFormat": "cannot be read: write it like @attribute age numeric",
    "BadAttributeType": "has no known type: use numeric, string, date or a list such as {yes,no}",
    "BadAttributeName": "repeats a name: give each attribute its own",
    "BadDataFormat": "does not have one value for each @attribute: add or delete some, and write ? for a gap",
    "BadNominalValue": "has a value that its @attribute does not list: correct it, or add it to the list",
    "BadNumericalValue": "has a word where its @attribute says numeric: correct it, or write ? for a gap",
}
_OTHER_CAUSE = "is not ARFF: separate values by commas, quote those with spaces, and give rows no weights"


def read_arff(path: StrPath, lines: Iterable[Line], decimal: str | None) -> Table:
    import arff
    import pandas as pd

    source = _Source(lines)
    try:
        content = arff.load(source.texts(), return_type=arff.DENSE_GEN)
        attributes, frames = content["attributes"], []
        while batch := list(islice(content["data"], _BATCH_CELLS // len(attributes) + 1)):
            frames.append(pd.DataFrame(batch))
    except FileError:
        raise
    except (arff.ArffException, ValueError, IndexError, TypeError) as error:
        if source.is_spent and not source.in_data:
            raise fault(path, None, "this ARFF file has no @data line: put one above the rows") from None
        line, text = source.current
        raise fault(path, line, f"{show(text)} {_CAUSES.get(type(error).__name__, _OTHER_CAUSE)}") from None
    frame = pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=range(len(attributes)))
    frame = frame.astype({at: _dtype(kind) for at, (_, kind) in enumerate(attributes)})
    frame.columns = [name for name, _ in attributes]
    return typed_table(path, "ARFF", frame, source.row_lines, decimal)


def _dtype(kind: Any) -> str:
    return "category" if isinstance(kind, list) else "float64" if kind == "NUMERIC" else "object"


class _Source:
    """The lines in the narrow form that the library takes, and the one that it is reading."""

    def __init__(self, lines: Iterable[Line]) -> None:
        self._lines = lines
        self.current: Line = (1, "")
        self.row_lines = array("q")
        self.in_data = self.is_spent = False

    def texts(self) -> Iterator[str]:
        yield "@relation table"
        for line, written in self._lines:
            text = written.strip()
            self.current = line, text
            if text[0] == "%" or (is_comment(text) and "," not in text):
                continue
            if "%" in text:
                text = _REMARK.sub(lambda match: match[1] or "", text).rstrip()
            if self.in_data:
                self.row_lines.append(line)
                yield text if "," in text or text[0] == "{" else text.replace("\t", ",")
            elif match := _ATTRIBUTE.fullmatch(text):
                # A range may follow a type, as in "real [0, 1]", and a format follows "date".
                kind = re.split(r"[\s\[(]", narrow(match[2]))[0].lower()
                yield f"@attribute {match[1]} {_TYPES.get(kind, match[2])}"
            elif not text.lower().startswith("@relation"):
                self.in_data = text.lower().startswith("@data")
                yield text
        self.is_spent = True
