"""The one place where a user's file is unpacked and decoded into lines."""

from .archives import first_bytes, is_workbook, open_unpacked
from .cells import is_comment, is_missing, is_number, name_key, narrow, plain_spelling, unescaped
from .errors import FileError, StrPath, fault, noting, show
from .lines import Block, Line, TextFile, lines_of, look_ahead, read_lines

__all__ = [
    "Block",
    "FileError",
    "Line",
    "StrPath",
    "TextFile",
    "fault",
    "first_bytes",
    "is_comment",
    "is_missing",
    "is_number",
    "is_workbook",
    "lines_of",
    "look_ahead",
    "name_key",
    "narrow",
    "noting",
    "open_unpacked",
    "plain_spelling",
    "read_lines",
    "show",
    "unescaped",
]
