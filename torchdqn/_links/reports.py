"""What every node is doing, as far as this one has heard.

Twice a second a thread sends each neighbour the latest report of every node. It runs also while the program
stalls, so a node that waits can follow the reports to the one that holds all up. A report is no sign of life,
and nothing in training depends on one.
"""

import math
import platform
import time
from collections import defaultdict, deque
from typing import Any, NamedTuple

import torch

from .._version import __version__

SECONDS = 0.5  # between two reports
_NODES_A_SECOND = 100  # a larger network reports less often
_MISSED = 5  # reports, after which a neighbour counts as silent
_FORGOTTEN = 20  # and any node as unknown
_MEMORY = 0.8  # of the time per batch, from one report with progress to the next
_ROUND_TRIPS = 10  # the shortest of so many counts, since some wait behind data

BUSY, ABSENT, SILENT, LINK = "busy", "absent", "silent", "link"
_VERSIONS = {"torchdqn": __version__, "torch": str(torch.__version__), "python": platform.python_version()}


class Report(NamedTuple):
    made: float  # by its node's clock
    batch_seconds: float  # apart from waiting; 0 if it computes nothing
    awaited: int | None
    cause: str  # ABSENT or SILENT, if the node knows why it waits
    versions: dict[str, str]


class Holdup(NamedTuple):
    rank: int
    cause: str
    witness: int  # the neighbour that waits for it


class Reports:
    """The caller holds the multiplexer's lock."""

    def __init__(self, rank: int, size: int) -> None:
        self.seconds = max(SECONDS, size / _NODES_A_SECOND)
        self._rank = rank
        self._table: dict[int, tuple[Report, float]] = {}  # with the time of its making, by this clock
        self._last: dict[int, tuple[float, float]] = {}  # when each neighbour last sent, and when that came
        self._trips: dict[int, deque[float]] = defaultdict(lambda: deque(maxlen=_ROUND_TRIPS))
        self._clock_offset = time.time() - time.monotonic()
        self._mark = 0, 0, 0.0  # steps, batches and busy seconds at the latest progress
        self._busy = self._batches = 0.0

    def make(
        self, steps: int, batches: int, busy: float, awaited: int | None = None, cause: str = ""
    ) -> None:
        """Renew this node's report, from its totals."""
        steps_before, batches_before, busy_before = self._mark
        if batches > batches_before > 0:
            self._busy = _MEMORY * self._busy + busy - busy_before
            self._batches = _MEMORY * self._batches + batches - batches_before
        elif steps != steps_before:  # without a batch, as when it is out of data
            self._busy = self._batches = 0.0
        if (steps, batches) != (steps_before, batches_before) or not batches:
            self._mark = steps, batches, busy
        # Under pacing the batches are counted at the end of a step, so only a step that is overdue counts.
        overdue = busy - self._mark[2] - self._busy
        seconds = max(self._busy / (self._batches or 1), overdue, 0.0)
        now = time.monotonic()
        report = Report(round(now + self._clock_offset, 3), round(seconds, 6), awaited, cause, _VERSIONS)
        self._table[self._rank] = report, now

    def current(self, recent: bool = False) -> dict[int, Report]:
        oldest = time.monotonic() - (_MISSED if recent else _FORGOTTEN) * self.seconds
        return {rank: report for rank, (report, made) in sorted(self._table.items()) if made > oldest}

    def message(self, peer: int) -> Any:
        now = time.monotonic()
        echo = self._last[peer][0] + now - self._last[peer][1] if peer in self._last else None
        rows = [[r, round(now - self._table[r][1], 3), *report] for r, report in self.current().items()]
        return [now, echo, [row for row in rows if row[0] != peer]]

    def receive(self, peer: int, message: Any, size: int) -> None:
        """What is damaged is left out."""
        now = time.monotonic()
        match message:
            case [float(sent), float() | None as echo, list(rows)]:
                self._last[peer] = sent, now
                if echo is not None and 0 <= now - echo < math.inf:
                    self._trips[peer].append(now - echo)
            case _:
                return
        for row in rows:
            match row:
                case [int(rank), float(age), float(made), float(seconds), int() | None, str(), dict()]:
                    report, known = Report(*row[2:]), self._table.get(rank)
                    fits = rank != self._rank and 0 <= rank < size and 0 <= (report.awaited or 0) < size
                    if not (fits and report.cause in ("", ABSENT, SILENT)):
                        continue
                    # A node that starts again may have a clock that is behind the last one's.
                    newer = known is None or made > known[0].made or (rank == peer and made != known[0].made)
                    if newer and math.isfinite(age + made + seconds):
                        self._table[rank] = report, now - age

    def forget(self, peer: int) -> None:
        """Its wire has ended, so the next may lead to a process with another clock."""
        self._last.pop(peer, None)
        self._trips.pop(peer, None)

    def is_silent(self, peer: int, heard: float) -> bool:
        """``heard`` is when its wire last carried anything else."""
        return time.monotonic() > max(heard, self._last.get(peer, (0, 0))[1]) + _MISSED * self.seconds

    def round_trip(self, peer: int) -> float | None:
        return min(self._trips[peer], default=None)

    def holdup(self) -> Holdup | None:
        """The node at the end of the chain of those that wait for each other, if this one waits."""
        chain, now = [self._rank], time.monotonic()
        report = self._table[self._rank][0]
        while (awaited := report.awaited) is not None:
            if report.cause:
                return Holdup(awaited, report.cause, chain[-1])
            if awaited in chain:  # each waits for the other, so a message is on its way
                return Holdup(chain[-1], LINK, awaited)
            report, made = self._table.get(awaited, (report, -math.inf))
            if now - made > (_MISSED + len(chain)) * self.seconds:  # its reports queue behind a message
                return Holdup(awaited, LINK, chain[-1])
            chain.append(awaited)
        return Holdup(chain[-1], BUSY, chain[-2]) if len(chain) > 1 else None
