"""The one place where a user's file is unpacked and decoded into lines."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

StrPath = str | os.PathLike[str]
Line = tuple[int, str]

MAX_TEXT_BYTES = 8 * 2**30
MAX_LINE_LENGTH = 2**24
# Real data sets shrink about 60-fold at best, so an archive bomb shows itself long before MAX_TEXT_BYTES.
MAX_EXPANSION = 200
ALWAYS_UNPACKED_BYTES = 2**27

_CHUNK_BYTES = 2**18
_KEPT_IN_MEMORY_BYTES = 2**25
_SPREADSHEET_ERROR = r"#N/A|#[A-Z/0]+[!?]|###+(?=[,;\t][-\d])"
# A row may begin with a spreadsheet's #N/A, and must not vanish as a comment.
_COMMENT = re.compile(rf"\s*(?!{_SPREADSHEET_ERROR})(#|%(?![\w ]*[,;\t])|//|```)")
_MISSING = re.compile(rf"|nan|na|n/a|<na>|null|\?|[-+]?inf(inity)?|{_SPREADSHEET_ERROR}", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*|,\d+)?|[.,]\d+)([eE][-+]?\d+)?")
_UNDECODED = re.compile("[\udc80-\udcff]")


class FileError(ValueError):
    """A file cannot be used. The message is one line: the file, the line, the cause and the cure."""


def fault(path: StrPath, line: int | None, message: str) -> FileError:
    """The error for a place in a file."""
    place = f"{os.fspath(path)}" if line is None else f"{os.fspath(path)}, line {line}"
    return FileError(" ".join(f"{place}: {message}".splitlines()))


def show(text: str) -> str:
    """Quote a file's text for a message: short, and with control characters escaped."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def is_comment(text: str) -> bool:
    return _COMMENT.match(text) is not None


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or one of the usual ways to write that there is no value."""
    return _MISSING.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    """Whether a cell is written as a number, with a decimal point or a decimal comma."""
    return _NUMBER.fullmatch(cell) is not None


def read_lines(path: StrPath) -> Generator[Line, None, None]:
    """Yield the number (from 1) and text of each line that is not blank, without its line end."""
    with open_unpacked(path) as stream:
        encoding = _encoding(path, stream.read(512))
        stream.seek(0)
        errors = "surrogateescape" if encoding == "utf-8-sig" else "strict"
        reader = io.TextIOWrapper(stream, encoding, errors)
        number = 0
        try:
            while text := reader.readline(MAX_LINE_LENGTH + 1):
                number += 1
                text = text.rstrip("\n")
                if len(text) > MAX_LINE_LENGTH:
                    cause = f"the line is longer than the limit of {MAX_LINE_LENGTH:,} characters"
                    raise fault(path, number, f"{cause}: put each row on a line of its own")
                if "\0" in text:
                    raise fault(path, number, "this is binary data: save the file as plain text")
                if not text.isascii():
                    text = _tidy(path, number, text)
                if text and not text.isspace():
                    yield number, text
        except UnicodeError:
            cause = f"the {encoding.upper()} text is cut off or damaged, here or further down"
            raise fault(path, number + 1, f"{cause}: save the file again, as UTF-8") from None


@contextmanager
def open_unpacked(path: StrPath) -> Iterator[IO[bytes]]:
    """Open a plain, gzip, bzip2 or xz file, told apart by content, as a seekable stream of its bytes."""
    file = Path(path)
    try:
        if not file.is_file():
            cause = "this is a folder, pipe or device" if file.exists() else "there is no such file"
            raise fault(path, None, f"{cause}: give the path of a file")
        if file.stat().st_size > MAX_TEXT_BYTES:
            raise _too_large(path)
        with file.open("rb") as raw:
            archive = _open_archive(raw)
            if archive is None:
                yield raw
            else:
                with archive:
                    yield _checked(path, archive, raw)
    except OSError as error:
        raise fault(path, None, f"cannot be read ({error.strerror}): check its path and rights") from None


def _open_archive(raw: IO[bytes]) -> io.BufferedIOBase | None:
    start = raw.read(6)
    raw.seek(0)
    if start.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=raw)
    if re.match(rb"BZh\d", start):
        return bz2.BZ2File(raw)
    if start.startswith(b"\xfd7zXZ"):
        return lzma.LZMAFile(raw)
    return None


def _checked(path: StrPath, archive: io.BufferedIOBase, raw: IO[bytes]) -> IO[bytes]:
    """Run through an archive before anything is parsed, so that a bomb or a broken one costs no memory."""
    kept = io.BytesIO()
    size, line = 0, 1
    try:
        while chunk := archive.read1(_CHUNK_BYTES):
            size += len(chunk)
            line += chunk.count(b"\n")
            if size > MAX_TEXT_BYTES:
                raise _too_large(path)
            if size > max(ALWAYS_UNPACKED_BYTES, MAX_EXPANSION * raw.tell()):
                cause = f"the archive unpacks to more than the limit of {MAX_EXPANSION} times its size"
                raise fault(path, None, f"{cause}: if you trust it, unpack it first")
            if size <= _KEPT_IN_MEMORY_BYTES:
                kept.write(chunk)
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        state = "cut off" if isinstance(error, EOFError) else "damaged"
        raise fault(path, line, f"the archive is {state}: copy or download it again") from None
    stream = kept if size <= _KEPT_IN_MEMORY_BYTES else archive
    stream.seek(0)
    return cast(IO[bytes], stream)


def _too_large(path: StrPath) -> FileError:
    cause = f"the text is larger than the limit of {MAX_TEXT_BYTES / 2**30:g} GiB"
    return fault(path, None, f"{cause}: split it into a file per rank")


def _encoding(path: StrPath, start: bytes) -> str:
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise fault(path, None, "this is a zip archive or a workbook: unpack it, or save the sheet as CSV")
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # With no mark, UTF-16 shows itself by the zero half of each ASCII character.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) == 0:
        return "utf-16-be" if even else "utf-16-le"
    return "utf-8-sig"


def _tidy(path: StrPath, number: int, text: str) -> str:
    # Files joined end to end have byte-order marks in the middle.
    text = text.replace("\ufeff", "").replace("\N{MINUS SIGN}", "-")
    if _UNDECODED.search(text) and not is_comment(text):
        raise fault(path, number, "the text's encoding is neither UTF-8 nor UTF-16: save the file as UTF-8")
    return text
