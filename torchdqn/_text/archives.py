"""Compressed files, opened within limits."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, cast

from .errors import FileError, StrPath, fault

MAX_TEXT_BYTES = 8 * 2**30
# Real data sets shrink about 60-fold at best, so an archive bomb shows itself long before MAX_TEXT_BYTES.
MAX_EXPANSION = 200
ALWAYS_UNPACKED_BYTES = 2**27

_CHUNK_BYTES = 2**18
_KEPT_IN_MEMORY_BYTES = 2**25
_ZIP = b"PK\x03\x04"
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


@contextmanager
def open_unpacked(path: StrPath) -> Iterator[IO[bytes]]:
    """Open a plain, gzip, bzip2, xz or zip file, told apart by content, as a seekable stream of its bytes."""
    file = Path(path)
    try:
        if not file.is_file():
            cause = "this is a folder, pipe or device" if file.exists() else "there is no such file"
            raise fault(path, None, f"{cause}: give the path of a file")
        if file.stat().st_size > MAX_TEXT_BYTES:
            raise _too_large(path)
        with file.open("rb") as raw:
            archive = _open_archive(path, raw)
            if archive is None:
                yield raw
            else:
                with archive:
                    yield _checked(path, archive, raw)
    except OSError as error:
        raise fault(path, None, f"cannot be read ({error.strerror}): check its path and rights") from None


def first_bytes(path: StrPath) -> bytes:
    """Enough of the unpacked content to tell its format. What is wrong with a file is left to its reader."""
    with suppress(*_DAMAGE):
        if Path(path).is_file():
            with Path(path).open("rb") as raw:
                return (_open_archive(path, raw) or raw).read(32)
    return b""


def _open_archive(path: StrPath, raw: IO[bytes]) -> io.BufferedIOBase | None:
    start = raw.read(6)
    raw.seek(0)
    if start.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=raw)
    if re.match(rb"BZh\d", start):
        return bz2.BZ2File(raw)
    if start.startswith(b"\xfd7zXZ"):
        return lzma.LZMAFile(raw)
    return _only_member(path, raw) if start.startswith(_ZIP) else None


def is_workbook(path: StrPath) -> bool:
    """Whether the file is an Excel workbook. One that unpacks beyond the limits is refused."""
    try:
        if not Path(path).is_file():
            return False
        with zipfile.ZipFile(path) as archive:
            sizes = {member.filename: member.file_size for member in archive.infolist()}
    except (*_DAMAGE, NotImplementedError):
        return False
    if "xl/workbook.xml" not in sizes:
        return False
    limit = min(MAX_TEXT_BYTES, max(ALWAYS_UNPACKED_BYTES, MAX_EXPANSION * Path(path).stat().st_size))
    if sum(sizes.values()) > limit:
        raise fault(path, None, f"the workbook unpacks to more than {limit:,} bytes: save the sheet as CSV")
    return True


def _only_member(path: StrPath, raw: IO[bytes]) -> io.BufferedIOBase:
    try:
        archive = zipfile.ZipFile(raw)
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX/" not in name]
        if len(names) == 1:
            return cast(io.BufferedIOBase, archive.open(names[0]))
        cause = f"this is a zip archive or a workbook of {len(names)} files"
    except (*_DAMAGE, RuntimeError):
        cause = "this zip archive or workbook is damaged or encrypted"
    raise fault(path, None, f"{cause}: unpack it, or save the sheet as CSV")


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
    except _DAMAGE as error:
        state = "cut off" if isinstance(error, EOFError) else "damaged"
        raise fault(path, line, f"the archive is {state}: copy or download it again") from None
    stream = kept if size <= _KEPT_IN_MEMORY_BYTES else archive
    stream.seek(0)
    return cast(IO[bytes], stream)


def _too_large(path: StrPath) -> FileError:
    cause = f"the text is larger than the limit of {MAX_TEXT_BYTES / 2**30:g} GiB"
    return fault(path, None, f"{cause}: split it into a file per rank")
