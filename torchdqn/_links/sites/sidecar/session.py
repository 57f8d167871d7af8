"""Pieces of data between two processes, in order and exactly once, over gRPC streams that come and go.

Pieces are numbered, and kept until the other end acknowledges them. A new stream starts at the first one
that is not acknowledged, and the receiver skips what it already has.
"""

import asyncio
import json
import math
import struct
from collections import deque
from typing import Any, Protocol

from .gate import Gate
from .protocol import PIECE_BYTES, Ending, Record, Report, cost

_HEADER = struct.Struct("<BQQ")  # kind, the piece's number, pieces received so far
_PIECE, _ACKNOWLEDGEMENT, _FAREWELL, _ROSTER, _DISMISSAL = range(5)
LARGEST_MESSAGE = 16 * PIECE_BYTES  # a roster of the most ranks

TICK_SECONDS = 0.5  # every stream carries at least one message a tick
# A silent stream is replaced early enough to meet the timeout. On a slow link it may only be busy, and all
# that it has under way would be sent twice, so a long timeout is used to wait longer.
_SHARE_OF_TIMEOUT = 1 / 3
_LEAST_PATIENCE, _USUAL_PATIENCE, _MOST_PATIENCE = 4, 40, 128  # in ticks
_BATCH_BYTES = 1 << 21  # acknowledged at once, without waiting for the tick


class Call(Protocol):
    """Either end of a gRPC call that streams both ways."""

    async def read(self) -> Any: ...

    async def write(self, message: bytes, /) -> None: ...


class _Stream:
    def __init__(self, call: Call, dialled: bool) -> None:
        self.call = call
        self.dialled = dialled  # by this end
        self.cursor = 0  # the next piece to write
        self.age = 0  # in ticks, which unlike seconds do not pass while this process is held up
        self.silence = 0
        self.must_acknowledge = False
        self.said_farewell = False
        self.roster = 0  # the number of the latest that was written
        self.wake = asyncio.Event()
        self.ended = asyncio.Event()


