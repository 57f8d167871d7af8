"""Decoding a file into numbered lines."""

import codecs
import io
import re
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from functools import partial
from itertools import tee
from typing import NamedTuple, TypeVar

from .archives import open_unpacked
from .cells import is_comment
from .errors import StrPath, fault, show

Line = tuple[int, str]

MAX_LINE_LENGTH = 2**24

_CHARACTERS_IN_A_BLOCK = 2**16
_T = TypeVar("_T")
_UNDECODED = re.compile("[\udc80-\udcff]")
# As Windows does, read the five bytes that code page 1252 leaves open as control characters.
_WINDOWS_1252 = {code: bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(128, 160)}


class Block(NamedTuple):
    """A run of lines. A reader that can take them all at once saves the time of a loop over them."""

    first_line: int
    line_count: int
    plain: str | None  # all of them, blank ones too, with their line ends; None if any may need attention
    lines: Callable[[], Iterable[Line]]


def lines_of(blocks: Iterable[Block]) -> Iterator[Line]:
    for block in blocks:
        yield from block.lines()


def look_ahead(blocks: Iterable[Block], look: Callable[[Iterable[Block]], _T]) -> tuple[_T, Iterable[Block]]:
    """What ``look`` makes of the first blocks, and all the blocks still."""
    ahead, everything = tee(blocks)
    return look(ahead), everything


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
        with closing(self.blocks()) as blocks:
            yield from lines_of(blocks)

    def blocks(self) -> Generator[Block, None, None]:
        path = self.path
        with open_unpacked(path) as stream:
            encoding = self._encoding or _detect_encoding(path, stream.read(512))
            stream.seek(0)
            errors = "surrogateescape" if encoding == "utf-8-sig" and not self._encoding else "strict"
            number = 0
            try:
                reader = io.TextIOWrapper(stream, encoding, errors)
                for run in _runs_up_to_an_error(reader) if errors == "strict" else _runs(reader):
                    text = run if run.endswith("\n") else run + "\n"
                    is_plain = text.isascii() and "\0" not in text and len(text) <= MAX_LINE_LENGTH
                    count, lines = text.count("\n"), partial(self._split, number + 1, text)
                    yield Block(number + 1, count, text if is_plain else None, lines)
                    number += count
            except LookupError:
                cure = "give a name such as cp1251 or shift_jis"
                raise fault(path, None, f"there is no encoding {show(encoding)}: {cure}") from None
            except UnicodeError:
                state = "in another encoding" if self._encoding else "cut off"
                cause = f"the {encoding.upper()} text is {state} or damaged, here or further down"
                raise fault(path, number + 1, f"{cause}: save the file again, as UTF-8") from None

    def _split(self, first_line: int, block: str) -> Iterator[Line]:
        for number, text in enumerate(block.split("\n"), first_line):
            if len(text) > MAX_LINE_LENGTH:
                cause = f"the line is longer than the limit of {MAX_LINE_LENGTH:,} characters"
                raise fault(self.path, number, f"{cause}: put each row on a line of its own")
            if "\0" in text:
                raise fault(self.path, number, "this is binary data: save the file as plain text")
            if not text.isascii():
                text = self._tidy(text)
            if text and not text.isspace():
                yield number, text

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


def _runs(reader: io.TextIOWrapper) -> Iterator[str]:
    """Texts that end where a line ends, unless that line is too long."""
    while text := reader.read(_CHARACTERS_IN_A_BLOCK):
        yield text + reader.readline(MAX_LINE_LENGTH + 1)


def _runs_up_to_an_error(reader: io.TextIOWrapper) -> Iterator[str]:
    """As ``_runs``, but a line at a time, because a long read that fails loses count of the good lines."""
    texts: list[str] = []
    size = 0
    try:
        while text := reader.readline(MAX_LINE_LENGTH + 1):
            texts.append(text)
            size += len(text)
            if size >= _CHARACTERS_IN_A_BLOCK:
                yield "".join(texts)
                texts, size = [], 0
    except UnicodeError:
        if texts:
            yield "".join(texts)
        raise
    if texts:
        yield "".join(texts)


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
