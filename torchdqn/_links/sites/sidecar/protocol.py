"""What a trainer and its sidecar say to each other, over the sidecar's standard input and output."""

import struct
from collections.abc import Iterator
from enum import IntEnum
from typing import IO

PIECE_BYTES = 1 << 16  # the most data in one gRPC message: small, as progress within one cannot be seen
LARGEST_RECORD = PIECE_BYTES + 64
LANE_BYTES = 4  # pieces that start with the same bytes keep their order; different lanes take turns

_HEADER = struct.Struct("<BII")  # kind, subject, length of the body


class Record(IntEnum):
    """The subject of a record is a rank or a session's number, as its comment says."""

    CONFIGURE = 0  # to the sidecar, first of all: its settings as JSON
    CONNECT = 1  # to the sidecar: keep a session with this rank; its address and the timeout as JSON
    DATA = 2  # either way: a piece for, or from, this session
    STARTED = 3  # the sidecar is running; a body says why it cannot
    OBSTACLE = 4  # why this rank is not connected
    SESSION = 5  # this session has begun, with the rank in the body
    GONE = 6  # this session's other process has ended


def identity(rank: int) -> str:
    """The name in a rank's certificate. It is compared, and never looked up."""
    return f"rank-{rank}.torchdqn.invalid"


def encode_record(kind: Record, subject: int, *parts: bytes | bytearray | memoryview) -> bytes:
    return b"".join([_HEADER.pack(kind, subject, sum(memoryview(part).nbytes for part in parts)), *parts])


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
