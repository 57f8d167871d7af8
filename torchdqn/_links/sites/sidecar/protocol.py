"""What a trainer and its sidecar say to each other, over the sidecar's standard input and output."""

import hashlib
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import IntEnum, StrEnum
from typing import IO

PIECE_BYTES = 1 << 16  # the most data in one gRPC message: small, as progress within one cannot be seen
WINDOW_BYTES = 1 << 24  # the most that awaits acknowledgement: enough for 1 Gbit/s over 130 ms
FIRST_LINE = b"\0the records of torchdqn's sidecar follow\n"
AUTHORITY = "torchdqn network"  # the issuer of every site's certificate

_HEADER = struct.Struct("<BII")  # kind, subject, length of the body


class Record(IntEnum):
    """The subject of a record is a rank or a session's number, as its comment says."""

    CONFIGURE = 0  # to the sidecar, first of all: its settings as JSON
    CONNECT = 1  # to the sidecar: keep a session with this rank; its address, if it has one
    DATA = 2  # either way: a piece for, or from, this session
    STARTED = 3  # the sidecar is running; a body says why it cannot
    OBSTACLE = 4  # why this rank is not connected, or "" once it is, and whether it may only be late, as JSON
    SESSION = 5  # this session has begun, with the rank in the body
    GONE = 6  # this session is over, for the ``Ending`` in the body
    ACKNOWLEDGED = 7  # pieces of this session have arrived; their cost is in the body
    TIMEOUT = 8  # to the sidecar: the shortest timeout of the trainer's connections
    RESET = 9  # to the sidecar: replace this session, which the trainer has given up
    ROSTER = 10  # either way: a newer roster as JSON, from this rank
    EVENT = 11  # for the log: what this rank did, and whether that deserves a warning, as JSON
    REMOVED = 12  # this rank says that the trainer's site was removed from the network


Report = Callable[[Record, int, bytes], None]


class Ending(StrEnum):
    """Why a session is over. Each completes "site b ..."."""

    LEFT = "has ended (it crashed, was killed, or left)"
    REMOVED = "was removed from the network"
    RESET = "began its link afresh, after a damaged message"
    REFUSES = "refuses this site, which was removed from the network"


@dataclass(frozen=True)
class Keys:
    """In PEM form."""

    authority: str  # the network's certificate
    certificate: str  # this rank's, signed by the authority
    key: str = field(repr=False)

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.authority.encode()).hexdigest()[:16]


def identity(rank: int) -> str:
    """The name in a rank's certificate. It is compared, and never looked up."""
    return f"rank-{rank}.torchdqn.invalid"


def cost(piece: bytes | bytearray | memoryview) -> int:
    """The memory that a piece takes while it awaits acknowledgement."""
    return len(piece) + 512


def encode_record(kind: Record, subject: int, body: bytes | bytearray | memoryview) -> bytes:
    return _HEADER.pack(kind, subject, len(body)) + body


def write_all(stream: IO[bytes], record: bytes) -> None:
    data = memoryview(record)
    while data:
        data = data[stream.write(data) :]


def read_records(stream: IO[bytes]) -> Iterator[tuple[Record, int, bytes]]:
    """Each record of a buffered stream, until the other process ends."""
    while len(header := stream.read(_HEADER.size)) == _HEADER.size:
        kind, subject, length = _HEADER.unpack(header)
        if len(body := stream.read(length)) < length:
            return
        yield Record(kind), subject, body
