"""Which process of a neighbouring site this one talks to. Each stream begins with a greeting both ways."""

import itertools
import json
import secrets
from typing import Any

from .protocol import Record
from .session import Report, Session

_PROCESS = secrets.token_hex(16)
_numbers = itertools.count()


class Refusal(Exception):
    """Why two sites will not talk. Its text reads right at both."""


class Neighbour:
    def __init__(self, rank: int, report: Report, release: str, purpose: str, names: list[str]) -> None:
        self.rank = rank
        self.session: Session | None = None
        self._name = names[rank]
        self._release = release
        self._purpose = purpose
        self._report = report
        self._ended: set[str] = set()
        self._obstacle: str | None = None

    @property
    def connected(self) -> bool:
        return self.session is not None and not self.session.over and self.session.connected

    def greeting(self) -> bytes:
        received = {self.session.process: self.session.received} if self.session else {}
        own = {"version": self._release, "purpose": self._purpose, "process": _PROCESS}
        return json.dumps({**own, "received": received}).encode()

    def admit(self, greeting: Any) -> Session:
        """The session that a new stream belongs to. A new process proves that the one before has ended."""
        process, received = self._read(greeting)
        if self.session is None or self.session.process != process:
            if self.connected or process in self._ended:
                raise Refusal(
                    f"two processes use the site file of rank {self.rank} (site {self._name}): end one"
                )
            if self.session is not None:
                self._ended.add(self.session.process)
                self.session.end()
            self.session = Session(next(_numbers), process, self._report)
            self._report(Record.SESSION, self.session.number, b"%d" % self.rank)
        self.session.acknowledge(received)
        self.explain("")
        return self.session

    def explain(self, obstacle: str, may_be_late: bool = False) -> None:
        """Tell the trainer what is in the way, if that is news."""
        if obstacle != self._obstacle and not (obstacle and self.connected):
            self._obstacle = obstacle
            self._report(Record.OBSTACLE, self.rank, json.dumps([obstacle, may_be_late]).encode())

    def other_release(self, version: object = 1) -> Refusal:
        """Release 0.2.0 calls itself version 1."""
        releases = " and ".join(sorted([self._release, "0.2.0" if version == 1 else f"{version!s:.40}"]))
        return Refusal(
            f"the two sites run different releases of torchdqn, {releases}: install the same at both"
        )

    def _read(self, greeting: Any) -> tuple[str, int]:
        try:
            fields = json.loads(greeting)
            if fields["version"] != self._release:
                raise self.other_release(fields["version"])
            if fields["purpose"] != self._purpose:
                raise Refusal("the sites reach each other, but one runs --check while the other is training")
            return str(fields["process"]), int(fields["received"].get(_PROCESS, 0))
        except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
            raise Refusal("a greeting was damaged: install the same torchdqn at both sites") from None
