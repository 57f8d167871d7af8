"""One node's connection to the others, from the handshake to its end."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from .._links.errors import DisagreementError, NetworkError
from .._links.links import Channel, Links
from .._links.world import World
from .._topology.topology import Topology, summary
from . import admission
from .census import NO_STATE
from .endpoint import AlreadyRunning, Endpoint, Traffic
from .greetings import Greetings, require_equal
from .inbox import Inbox, TrainingInbox
from .network import Combine, Network
from .packing import decode_json as decode_json
from .packing import encode_json as encode_json

_PROTOCOL = 2
_TEXT_LIMIT = 1 << 25
_LOOK_SECONDS = 0.5

_on_offer = threading.local()


class Connection(Endpoint):
    """Two networks over the same links and members: ``training`` for the method, ``control`` for all else."""

    def __init__(
        self, world: World, topology: Topology, links: Links, traffic: Traffic, description: Mapping[str, Any]
    ) -> None:
        super().__init__(world, topology, links, traffic)
        self.error: BaseException | None = None
        self.closed = False
        self.welcome: admission.Welcome | None = None  # received, but not yet accepted
        self.greetings = Greetings(self, description)
        self.training_inbox, self.control_inbox = TrainingInbox(self), Inbox(self, Channel.CONTROL)
        self.training = Network(self, self.training_inbox, self.greetings.survey)
        self.control = Network(self, self.control_inbox)
        # What the ranks settled before training, for one that is started again.
        self._prologue: dict[str, Any] = {"results": [], "description": {}}
        self._replayed = 0

    @classmethod
    def connect(
        cls,
        world: World,
        topology: Topology,
        description: Mapping[str, Any],
        *,
        timeout: float,
        tolerant: bool = False,
        largest_payload: int = 0,
        traffic: Traffic | None = None,
    ) -> "Connection":
        """Link up with the neighbours, and check that they have the same ``description`` (JSON data).

        If they are training already, the connection is ``outside`` and holds their ``welcome``.
        """
        description = {"protocol version": _PROTOCOL, "topology": summary(topology), **description}
        connection = cls(world, topology, world.link(topology, timeout), traffic or Traffic(), description)
        connection.allow(largest_payload)
        try:
            try:
                connection._start(tolerant)
            except AlreadyRunning as news:
                connection._ask_to_rejoin(news)
        except BaseException as error:
            connection.abort(error)
            raise
        return connection

    @contextlib.contextmanager
    def shared(self) -> Iterator[None]:
        """The first optimizer that is made in the block takes this connection over, and closes it."""
        _on_offer.connection = self
        try:
            yield
        finally:
            _on_offer.connection = None

    @staticmethod
    def take_shared() -> "Connection | None":
        connection: Connection | None = vars(_on_offer).pop("connection", None)
        return connection

    def prepare(self, values: Tensor, combine: Combine = torch.add) -> Tensor:
        """``control.reduce`` before training. A rank that is started again gets the result of that time."""
        results = self._prologue["results"]
        if not self.outside:
            results.append(self.control.reduce(values, combine))
        elif self._replayed >= len(results) or results[self._replayed].shape != values.shape:
            raise DisagreementError(
                f"rank {self.rank} cannot rejoin with other data or options: start it as it was started first"
            )
        self._replayed += 1
        result: Tensor = results[self._replayed - 1]
        return result.clone()

    def introduce(self, description: Mapping[str, Any], tolerant: bool) -> None:
        """``compare`` for an optimizer that takes the connection over, also on a rank that rejoins."""
        mine = decode_json(encode_json(description))
        if self.welcome is not None:
            require_equal(self.rank, mine, self.welcome.sponsor, self._prologue["description"])
        self.compare(description)
        self._prologue["description"] = mine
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
                require_equal(self.rank, decode_json(payload), peer, theirs)

    def allow(self, largest_payload: int) -> None:
        """Accept messages of this size from now on. Call it before the ``compare`` that precedes them."""
        self.links.payload_limit = max(self.links.payload_limit, _TEXT_LIMIT + largest_payload)

    def trim(self) -> None:
        """Give back pooled memory, after traffic that will not recur soon."""
        self.links.trim()

    def admit(self, snapshot: Callable[[], Any]) -> None:
        """Between two steps, take in the ranks and links that are ready. Newcomers get the ``snapshot``."""
        while admission.extend(self, lambda: (self._prologue, snapshot())):
            self.training.agree()

    def await_welcome(self, seconds: float, steps: int = NO_STATE) -> bool:
        """Leave the membership with a state of so many ``steps``, and wait to be admitted again."""
        if not self.outside:
            admission.withdraw(self)
        self.outside = True
        self.welcome = admission.await_welcome(self, self.greetings, seconds, steps)
        if self.welcome is not None and self.welcome.state is not None:
            self._prologue = self.welcome.state[0]
        return self.welcome is not None

    def enter(self, adopt: Callable[[Any], None]) -> None:
        """Become a member, with the snapshot in the ``welcome``; with None if all go on from this rank's."""
        assert self.welcome is not None
        adopt(self.welcome.state and self.welcome.state[1])
        admission.accept(self, self.welcome)
        self.outside, self.welcome = False, None
        self.training.agree()

    @contextlib.contextmanager
    def alone(self) -> Iterator[None]:
        """In the block this node is the only member, and sends nothing."""
        control = self.control
        endpoint = Endpoint(self.world, self.topology, self.links, self.traffic)
        endpoint.membership, endpoint.weights = self.membership_of([self.rank], [], 0), {}
        self.control = Network(endpoint, Inbox(endpoint, Channel.CONTROL))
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
            self.notify([peer for peer, hello in self.greetings.heard.items() if not hello.running], error)
        elif not self.outside and (not self.tolerant or isinstance(error, DisagreementError)):
            self.notify(self.weights, error)
        self.close(patient=False)

    def close(self, patient: bool = True) -> None:
        if not self.closed:
            self.closed = True
            self.links.close(patient)

    def _start(self, tolerant: bool) -> None:
        self._meet_neighbours(tolerant)
        self.greetings.require_alike()
        if tolerant:
            # Only all ranks together may start a network, or a few that were restarted could found a second.
            self.control.reduce(torch.zeros(1, device="cpu"))
        self.starting, self.tolerant = False, tolerant

    def _meet_neighbours(self, tolerant: bool) -> None:
        links, greetings = self.links, self.greetings
        deadline, hopeful = time.monotonic() + links.patience, True
        for peer in links.peers:
            greetings.dial(peer)
        while True:
            lost = set(links.outages)  # read first: no greeting arrives after an outage
            greetings.exchange(links.peers)
            if any(hello.running for hello in greetings.heard.values()):
                raise AlreadyRunning
            missing = [peer for peer in links.peers if peer not in greetings.heard]
            if not missing:
                return
            if tolerant:
                for peer in greetings.heard:
                    links.drop_if_silent(peer)
                greetings.keep_dialling(missing)
            elif failed := lost.intersection(missing):
                self.fail(min(failed), links.outages[min(failed)].reason)
            if not hopeful or time.monotonic() > deadline:
                greetings.require_alike()  # another topology is the likeliest cause
                raise NetworkError(
                    f"rank {missing[0]} did not connect to rank {self.rank} in time, at iteration 0: "
                    f"{links.obstacle(missing[0])}; if it is only slow to start, raise timeout",
                    missing[0],
                    0,
                )
            hopeful = links.wait_until(
                lambda missing=missing: greetings.has_work() or any(p in links.outages for p in missing),  # type: ignore[misc]
                _LOOK_SECONDS,
            )

    def _ask_to_rejoin(self, news: AlreadyRunning) -> None:
        # Neighbours that were restarted too may be waiting for this rank to start with them.
        self.notify(self.greetings.greeted, news)
        self.starting, self.tolerant, self.outside = False, True, True
        if not self.await_welcome(self.links.patience):
            raise NetworkError(
                f"rank {self.rank} found the network running, but no neighbour admitted it in time: they do "
                "so only while they take steps, and only if most of the network is still connected; raise "
                "timeout, or restart all ranks from a checkpoint",
                self.rank,
                0,
            )
