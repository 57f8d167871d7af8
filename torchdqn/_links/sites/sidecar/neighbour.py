"""Which process of a neighbouring site this one talks to. Each stream begins with a greeting both ways."""

import itertools
import json
import math
import secrets
from typing import Any

from .protocol import Record
from .session import Report, Session

_VERSION = 1
_PROCESS = secrets.token_hex(16)
_numbers = itertools.count()


class Refusal(Exception):
    """Why two sites will not talk. Its text reads right at both."""


class Neighbour:
    def __init__(self, rank: int, purpose: str, report: Report) -> None:
        self.rank = rank
        self.session: Session | None = None
        self._purpose = purpose
        self._report = report
        self._timeout = math.inf
        self._ended: set[str] = set()
        self._obstacle = ""

    @property
    def connected(self) -> bool:
        return self.session is not None and not self.session.over and self.session.connected

    def meet_timeout(self, timeout: float) -> None:
        """The session serves all connections of the trainer, so the shortest timeout counts."""
        self._timeout = min(self._timeout, timeout)
        if self.session is not None:
            self.session.timeout = self._timeout

    def greeting(self) -> bytes:
        received = {self.session.process: self.session.received} if self.session else {}
        fields = {"version": _VERSION, "purpose": self._purpose, "process": _PROCESS, "received": received}
        return json.dumps(fields).encode()

    def admit(self, greeting: Any) -> Session:
        """The session that a new stream belongs to. A new process proves that the one before has ended."""
        process, received = self._read(greeting)
        if self.session is None or self.session.process != process:
            if self.connected or process in self._ended:
                raise Refusal(f"two processes use the site file of rank {self.rank}: end one of them")
            if self.session is not None:
                self._ended.add(self.session.process)
                self.session.end()
            self.session = Session(next(_numbers), process, self._report, self._timeout)
            self._report(Record.SESSION, self.session.number, b"%d" % self.rank)
        self.session.acknowledge(received)
        self.explain("")
        return self.session

    def explain(self, obstacle: str) -> None:
        """Tell the trainer what is in the way, if that is news."""
        if obstacle != self._obstacle and not (obstacle and self.connected):
            self._obstacle = obstacle
            self._report(Record.OBSTACLE, self.rank, obstacle.encode())

    def _read(self, greeting: Any) -> tuple[str, int]:
        try:
            fields = json.loads(greeting)
            if fields["version"] != _VERSION:
                raise Refusal("the two sites run different releases of torchdqn: install the same at both")
            if fields["purpose"] != self._purpose:
                raise Refusal("the sites reach each other, but one runs --check while the other is training")
            return str(fields["process"]), int(fields["received"].get(_PROCESS, 0))
        except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
            raise Refusal("a greeting was damaged: install the same torchdqn at both sites") from None
