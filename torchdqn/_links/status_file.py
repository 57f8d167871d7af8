"""The file in which a running node shows its status, so that ``torchdqn status`` needs no port.

The writer holds a POSIX lock on it. The system lifts that lock when the process dies, and a forked child does
not inherit it. A second process with the same site file cannot get it, and so cannot speak for the first.
"""

import contextlib
import hashlib
import json
import os
import sys
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

VERSION = 1
_KEPT_FILES = 256
_LARGEST_FILE = 1 << 22
_held: set[Path] = set()  # a process cannot see its own locks, and lifts them by reading the file


def folder() -> Path:
    """This user's, for ranks without a site file, and for sites whose own folder is read-only."""
    user = os.getuid() if hasattr(os, "getuid") else 0
    path = Path(tempfile.gettempdir(), f"torchdqn-{user}")
    path.mkdir(mode=0o700, exist_ok=True)
    if os.name == "posix" and (path.lstat().st_uid != user or path.lstat().st_mode & 0o022):
        raise PermissionError(f"{path} is not this user's alone: remove it, or set TMPDIR")
    return path


def spare_name(site_file: Path) -> str:
    return f"site-{hashlib.sha256(bytes(site_file)).hexdigest()[:16]}.status"


def newest_first(pattern: str) -> list[Path]:
    dated = []
    for path in folder().glob(pattern):
        with contextlib.suppress(OSError):
            dated.append((path.stat().st_mtime, path))
    return [path for _, path in sorted(dated, reverse=True)]


class StatusFile:
    def __init__(self, site_file: Path | None) -> None:
        self._site_file = site_file
        self._open: tuple[Path, int] | None = None

    def write(self, status: Mapping[str, Any]) -> None:
        """Raises OSError. Blanks cover the rest of a longer text, so that one write is enough."""
        if self._open is not None and not self._open[0].exists():
            self.close()
        if self._open is None:
            self._open = self._claim()
        descriptor = self._open[1]
        _lock(descriptor, exclusive=True)  # again, in case this process has read the file
        os.lseek(descriptor, 0, os.SEEK_SET)
        os.write(descriptor, json.dumps(status).encode().ljust(os.fstat(descriptor).st_size))

    def close(self) -> None:
        if self._open is not None:
            (path, descriptor), self._open = self._open, None
            _held.discard(path)
            os.close(descriptor)

    def _claim(self) -> tuple[Path, int]:
        flags, site = os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0), self._site_file
        descriptor = None
        if site is not None:
            with contextlib.suppress(OSError):
                descriptor = os.open(path := site.with_suffix(".status"), flags, 0o600)
        if descriptor is None:
            for old in newest_first("*.status")[_KEPT_FILES:]:
                old.unlink(missing_ok=True)
            path = folder() / (f"process-{os.getpid()}.status" if site is None else spare_name(site))
            descriptor = os.open(path, flags, 0o600)
        if _lock(descriptor, exclusive=True) is False:
            os.close(descriptor)
            raise BlockingIOError(f"another process writes {path}")
        _held.add(path)
        return path, descriptor


def read_status(path: Path) -> tuple[Any, bool | None]:
    """Its content, None if that is no JSON, and whether its writer lives, None if the system cannot tell."""
    with path.open("rb", buffering=0) as stream:
        content, last = None, None
        for _ in range(20):  # a read may see half of a write
            stream.seek(0)
            if (text := stream.read(_LARGEST_FILE)) == last:
                with contextlib.suppress(ValueError, RecursionError):
                    content = json.loads(text)
                    break
                time.sleep(0.01)
            last = text
        free = False if path in _held else _lock(stream.fileno(), exclusive=False)
        return content, None if free is None else not free


def _lock(descriptor: int, exclusive: bool) -> bool | None:
    """None where there are no locks."""
    if sys.platform == "win32":
        return None
    import fcntl

    try:
        fcntl.lockf(descriptor, fcntl.LOCK_NB | (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH))
    except (BlockingIOError, PermissionError):
        return False
    except OSError:
        return None
    return True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_held.clear)
