"""Which process of a neighbouring site this one talks to. Each stream begins with a greeting both ways."""

import itertools
import json
import secrets
import time
from typing import Any, NamedTuple

from .gate import Gate
from .protocol import Ending, Record, Report
from .session import Session

NOT_ASKED = "it runs, but has not asked for this link (do all sites use one topology?)"
REMOVED = f"the key that was shown {Ending.REMOVED}"

_PROCESS = secrets.token_hex(16)
_REPEAT_SECONDS = 60.0  # a caller that tries again is logged this rarely
_numbers = itertools.count()


class Refusal(Exception):
    """Why two sites will not talk. Its text reads right at both."""


class Greeting(NamedTuple):
    process: str | None  # None if the sender has not asked for this link
    received: dict[str, int]  # pieces, by the process that sent them


class Neighbours(dict[int, "Neighbour"]):
    """Those that the trainer has asked for, by rank."""

    def __init__(self, gate: Gate, report: Report, release: str, purpose: str, names: list[str]) -> None:
        super().__init__()
        self.gate = gate
        self.report = report
        self._release = release
        self._purpose = purpose
        self._names = names
        self._refused: dict[tuple[int, str, str], float] = {}

    def add(self, rank: int) -> "Neighbour":
        return self.setdefault(rank, Neighbour(rank, self))

    def name(self, rank: int) -> str:
        return str(self.gate.roster["sites"][rank]["name"]) if self.gate.roster else self._names[rank]

    def enforce(self) -> None:
        for neighbour in self.values():
            if neighbour.session is not None and neighbour.is_removed:
                neighbour.session.end(Ending.REMOVED)

    def greeting(self, **link: Any) -> bytes:
        own = {"version": self._release, "purpose": self._purpose, "roster": self.gate.roster}
        return json.dumps({**own, **link}).encode()

    def read(self, rank: int, message: Any) -> Greeting:
        """Raises unless the sender is a member, by the newer of its roster and this site's."""
        try:
            fields = json.loads(message)
            if fields["version"] != self._release:
                raise self.other_release(fields["version"])
            if not self.gate.offer(fields.get("roster"), rank):
                raise Refusal("a roster was damaged, forged, or signed with an old admin file")
            self.require_not_removed(rank)
            if not self.gate.knows(rank):
                raise Refusal(f"rank {rank} is not in the roster: put the newest beside its site file")
            if fields["purpose"] != self._purpose:
                raise Refusal("the sites reach each other, but one runs --check while the other is training")
            received = {process: int(count) for process, count in fields.get("received", {}).items()}
            return Greeting(f"{fields['process']!s:.80}" if "process" in fields else None, received)
        except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
            raise Refusal("a greeting was damaged: install the same torchdqn at both sites") from None

    def require_not_removed(self, rank: int) -> None:
        if self.gate.has_removed(rank):
            raise Refusal(REMOVED)

    def accept_removal(self, witness: int) -> None:
        """A site that was removed gets no roster, so it takes a member's word."""
        if self.gate.roster is not None:
            self.report(Record.REMOVED, witness, b"")

    def refuse(self, rank: int, address: str, refusal: Refusal) -> None:
        reason, now = str(refusal), time.monotonic()
        if rank in self:
            self[rank].explain(reason, may_be_late=reason == NOT_ASKED)
        self._refused = {key: when for key, when in self._refused.items() if now < when + _REPEAT_SECONDS}
        # At every start, one of two members is a moment ahead.
        if (
            reason != NOT_ASKED
            and self._refused.setdefault((rank, address.rpartition(":")[0], reason), now) == now
        ):
            self.log(rank, f"was refused at {address}: {reason}", is_warning=reason == REMOVED)

    def log(self, rank: int, event: str, is_warning: bool = False) -> None:
        self.report(Record.EVENT, rank, json.dumps([event, is_warning]).encode())

    def other_release(self, version: object = 1) -> Refusal:
        """Release 0.2.0 calls itself version 1."""
        theirs = "0.2.0" if version == 1 else repr(f"{version!s:.40}")[1:-1]
        releases = " and ".join(sorted([self._release, theirs]))
        return Refusal(
            f"the two sites run different releases of torchdqn, {releases}: install the same at both"
        )


class Neighbour:
    def __init__(self, rank: int, everyone: Neighbours) -> None:
        self.rank = rank
        self.all = everyone
        self.session: Session | None = None
        self._resets = 0
        self._ended: set[str] = set()
        self._obstacle: str | None = None
        self._address = ""
        self._is_lost = False

    @property
    def connected(self) -> bool:
        return self.session is not None and not self.session.over and self.session.connected

    @property
    def is_removed(self) -> bool:
        return self.all.gate.has_removed(self.rank)

    @property
    def own_process(self) -> str:
        """Its second part changes with a reset, so that the other end begins a new session too."""
        return f"{_PROCESS}/{self._resets}"

    def greeting(self) -> bytes:
        received = {self.session.process: self.session.received} if self.session else {}
        return self.all.greeting(process=self.own_process, received=received)

    def reset(self, number: int) -> None:
        if (session := self.session) is not None and session.number == number and not session.over:
            self._resets += 1
            self.session = None
            session.end(Ending.RESET)

    def admit(self, greeting: Greeting, address: str) -> Session:
        """The session that a new stream belongs to. A new process proves that the one before has ended."""
        if (process := greeting.process) is None:
            raise Refusal("a greeting was damaged: install the same torchdqn at both sites")
        if (last := self.session) is None or last.process != process:
            was_reset = last is not None and last.process.partition("/")[0] == process.partition("/")[0]
            if (self.connected and not was_reset) or process in self._ended:
                name = self.all.name(self.rank)
                raise Refusal(f"two processes use the site file of rank {self.rank} (site {name}): end one")
            if last is not None:
                self._ended.add(last.process)
                last.end(Ending.RESET if was_reset else Ending.LEFT)
            self.session = last = Session(next(_numbers), self.rank, process, self.all.gate, self._report)
            self.all.report(Record.SESSION, last.number, b"%d" % self.rank)
            self.all.log(self.rank, f"joined at {address}")
            self._is_lost = False
        elif not self.connected and address.rpartition(":")[0] != self._address.rpartition(":")[0]:
            self._is_lost = True  # so that the new address is logged
        if not self.connected:
            self._address = address
        last.acknowledge(greeting.received.get(self.own_process, 0))
        self.explain("")
        return last

    def log_silence(self) -> None:
        """A machine that dies says no farewell."""
        if self.session is None or self.session.over:
            self._is_lost = False
        elif self._is_lost == self.connected:
            self._is_lost = not self.connected
            self.all.log(self.rank, f"{'was lost' if self._is_lost else 'is back'} at {self._address}")

    def explain(self, obstacle: str, may_be_late: bool = False) -> None:
        """Tell the trainer what is in the way, if that is news."""
        if obstacle != self._obstacle and not (obstacle and self.connected):
            self._obstacle = obstacle
            self.all.report(Record.OBSTACLE, self.rank, json.dumps([obstacle, may_be_late]).encode())

    def _report(self, kind: Record, subject: int, body: bytes) -> None:
        if kind == Record.GONE:
            self.all.log(self.rank, f"left at {self._address}: it {body.decode()}")
        self.all.report(kind, subject, body)
