"""Decoding a file into numbered lines."""

import codecs
import io
import re
from collections.abc import Generator

from .archives import open_unpacked
from .cells import is_comment
from .errors import StrPath, fault, show

Line = tuple[int, str]

MAX_LINE_LENGTH = 2**24

_UNDECODED = re.compile("[\udc80-\udcff]")
# As Windows does, read the five bytes that code page 1252 leaves open as control characters.
_WINDOWS_1252 = {code: bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(128, 160)}


class TextFile:
    """A file that can be read more than once.

    Without an ``encoding`` it is UTF-8, UTF-16 or UTF-32. A line that is none of these is read as
    Windows-1252, and ``guessed_code_page`` becomes True.
    """

    def __init__(self, path: StrPath, encoding: str | None = None) -> None:
        self.path = path
        self.guessed_code_page = False
        self._encoding = encoding

    def lines(self) -> Generator[Line, None, None]:
        """Yield the number (from 1) and text of each line that is not blank, without its line end."""
        path = self.path
        with open_unpacked(path) as stream:
            encoding = self._encoding or _detect_encoding(path, stream.read(512))
            stream.seek(0)
            errors = "surrogateescape" if encoding == "utf-8-sig" and not self._encoding else "strict"
            number = 0
            try:
                readline = io.TextIOWrapper(stream, encoding, errors).readline
                while text := readline(MAX_LINE_LENGTH + 1):
                    number += 1
                    text = text.rstrip("\n")
                    if len(text) > MAX_LINE_LENGTH:
                        cause = f"the line is longer than the limit of {MAX_LINE_LENGTH:,} characters"
                        raise fault(path, number, f"{cause}: put each row on a line of its own")
                    if "\0" in text:
                        raise fault(path, number, "this is binary data: save the file as plain text")
                    if not text.isascii():
                        text = self._tidy(text)
                    if text and not text.isspace():
                        yield number, text
            except LookupError:
                cure = "give a name such as cp1251 or shift_jis"
                raise fault(path, None, f"there is no encoding {show(encoding)}: {cure}") from None
            except UnicodeError:
                state = "in another encoding" if self._encoding else "cut off"
                cause = f"the {encoding.upper()} text is {state} or damaged, here or further down"
                raise fault(path, number + 1, f"{cause}: save the file again, as UTF-8") from None

    def _tidy(self, text: str) -> str:
        # Files joined end to end have byte-order marks in the middle.
        text = text.replace("\ufeff", "")
        if _UNDECODED.search(text):
            self.guessed_code_page |= not is_comment(text)
            text = text.encode(errors="surrogateescape").decode("latin-1").translate(_WINDOWS_1252)
        return text.replace("\N{MINUS SIGN}", "-")


def read_lines(path: StrPath) -> Generator[Line, None, None]:
    """The lines of a file that is read once."""
    return TextFile(path).lines()


def _detect_encoding(path: StrPath, start: bytes) -> str:
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        cause = "this is an old, encrypted or compressed workbook"
        raise fault(path, None, f"{cause}: save it as a plain .xlsx, or save the sheet as CSV")
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # With no mark, UTF-16 shows itself by the zero half of each ASCII character.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) == 0:
        return "utf-16-be" if even else "utf-16-le"
    return "utf-8-sig"
