"""Keeping a rank's sockets out of its forked children.

A DataLoader's workers inherit every socket. They would hold a dead rank's links open, and its neighbours
would take it for out of reach, not for dead.
"""

import contextlib
import os
import socket
import stat
from collections.abc import Callable, Iterator
from pathlib import Path

_ours: dict[int, int] = {}  # the inode behind each descriptor, since a number is used again once it is closed


@contextlib.contextmanager
def kept_from_children(is_ours: Callable[[str, int], bool]) -> Iterator[None]:
    """Forked children close the sockets opened during the block that have an end which ``is_ours``.

    torch does not say which sockets it opens, and other threads may open theirs meanwhile. So they are told
    apart by the host and port of either end.
    """
    before = set(_sockets().values())
    yield
    for descriptor, inode in _sockets().items():
        if inode not in before and any(is_ours(*end) for end in _ends(descriptor)):
            _ours[descriptor] = inode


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


def _ends(descriptor: int) -> list[tuple[str, int]]:
    """The addresses of an internet socket's two ends, as far as it has them."""
    ends = []
    # With this flag, a default timeout does not make Python switch the socket to non-blocking.
    kind = socket.SOCK_STREAM | getattr(socket, "SOCK_NONBLOCK", 0)
    with contextlib.suppress(OSError), socket.socket(type=kind, fileno=os.dup(descriptor)) as copy:
        if copy.family in (socket.AF_INET, socket.AF_INET6):
            ends.append(copy.getsockname()[:2])
            ends.append(copy.getpeername()[:2])
    return ends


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
