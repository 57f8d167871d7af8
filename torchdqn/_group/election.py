"""How a network goes on after it has fallen apart, once all of its ranks can reach each other again.

No part had a majority, so nobody is left to admit the others. The ranks that wait therefore pass around a
table with an entry for each. A rank that has seen all entries adds their digest to its own. If all digests
are equal, there was a moment at which every rank was waiting, so no part can still be training. The rank that
had come farthest then becomes the only member, and admits the others as usual. If none has a state, all
start afresh.
"""

import hashlib
import time
from typing import NamedTuple

from .._links.links import Channel
from .._links.payloads import decode_json, encode_json
from .endpoint import Endpoint

NO_STATE = -1


class NobodyRunning(Exception):
    """The ranks that were training have been started again too, so there is no network left to join."""


class Entry(NamedTuple):
    """Of two entries for one rank, the greater is the later."""

    since: int  # when the rank began to wait, by its own clock
    revision: int
    steps: int  # of the state that it could go on from
    digest: str


class Election:
    def __init__(self, endpoint: Endpoint, steps: int) -> None:
        self._endpoint = endpoint
        self._table = {endpoint.rank: Entry(time.time_ns(), 0, steps, "")}
        self._inboxes = [endpoint.links.inbox[peer, Channel.ELECTION] for peer in endpoint.peers]
        self._informed: set[int] = set()  # peers that have the present table

    def has_news(self) -> bool:
        return any(self._inboxes)

    def exchange(self, greeted: set[int]) -> None:
        """Take in the neighbours' tables, and pass on what is new. Never blocks."""
        before, rank = dict(self._table), self._endpoint.rank
        for messages in self._inboxes:
            if messages:
                self._merge(decode_json(messages.popleft().payload))
        own = self._table[rank]
        if len(self._table) == len(self._endpoint.roster.members):
            waits = repr([self._table[other].since for other in sorted(self._table)])
            if (digest := hashlib.sha256(waits.encode()).hexdigest()[:16]) != own.digest:
                self._table[rank] = own._replace(revision=own.revision + 1, digest=digest)
        informed = self._informed if self._table == before else set()
        for peer in sorted(greeted - informed):
            self._endpoint.send(peer, Channel.ELECTION, encode_json(list(self._table.items())))
        self._informed = greeted

    def forget_all_but(self, greeted: set[int]) -> None:
        """The others' links are being replaced, so they must be told again."""
        self._informed &= greeted

    def has_chosen_this_rank(self) -> bool:
        table, own = self._table, self._table[self._endpoint.rank]
        if not own.digest or any(entry.digest != own.digest for entry in table.values()):
            return False
        chosen = max(sorted(table), key=lambda rank: table[rank].steps)
        if table[chosen].steps == NO_STATE:
            raise NobodyRunning
        return chosen == self._endpoint.rank

    def _merge(self, rows: object) -> None:
        for row in rows if isinstance(rows, list) else ():
            match row:
                case [int(rank), [int(since), int(revision), int(steps), str(digest)]]:
                    entry = Entry(since, revision, steps, digest)
                    if rank != self._endpoint.rank and rank in self._endpoint.roster.members:
                        self._table[rank] = max(entry, self._table.get(rank, entry))