class Session:
    def __init__(self, number: int, rank: int, process: str, gate: Gate, report: Report) -> None:
        self.number = number
        self.rank = rank
        self.process = process  # a random name of the other end
        self.received = 0
        self.ending: Ending | None = None
        self.told = False  # the other end has hung up after this one's farewell
        self._gate = gate
        self._report = report
        self._streams: list[_Stream] = []  # the first carries the pieces; if both sites dial there are two
        self._unacknowledged: deque[bytes] = deque()
        self._acknowledged = 0
        self._freed = 0  # the cost of acknowledged pieces that the trainer has not heard of
        self._bytes_to_acknowledge = 0
        self._timeout = math.inf
        self._doublings = 0  # of the patience
        self._leaving = False
        self._flush_first = True

    @property
    def over(self) -> bool:
        return self.ending is not None

    @property
    def connected(self) -> bool:
        return any(stream.silence <= self._patience for stream in self._streams)

    @property
    def _patience(self) -> float:
        """The ticks of silence after which a stream is replaced."""
        usual = min(max(_SHARE_OF_TIMEOUT * self._timeout / TICK_SECONDS, _LEAST_PATIENCE), _USUAL_PATIENCE)
        return min(usual * (1 << self._doublings), _MOST_PATIENCE)

    def send(self, piece: bytes) -> None:
        self._unacknowledged.append(piece)
        self._wake()

    def acknowledge(self, count: int) -> None:
        """The other end has the first ``count`` pieces."""
        while self._acknowledged < count and self._unacknowledged:
            self._freed += cost(self._unacknowledged.popleft())
            self._acknowledged += 1
        if self._freed >= _BATCH_BYTES:
            self._report(Record.ACKNOWLEDGED, self.number, b"%d" % self._freed)
            self._freed = 0

    def leave(self, flush_first: bool) -> None:
        """Tell the other end that this site's trainer has ended."""
        self._leaving, self._flush_first = True, flush_first
        self._wake()

    def end(self, ending: Ending) -> None:
        """No more pieces pass. A site that was removed is told so, and has a moment to hang up."""
        if not self.over:
            self.ending = ending
            self._unacknowledged.clear()
            for stream in self._streams:
                stream.wake.set()
                if ending is Ending.REMOVED:
                    asyncio.get_running_loop().call_later(4 * TICK_SECONDS, stream.ended.set)
                else:
                    stream.ended.set()
            self._report(Record.GONE, self.number, ending.encode())

    def tick(self, timeout: float) -> None:
        self._timeout = timeout
        for stream in self._streams:
            stream.age += 1
            stream.silence += 1
            stream.must_acknowledge = True
            stream.wake.set()
        self._drop_silent_streams()

    async def carry(self, call: Call, dialled: bool) -> None:
        """Use ``call`` until it breaks, or falls silent and is replaced."""
        if self.over:
            return
        stream = _Stream(call, dialled)
        self._streams.append(stream)
        self._drop_silent_streams()
        # An end dials again only when it has given its last stream up, which the other may not have seen.
        for earlier in [other for other in self._streams[:-1] if other.dialled == dialled]:
            self._drop(earlier)
        jobs = (self._read(stream), self._write(stream), stream.ended.wait())
        tasks = [asyncio.ensure_future(job) for job in jobs]
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            self.told |= stream.said_farewell
            self._drop(stream)
            for task in tasks:
                task.cancel()
            # Whatever broke the stream, the cure is a new one.
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _read(self, stream: _Stream) -> None:
        while isinstance(message := await stream.call.read(), bytes):
            if self.over:
                continue
            kind, number, received = _HEADER.unpack_from(message)
            stream.silence = 0
            self.acknowledge(received)
            if kind == _FAREWELL:
                self.end(Ending.LEFT)
            elif kind == _DISMISSAL and self._gate.roster is not None:
                self._report(Record.REMOVED, self.rank, b"")
                self.end(Ending.REFUSES)
            elif kind == _ROSTER:
                self._gate.offer(json.loads(message[_HEADER.size :]), self.rank)
            elif kind == _PIECE and number == self.received:
                self.received += 1
                self._report(Record.DATA, self.number, message[_HEADER.size :])
                self._bytes_to_acknowledge += len(message)
                if self._bytes_to_acknowledge >= _BATCH_BYTES:
                    stream.must_acknowledge = True
                    stream.wake.set()

    async def _write(self, stream: _Stream) -> None:
        while stream in self._streams:
            stream.cursor = max(stream.cursor, self._acknowledged)
            index = stream.cursor - self._acknowledged
            carries = stream is self._streams[0]
            has_piece = carries and index < len(self._unacknowledged)
            if self.over:
                if self.ending is Ending.REMOVED:
                    await self._put(stream, _DISMISSAL)
                await stream.ended.wait()
                return
            if stream.roster < self._gate.number:
                stream.roster = self._gate.number
                await self._put(stream, _ROSTER, json.dumps(self._gate.roster).encode())
            elif carries and self._leaving and not (has_piece and self._flush_first):
                stream.said_farewell = True
                await self._put(stream, _FAREWELL)
                await stream.ended.wait()
            elif has_piece:
                await self._put(stream, _PIECE, self._unacknowledged[index])
                stream.cursor += 1
            elif stream.must_acknowledge:
                await self._put(stream, _ACKNOWLEDGEMENT)
            else:
                stream.wake.clear()
                await stream.wake.wait()

    async def _put(self, stream: _Stream, kind: int, piece: bytes = b"") -> None:
        stream.must_acknowledge = False
        self._bytes_to_acknowledge = 0
        await stream.call.write(_HEADER.pack(kind, stream.cursor, self.received) + piece)

    def _drop_silent_streams(self) -> None:
        """A silent stream is kept until there is a better one, since it may only be slow."""
        silent = [stream for stream in self._streams if stream.silence > self._patience]
        if silent and self.connected:
            # If even a young stream falls silent, the link may be too slow for one piece in that time.
            young = silent[0].age - silent[0].silence < 2 * self._patience
            self._doublings = min(self._doublings + 1, 5) if young else 0
            for stream in silent:
                self._drop(stream)

    def _drop(self, stream: _Stream) -> None:
        if stream in self._streams:
            self._streams.remove(stream)
            stream.ended.set()
            self._wake()

    def _wake(self) -> None:
        if self._streams:
            self._streams[0].wake.set()
