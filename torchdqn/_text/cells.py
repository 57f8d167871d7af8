"""What a line or a cell is, judged by its text alone."""

import re
import unicodedata

_SPREADSHEET_ERROR = r"#N/A|#[A-Z/0]+[!?]|###+(?=[,;\t][-\d])"
# A row may begin with a spreadsheet's #N/A, and must not vanish as a comment.
_COMMENT = re.compile(rf"\s*(?!{_SPREADSHEET_ERROR})(#|%(?![\w ]*[,;\t])|//|```)")
_MISSING = re.compile(rf"|nan|na|n/a|<na>|null|\?|[-+]?inf(inity)?|{_SPREADSHEET_ERROR}", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*|,\d+)?|[.,]\d+)([eE][-+]?\d+)?")


def is_comment(text: str) -> bool:
    return _COMMENT.match(text) is not None


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or one of the usual ways to write that there is no value."""
    return _MISSING.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    """Whether a cell is written as a number, with a decimal point or a decimal comma."""
    return _NUMBER.fullmatch(cell) is not None


def name_key(name: str) -> str:
    """What two spellings of a name have in common."""
    return " ".join(unicodedata.normalize("NFC", name.casefold()).split())
