"""The one place where a user's file is unpacked and decoded into lines."""

from .archives import is_workbook, open_unpacked
from .cells import is_comment, is_missing, is_number, name_key
from .errors import FileError, StrPath, fault, show
from .lines import Line, TextFile, read_lines

__all__ = [
    "FileError",
    "Line",
    "StrPath",
    "TextFile",
    "fault",
    "is_comment",
    "is_missing",
    "is_number",
    "is_workbook",
    "name_key",
    "open_unpacked",
    "read_lines",
    "show",
]
