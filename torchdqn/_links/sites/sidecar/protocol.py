"""What a trainer and its sidecar say to each other, over the sidecar's standard input and output."""

import struct
from collections.abc import Iterator
from enum import IntEnum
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
    GONE = 6  # this session's other process has ended
    ACKNOWLEDGED = 7  # pieces of this session have arrived; their cost is in the body
    TIMEOUT = 8  # to the sidecar: the shortest timeout of the trainer's connections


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
