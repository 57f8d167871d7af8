"""A rank outside the network waits until a member admits it, or until enough ranks wait to found a run."""

import logging
import time
from functools import partial

from .._links.errors import DisagreementError, NetworkError
from .._links.links import Channel, Outage
from .admission import Welcome, read_welcome
from .agreement import CutOffError
from .election import Election, Founding, Standing
from .endpoint import GIVEN_UP, Endpoint
from .handshake import Handshake
from .network import Network
from .rosters import newer_roster, require_member
from .sharing import hand_out
from .startup import POLL_SECONDS, QUIET_SECONDS, REMINDER_SECONDS, WaitLog

GRACE_SECONDS = 10.0  # for which a group that is large enough still waits for the rest
_log = logging.getLogger("torchdqn")


class Wait:
    """``setup`` is what the ranks settled before training, for those that were started again."""

    def __init__(self, control: Network, handshake: Handshake, standing: Standing, setup: object) -> None:
        self.absent: set[int] = set()
        self._control, self._endpoint, self._links = control, control.endpoint, control.endpoint.links
        self._handshake = handshake
        self._standing = standing
        self._setup = setup
        self._mistake = ""
        self._log = WaitLog(self._endpoint)
        self._next_notice = time.monotonic() + QUIET_SECONDS

    def run(self, seconds: float) -> Welcome | None:
        """None if nothing has come of it within ``seconds``."""
        endpoint, deadline = self._endpoint, time.monotonic() + seconds
        while True:
            require_member(endpoint)
            if (roster := newer_roster(endpoint)) is not None:
                endpoint.change(roster.restricted([endpoint.rank], [], endpoint.membership.epoch))
                self._standing = self._standing._replace(needed=0)  # that was counted in the old roster
                start_anew(endpoint, self._handshake)
            election = Election(endpoint, self._standing)
            if (outcome := self._await(election, deadline)) is None:
                if self._is_outdated():
                    continue
                return None
            founding = outcome if isinstance(outcome, Founding) else None
            election.end(founding, set(self._handshake.greeted))
            if isinstance(outcome, Welcome):
                endpoint.last_members = ()
                return outcome
            if (welcome := self._found(election, outcome)) is not None:
                return welcome
            start_anew(endpoint, self._handshake)

    def _is_outdated(self) -> bool:
        return self._endpoint.world.removed or newer_roster(self._endpoint) is not None

    def _await(self, election: Election, deadline: float) -> Welcome | Founding | None:
        endpoint, handshake, links = self._endpoint, self._handshake, self._links
        welcomes = {peer: links.inbox[peer, Channel.WELCOME] for peer in endpoint.peers}
        grace, enough_since = min(GRACE_SECONDS, links.timeout / 2), None

        def has_news() -> bool:
            has_messages = handshake.has_work() or election.has_news() or any(welcomes.values())
            return has_messages or bool(self._ended()) or self._is_outdated()

        while (time.monotonic() < deadline or enough_since is not None) and not self._is_outdated():
            self._greet()
            election.forget_all_but(set(handshake.greeted))
            election.exchange(handshake.alike())
            for peer, messages in welcomes.items():
                if messages and (welcome := read_welcome(endpoint, peer)) is not None:
                    return welcome
            if (founding := election.invitation()) is not None:
                return founding
            self._report(election)
            if election.may_propose():
                enough_since = enough_since or time.monotonic()
                is_over = election.is_complete() or time.monotonic() > enough_since + grace
                # The shorter wait is the one that a simulation ends first.
                if is_over or not links.wait_until(has_news, POLL_SECONDS / 5):
                    return election.propose()
            else:
                enough_since = None
                if not links.wait_until(has_news, POLL_SECONDS):
                    break
        return None

    def _greet(self) -> None:
        endpoint, handshake = self._endpoint, self._handshake
        handshake.exchange(endpoint.peers)
        for peer, hello in handshake.heard.items():
            if hello.refusal is not None:
                raise NetworkError(f"{endpoint.name} cannot rejoin: {hello.refusal}", peer, 0)
        try:
            handshake.require_alike()
            for peer, outage in self._ended().items():
                if outage.incompatible:
                    raise DisagreementError(f"{endpoint.world.name(peer)} {outage.reason}")
        except DisagreementError as mistake:
            if not self._standing.trained:
                raise
            if str(mistake) != self._mistake:  # a rank that was started wrongly must not end this one
                self._mistake = str(mistake)
                _log.warning("%s waits on: %s", endpoint.name, mistake)
            if any(outage.incompatible for outage in self._ended().values()):
                self._links.wait_until(lambda: False, POLL_SECONDS)  # a new link would end at once
        handshake.keep_dialling(endpoint.peers)

    def _ended(self) -> dict[int, Outage]:
        outages = dict(self._links.outages)
        return {peer: outages[peer] for peer in self._endpoint.peers if peer in outages}

    def _report(self, election: Election) -> None:
        endpoint, now, self.absent = self._endpoint, time.monotonic(), election.absent
        self._log.update([peer for peer in endpoint.peers if peer not in self._handshake.heard])
        # Without min_ranks the usual wait is for one neighbour's welcome, of which the log above speaks.
        is_short = endpoint.min_ranks and len(endpoint.roster.members) - len(self.absent) < election.needed
        if is_short and now >= self._next_notice and not endpoint.world.simulated:
            self._next_notice = now + REMINDER_SECONDS
            doing = (
                f"is paused at step {self._standing.steps}" if self._standing.trained else "does not start"
            )
            _log.warning(
                "%s %s until %d ranks are together: waiting for %s",
                *(endpoint.name, doing, election.needed, endpoint.world.names(self.absent) or "a new member"),
            )

    def _found(self, election: Election, founding: Founding) -> Welcome | None:
        """None unless all of its members take ``founding`` up."""
        endpoint, links, control = self._endpoint, self._links, self._control
        ranks, edges = [rank for rank, _ in founding.members], [(a, b) for a, b in founding.edges]
        if not set(ranks) <= set(endpoint.last_members):
            endpoint.last_members = ()  # the others may go on from this founding, even if it fails here
        membership = endpoint.roster.restricted(ranks, edges, founding.epoch)
        for peer in membership.weights(endpoint.rank):
            while election.expects_verdict(peer):
                links.wait(peer, partial(bool, links.inbox[peer, Channel.ELECTION]))
                election.read(peer)
            if election.verdicts.get(peer) != founding:
                return None
        before = endpoint.membership
        endpoint.take_up(membership, generation=0)
        try:
            if control.is_whole():
                keeper = founding.keeper
                if keeper is None:
                    return Welcome(
                        ranks[0], membership, 0, founding.run, self._setup, founded=True, afresh=True
                    )
                setup = hand_out(control, self._setup if endpoint.rank == keeper else None)
                if endpoint.membership is membership:
                    return Welcome(keeper, membership, 0, founding.run, setup, founded=True)
        except CutOffError:
            pass
        endpoint.membership = before
        return None


def start_anew(endpoint: Endpoint, handshake: Handshake) -> None:
    """Replace all links, so that nobody takes this rank for a member any more."""
    links = endpoint.links
    for peer in endpoint.peers:
        links.drop(peer, GIVEN_UP)
    if endpoint.min_ranks:  # the others may found a run without this rank, under another number
        links.ticket = links.ticket._replace(run=0)
    for peer in endpoint.peers:
        handshake.dial(peer)
