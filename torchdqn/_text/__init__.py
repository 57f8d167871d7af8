"""The one place where a user's file is unpacked and decoded into lines."""

from .archives import is_workbook, open_unpacked
from .cells import is_comment, is_missing, is_number, name_key
from .errors import FileError, StrPath, fault, show
from .lines import Block, Line, TextFile, lines_of, look_ahead, read_lines

__all__ = [
    "Block",
    "FileError",
    "Line",
    "StrPath",
    "TextFile",
    "fault",
    "is_comment",
    "is_missing",
    "is_number",
    "is_workbook",
    "lines_of",
    "look_ahead",
    "name_key",
    "open_unpacked",
    "read_lines",
    "show",
]
