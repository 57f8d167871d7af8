"""One node's connection to the others, from the handshake to its end."""

import contextlib
import logging
import secrets
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from .._links.errors import DisagreementError, NetworkError
from .._links.links import Channel, Links, Message
from .._links.payloads import decode_json, encode_json
from .._links.world import World
from .._topology.membership import Membership
from . import admission
from .election import Standing
from .endpoint import GIVEN_UP, AlreadyRunning, Endpoint, Traffic
from .handshake import Handshake, require_equal
from .inbox import Inbox, TrainingInbox, Worker
from .network import Combine, Network, lone_network
from .rosters import newer_roster
from .sharing import hand_out
from .startup import meet_neighbours
from .waiting import Wait, start_anew

_TEXT_LIMIT = 1 << 25
_FIXED_MEMBERS = (
    'the running network has on_failure="raise", which takes no new member. Restart all ranks from a '
    'checkpoint, or train with on_failure="continue"'
)
_log = logging.getLogger("torchdqn")


class Connection(Endpoint):
    """Two networks over the same links and members: ``training`` for the method, ``control`` for all else.

    A ``Manager`` makes it. ``on_close`` is told whether this rank has finished, rather than failed.
    """

    def __init__(
        self,
        world: World,
        roster: Membership,
        links: Links,
        traffic: Traffic,
        description: Mapping[str, Any],
        on_close: Callable[["Connection", bool], None],
    ) -> None:
        super().__init__(world, roster, links, traffic)
        self.error: BaseException | None = None
        self.closed = False
        self.welcome: admission.Welcome | None = None  # received, but not yet accepted
        self.worker: Worker | None = None  # for barriers on the process's other connections
        self.handshake = Handshake(self, description)
        self.training_inbox, self.control_inbox = TrainingInbox(self), Inbox(self, Channel.CONTROL)
        self.training = Network(self, self.training_inbox, self.handshake.survey)
        self.control = Network(self, self.control_inbox)
        self._on_close = on_close
        # What the ranks settled before training, for one that is started again.
        self._setup: dict[str, Any] = {"results": [], "description": {}, "origin": [0, 0]}
        self._replayed = 0

    @property
    def origin(self) -> tuple[int, int]:
        """A random number for this stretch of the run, or 0 if none is drawn, and the step where it began.

        A state with more steps and another number is work that the network does not have.
        """
        launch, steps = self._setup["origin"]
        return launch, steps

    @origin.setter
    def origin(self, origin: tuple[int, int]) -> None:
        self._setup["origin"] = list(origin)

    def start(self, tolerant: bool, standing: Standing) -> None:
        """Start with the others, or get a ``welcome`` from them if they have trained already."""
        if self.min_ranks or self.world.roster() is not None:  # the ranks' rosters may differ yet
            start_anew(self, self.handshake)
            self._wait_to_start(tolerant, standing)
            return
        try:
            meet_neighbours(self, self.handshake, tolerant)
            self.handshake.require_alike()
            if tolerant:
                # Only all ranks together may start a run, or a few that were restarted could found a second.
                own = torch.tensor(1 + secrets.randbits(62), device="cpu")
                self.links.ticket = self.links.ticket._replace(
                    run=int(self.control.reduce(own, torch.maximum))
                )
            self.starting, self.tolerant = False, tolerant
            self.note_members()
        except AlreadyRunning as news:
            # Neighbours that were restarted too may be waiting for this rank to start with them.
            self.notify(self.handshake.greeted, news)
            self._wait_to_start(tolerant, standing)

    def suspend(self, peers: Iterable[int]) -> None:
        """This process opens another connection with ``peers``, and does nothing on this one meanwhile.

        The program may never return to it, as when a notebook's cell is run again. So a peer that comes to
        wait here must be told, and none may be led here that means the new connection.
        """
        for peer in set(self.peers).difference(self.weights):
            self.links.drop(peer, GIVEN_UP)
        for peer in peers:
            self.links.send(peer, Message(Channel.MOVED_ON, sequence=1))

    def resume(self, peers: Iterable[int]) -> None:
        """The end of ``suspend``. If a peer has given this connection up meanwhile, it has failed."""
        for peer in peers:
            self.links.send(peer, Message(Channel.MOVED_ON, sequence=0))
            self.links.inbox[peer, Channel.MOVED_ON].clear()  # it was opening the same connection
        try:
            self.raise_notices()
        except (NetworkError, DisagreementError) as error:
            self.abort(error)

    def prepare(self, values: Tensor, combine: Combine = torch.add) -> Tensor:
        """``control.reduce`` before training. A rank that is started again gets the result of that time."""
        results = self._setup["results"]
        if not self.outside:
            results.append(self.control.reduce(values, combine))
        elif self._replayed >= len(results) or results[self._replayed].shape != values.shape:
            raise DisagreementError(
                f"{self.name} cannot rejoin with other data or options: start it as it was started first"
            )
        self._replayed += 1
        result: Tensor = results[self._replayed - 1]
        return result.clone()

    def introduce(self, description: Mapping[str, Any], tolerant: bool) -> None:
        """``compare`` for an optimizer that takes the connection over, also on a rank that rejoins."""
        mine = decode_json(encode_json(description))
        if self.welcome is not None:
            require_equal(self, mine, self.welcome.sponsor, self._setup["description"])
        self.compare(description)
        self._setup["description"] = mine
        self.tolerant = tolerant

    def compare(self, description: Mapping[str, Any]) -> None:
        """Raise on every rank if two neighbours' descriptions differ, saying where."""
        if self.outside:
            return
        payload = encode_json(description)
        for peer, received in self.control.exchange(payload).items():
            if received is None or not torch.equal(received, payload):
                if not isinstance(theirs := decode_json(received), dict):
                    self.fail(peer, "sent a damaged handshake")
                require_equal(self, decode_json(payload), peer, theirs)

    def allow(self, largest_payload: int) -> None:
        """Accept messages of this size from now on. Call it before the ``compare`` that precedes them."""
        self.links.payload_limit = max(self.links.payload_limit, _TEXT_LIMIT + largest_payload)

    def admit(self, snapshot: Callable[[], Any]) -> None:
        """Between two steps, take in the ranks and links that are ready. Newcomers get the ``snapshot``."""
        while admission.extend(self, self._setup, snapshot):
            self.training.agree()

    def turn_newcomers_away(self) -> None:
        """Where losses are not tolerated, no new roster is either. Tell those that it adds. Never blocks."""
        if self.tolerant or (roster := newer_roster(self)) is None:
            return
        self.handshake.refusal = _FIXED_MEMBERS
        new = [peer for peer in roster.weights(self.rank) if peer not in self.roster.members]
        for peer in set(new) - self.links.connected - self.links.dialling:
            self.handshake.dial(peer)
        self.handshake.exchange(new)

    def await_welcome(self, seconds: float, standing: Standing) -> bool:
        """Leave the membership, and wait to be admitted again."""
        self.outside, self.welcome, self.paused = True, None, True
        try:
            start_anew(self, self.handshake)
            self._wait(seconds, standing)
        finally:
            self.paused = False
        return self.welcome is not None

    def enter(self, adopt: Callable[[Any], None], snapshot: Callable[[], Any] = dict) -> None:
        """Become a member. ``adopt`` gets the network's snapshot, or None if all take this rank's."""
        welcome = self.welcome
        assert welcome is not None
        self.links.ticket = self.links.ticket._replace(run=welcome.run)
        self.welcome, self.last_members = None, ()
        if not welcome.founded:
            adopt(welcome.snapshot)
            self.take_up(welcome.membership, welcome.generation)
            self.earlier_members = tuple(rank for rank in welcome.membership.members if rank != self.rank)
            self.outside = False
            self.note_members()
            self.training.agree()
            return
        if not welcome.afresh:
            own = snapshot() if self.rank == welcome.membership.seniority[0] else None
            self.origin, state = hand_out(self.control, None if own is None else (self.origin, own))
            adopt(state if own is None else None)
        elif absent := set(self.roster.members).difference(self.membership.members):
            _log.warning("%s starts without %s, which can join later", self.name, self.world.names(absent))
        self.outside = False
        self.note_members()

    @contextlib.contextmanager
    def alone(self) -> Iterator[None]:
        """In the block this node is the only member, and sends nothing."""
        control, self.control = self.control, lone_network(self.world, self.roster, self.links, self.traffic)
        try:
            yield
        finally:
            self.control = control

    def abort(self, error: BaseException) -> None:
        """Leave because of ``error``. Unless they can carry on without this node, the others raise too."""
        if self.closed:
            return
        self.error = error
        if self.starting:
            if not isinstance(error, KeyboardInterrupt):  # after which the others may as well wait on
                self.notify(
                    [peer for peer, hello in self.handshake.heard.items() if not hello.running], error
                )
        elif not self.outside and (not self.tolerant or isinstance(error, DisagreementError)):
            self.notify(self.weights, error)
        self.close(patient=False)

    def close(self, patient: bool = True) -> None:
        if not self.closed:
            self.closed, self.worker = True, None
            # A close() in a finally clause may follow an interrupt, after which the rank means to come back.
            self._on_close(self, self.error is None and sys.exception() is None)
            self.links.close(patient)

    def _wait(self, seconds: float, standing: Standing) -> set[int]:
        """Returns the ranks that were last absent."""
        wait = Wait(self.control, self.handshake, standing, self._setup)
        self.welcome = wait.run(seconds)
        if self.welcome is not None:
            self._setup = self.welcome.setup
        return wait.absent

    def _wait_to_start(self, tolerant: bool, standing: Standing) -> None:
        self.starting, self.tolerant, self.outside = False, True, True
        absent = self._wait(self.links.start_timeout, standing)
        if self.welcome is None and (self.min_ranks or self.world.roster() is not None):
            lacking = f" (it lacks {self.world.names(absent)})" if absent else ""
            rule = "min_ranks and more than half of all ranks" if self.min_ranks else "all ranks"
            raise NetworkError(
                f"{self.name} could not start in time{lacking}: that takes {rule}, here {self.quorum}, or a "
                "neighbour that is taking steps; start the others, or raise timeout",
                min(absent, default=self.rank),
                0,
            )
        if self.welcome is None:
            raise NetworkError(
                f"{self.name} found the network running, but no neighbour admitted it in time: they do "
                "so only while they take steps, and only if most of the network is still connected; raise "
                "timeout, or restart all ranks from a checkpoint",
                self.rank,
                0,
            )
        if self.welcome.afresh:
            self.enter(lambda _: None)
            self.tolerant = tolerant
