"""What a line or a cell is, judged by its text alone."""

import re
import unicodedata

_SPREADSHEET_ERROR = r"#N/A|#[A-Z/0]+[!?]|###+(?=[,;\t][-\d])"
# A row may begin with a spreadsheet's #N/A, and must not vanish as a comment.
_COMMENT = re.compile(rf"\s*(?!{_SPREADSHEET_ERROR})(#|%(?![\w ]*[,;\t])|//|```)")
_MISSING = re.compile(rf"|nan|na|n/a|<na>|null|\?|[-+]?inf(inity)?|{_SPREADSHEET_ERROR}", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*|,\d+)?|[.,]\d+)([eE][-+]?\d+)?")
_ESCAPED_CONTROL = re.compile(r"_x(00[01][0-9A-Fa-f])_")
_INVISIBLE = dict.fromkeys(map(ord, "\xad\u200b\u200e\u200f\u2060\ufeff"))
_NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x3000: 0x20, 0xFFE5: 0xA5, 0x2212: 0x2D}


def is_comment(text: str) -> bool:
    return _COMMENT.match(text) is not None


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or one of the usual ways to write that there is no value."""
    return _MISSING.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    """Whether a cell is written as a number, with a decimal point or a decimal comma."""
    return _NUMBER.fullmatch(cell) is not None


def narrow(text: str) -> str:
    """With ASCII in place of the full-width digits and signs that East Asian keyboards type."""
    return text if text.isascii() else text.translate(_NARROW)


def unescaped(text: str) -> str:
    """With a space for each control character that a workbook has written like ``_x000D_``."""
    return " ".join(_ESCAPED_CONTROL.sub(" ", text).split()) if "_x" in text else text


def plain_spelling(text: str) -> str:
    """Without a closing period, invisible characters, and Unicode's variants of a letter or digit."""
    plain = unicodedata.normalize("NFKC", unescaped(text)).translate(_INVISIBLE).strip()
    return plain.rstrip(". \N{IDEOGRAPHIC FULL STOP}") or text


def name_key(name: str) -> str:
    """What two spellings of a name have in common."""
    return " ".join(unicodedata.normalize("NFC", name.casefold()).split())
