"""Errors that point to a place in a file."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

StrPath = str | os.PathLike[str]


class FileError(ValueError):
    """A file cannot be used. The message is one line: the file, the line, the cause and the cure."""


def fault(path: StrPath, line: int | None, message: str) -> FileError:
    """The error for a place in a file."""
    place = f"{os.fspath(path)}" if line is None else f"{os.fspath(path)}, line {line}"
    return FileError(" ".join(f"{place}: {message}".splitlines()))


@contextmanager
def noting(path: StrPath, notes: Sequence[str]) -> Iterator[None]:
    """Add the notes on a file to an error about that file."""
    try:
        yield
    except FileError as error:
        if not notes or not str(error).startswith((f"{os.fspath(path)}:", f"{os.fspath(path)}, line")):
            raise
        raise FileError(f"{error} (note: {'; '.join(notes)})") from None


def show(text: str) -> str:
    """Quote a file's text for a message: short, and with control characters escaped."""
    return repr(text if len(text) <= 40 else text[:37] + "...")
