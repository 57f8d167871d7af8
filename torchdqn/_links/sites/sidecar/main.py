"""The sidecar's life: it serves the trainer until the trainer ends, and then tells the neighbours."""

import asyncio
import json
import os
import sys
import threading
import traceback
from collections.abc import Coroutine, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, Any, NoReturn

from . import rpc
from .gate import Gate
from .neighbour import Neighbours
from .protocol import FIRST_LINE, Record, encode_record, read_records, write_all
from .session import TICK_SECONDS, Session

_FLUSH_SECONDS = 1.5  # for the trainer's last data, and then
_FAREWELL_SECONDS = 2.5  # for the news that it has ended


def main() -> NoReturn:
    # The pipe gets a descriptor of its own, so that nothing that is printed can get among the records.
    output = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    write_all(output, FIRST_LINE)
    records = read_records(sys.stdin.buffer)
    for _, _, settings in records:
        asyncio.run(_Sidecar(output, **json.loads(settings)).run(records))
    os._exit(0)


@dataclass(repr=False)  # it holds the site's key
class _Sidecar:
    output: IO[bytes]
    listen: str | None
    own_host: str | None
    keys: dict[str, str]
    proxy: str | None
    roster: dict[str, Any] | None
    port_seconds: float
    timeout: float
    introduction: dict[str, Any]

    def __post_init__(self) -> None:
        self._gate = Gate(self.roster, self._report, lambda: self._neighbours.enforce())
        self._neighbours: Neighbours = Neighbours(self._gate, self._report, **self.introduction)
        self._tasks: list[asyncio.Task[None]] = []
        self._trainer_ended = asyncio.Event()

    async def run(self, records: Iterator[tuple[Record, int, bytes]]) -> NoReturn:
        threading.Thread(target=self._read, args=(records, asyncio.get_running_loop()), daemon=True).start()
        self._spawn(self._serve())
        await self._trainer_ended.wait()
        await self._leave(flush_first=True, seconds=_FLUSH_SECONDS)
        await self._leave(flush_first=False, seconds=_FAREWELL_SECONDS)
        os._exit(0)  # gRPC's orderly shutdown would wait for connections that may be cut

    async def _serve(self) -> None:
        if self.listen is not None:
            self._server = await self._bind(self.listen)
        self._report(Record.STARTED, 0, b"")
        while True:
            await asyncio.sleep(TICK_SECONDS)
            for session in self._sessions():
                session.tick(self.timeout)
            for neighbour in self._neighbours.values():
                neighbour.log_silence()

    async def _bind(self, address: str) -> Any:
        """The sidecar of a killed trainer holds the port for a few more seconds."""
        for _ in range(1 + int(self.port_seconds / TICK_SECONDS)):
            with suppress(RuntimeError):
                return await rpc.listen(address, self.own_host, self.keys, self._neighbours)
            await asyncio.sleep(TICK_SECONDS)
        problem = (
            f"cannot listen on {address}: another program holds the port (is this site running already?), "
            "or that is no address of this machine; end the program, or change `listen` in the site file"
        )
        self._report(Record.STARTED, 0, problem.encode())
        os._exit(1)

    async def _leave(self, flush_first: bool, seconds: float) -> None:
        deadline = asyncio.get_running_loop().time() + seconds
        while asyncio.get_running_loop().time() < deadline:
            for session in self._sessions():
                session.leave(flush_first)
            if all(session.told for session in self._sessions()):
                return
            await asyncio.sleep(0.01)

    def _read(self, records: Iterator[tuple[Record, int, bytes]], loop: asyncio.AbstractEventLoop) -> None:
        try:
            for record in records:
                loop.call_soon_threadsafe(self._obey, *record)
        finally:
            loop.call_soon_threadsafe(self._trainer_ended.set)

    def _obey(self, kind: Record, subject: int, body: bytes) -> None:
        if kind == Record.DATA:
            for session in self._sessions():
                if session.number == subject:
                    session.send(body)
        elif kind == Record.TIMEOUT:
            self.timeout = float(body)
        elif kind == Record.ROSTER:
            self._gate.offer(json.loads(body), subject)
        elif kind == Record.RESET:
            for neighbour in self._neighbours.values():
                neighbour.reset(subject)
        elif subject not in self._neighbours:
            neighbour = self._neighbours.add(subject)
            if body:
                self._spawn(rpc.keep_dialling(body.decode(), self.proxy, self.keys, neighbour))

    def _report(self, kind: Record, subject: int, body: bytes) -> None:
        # This blocks while the trainer does not read, which holds the senders back.
        with suppress(OSError):
            write_all(self.output, encode_record(kind, subject, body))

    def _sessions(self) -> list[Session]:
        return [n.session for n in self._neighbours.values() if n.session and not n.session.over]

    def _spawn(self, job: Coroutine[Any, Any, None]) -> None:
        async def guarded() -> None:
            try:
                await job
            except BaseException:
                traceback.print_exc()
                os._exit(1)  # the trainer notices, where it would wait in vain for half a sidecar

        self._tasks.append(asyncio.create_task(guarded()))
