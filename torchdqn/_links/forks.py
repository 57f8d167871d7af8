"""Keeping a rank's sockets out of its forked children.

A DataLoader's workers inherit every socket. They would hold a dead rank's links open, and its neighbours
would take it for out of reach, not for dead.
"""

import contextlib
import os
import socket
import stat
from collections.abc import Iterator
from pathlib import Path

_ours: dict[int, int] = {}  # the inode behind each descriptor, since a number is used again once it is closed


@contextlib.contextmanager
def kept_from_children() -> Iterator[None]:
    """Forked children close the internet sockets that were opened during the block."""
    before = set(_sockets().values())
    yield
    _ours.update({fd: inode for fd, inode in _sockets().items() if inode not in before and _is_internet(fd)})


def _sockets() -> dict[int, int]:
    found = {}
    with contextlib.suppress(OSError):  # Windows has no such folder, and no fork
        for path in Path("/dev/fd").iterdir():
            if inode := _socket_inode(int(path.name)):
                found[int(path.name)] = inode
    return found


def _socket_inode(descriptor: int) -> int | None:
    try:
        status = os.fstat(descriptor)
    except OSError:
        return None
    return status.st_ino if stat.S_ISSOCK(status.st_mode) else None


def _is_internet(descriptor: int) -> bool:
    """Others, such as the pipes to a DataLoader's workers, may have been opened by another thread."""
    try:
        with socket.socket(fileno=os.dup(descriptor)) as copy:
            return copy.family in (socket.AF_INET, socket.AF_INET6)
    except OSError:
        return False


def _close_in_child() -> None:
    # Replaced rather than closed, so that the number cannot come to mean another file.
    for descriptor, inode in _ours.items():
        if _socket_inode(descriptor) == inode:
            nothing = os.open(os.devnull, os.O_RDWR)
            os.dup2(nothing, descriptor)
            os.close(nothing)
    _ours.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_in_child)
