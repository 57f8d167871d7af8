"""The network as a method sees it: rounds with the neighbours, sums over a tree, and the membership.

All members make the same calls on a ``Network``, in the same order.
"""

import logging
from collections.abc import Callable, Iterable, Sized
from typing import NoReturn

import torch
from torch import Tensor

from .._links.errors import DisagreementError, NetworkError
from .._links.links import Channel, Links
from .._links.world import World
from .._topology.membership import Membership
from . import rosters
from .agreement import Fact, Kind, TooFewError, decide, survivors
from .endpoint import Endpoint, Traffic
from .inbox import Inbox
from .secure_sum import SecureSum, TooLittleDataError
from .tree_sum import Encoding, tree_sum

Combine = Callable[[Tensor, Tensor], Tensor]

# A mean is summed, and its caller divides.
REDUCTIONS: dict[str, Combine] = {
    "mean": torch.add,
    "sum": torch.add,
    "max": torch.maximum,
    "min": torch.minimum,
}

_log = logging.getLogger("torchdqn")


def require_maskable(op: str) -> None:
    if op in ("max", "min"):
        raise ValueError(
            f'secure_sum cannot hide a "{op}", which is one node\'s value: reduce with "mean" or "sum"'
        )


class Network:
    """``survey`` gives the facts about this node's links that the membership does not use."""

    def __init__(self, endpoint: Endpoint, inbox: Inbox, survey: Callable[[], list[Fact]] = list) -> None:
        self.endpoint = endpoint
        self.rank = endpoint.rank
        self.secure_sum = SecureSum(self, endpoint.world)
        self._inbox = inbox
        self._channel = inbox.channel
        self._survey = survey

    @property
    def membership(self) -> Membership:
        """It is replaced when a node or link leaves or comes, on all members in the same call."""
        return self.endpoint.membership

    @property
    def weights(self) -> dict[int, float]:
        """Each neighbour, in rank order, with its weight in the mixing matrix."""
        return self.endpoint.weights

    def name(self, rank: int | None = None) -> str:
        """What a message calls a node, by default this one: "rank 1", or "site b (rank 1)"."""
        return self.endpoint.world.name(self.rank if rank is None else rank)

    def buffer(self, size: int) -> Tensor:
        """Bytes to write a payload into."""
        return self.endpoint.links.pool.take(size)

    def count(self, sent: int, skipped: int, peers: Sized | None = None) -> None:
        """Record how many vectors went to each neighbour, and how many the trigger held back."""
        links = len(self.weights if peers is None else peers)
        self.endpoint.traffic.messages_sent += sent * links
        self.endpoint.traffic.messages_skipped += skipped * links

    def post(self, payload: Tensor | None, peers: Iterable[int] | None = None) -> None:
        """Send bytes on the CPU, or silence, to each neighbour. The payload must not change afterwards."""
        endpoint, channel = self.endpoint, self._channel
        for peer in endpoint.weights if peers is None else peers:
            endpoint.send(peer, channel, payload, endpoint.sent[peer, channel])
            endpoint.sent[peer, channel] += 1

    def collect(self, *sizes: int, peers: Iterable[int] | None = None) -> dict[int, Tensor | None]:
        """Each neighbour's next payload, which has one of ``sizes`` if any are given; None for silence.

        A lost neighbour is left out, if losses are tolerated.
        """
        endpoint, channel, payloads = self.endpoint, self._channel, {}
        for peer in endpoint.weights if peers is None else peers:
            if (message := self._inbox.take(peer)) is None:
                endpoint.intact = False
                continue
            if channel == Channel.TRAINING and not endpoint.is_current(message):
                raise DisagreementError(
                    f"{self.name()} and {self.name(peer)} are out of step at iteration {endpoint.iteration}: "
                    "load weights or checkpoints on all ranks at the same step, or on none"
                )
            if message.sequence != endpoint.received[peer, channel] % 256:
                endpoint.fail(peer, "is out of step (make the same calls on every rank)")
            endpoint.received[peer, channel] += 1
            if sizes and message.payload is not None and message.payload.numel() not in sizes:
                endpoint.fail(peer, _wrong_size(message.payload, sizes[0]))
            payloads[peer] = message.payload
        return payloads

    def exchange(self, payload: Tensor | None, *sizes: int) -> dict[int, Tensor | None]:
        """One round: ``post``, then ``collect``."""
        self.post(payload)
        return self.collect(*sizes)

    def fail(self, peer: int, reason: str) -> NoReturn:
        """Raise ``NetworkError`` for a neighbour's fault. ``reason`` completes "rank 3 ..."."""
        self.endpoint.fail(peer, reason)

    def agree(self, invalid: bool = False) -> bool:
        """If losses are tolerated, settle on what is left. True after a change, or an ``invalid`` result.

        Nobody is admitted here. Links that are ready are only noted, for the start of the next step.
        """
        endpoint = self.endpoint
        if not endpoint.tolerant:
            return False
        own = [Fact(Kind.INVALID)] * invalid + self._survey()
        roster = rosters.newer_roster(endpoint) if self._channel == Channel.TRAINING else None
        own += [] if roster is None else [rosters.report(self.rank, roster)]
        facts = decide(endpoint, own, self.post, lambda peers: self.collect(peers=peers))
        changed = any(fact.kind not in (Kind.OFFERED, Kind.ROSTER) for fact in facts)
        if changed:
            self._go_on_with(survivors(endpoint, facts))
        elif self._channel == Channel.TRAINING:
            endpoint.offers = frozenset((a, b) for kind, a, b in facts if kind == Kind.OFFERED)
        if roster is not None and all(
            rosters.report(rank, roster) in facts for rank in self.membership.members
        ):
            rosters.switch(endpoint, roster)
            changed = True
        endpoint.earlier_members = ()
        if self._channel == Channel.TRAINING:
            self.require_enough()
        return changed

    def is_whole(self) -> bool:
        """An agreement that changes nothing. True if every member has made it over all its links."""
        return not decide(self.endpoint, [], self.post, lambda peers: self.collect(peers=peers))

    def require_enough(self) -> None:
        """Abandon the step if the members are fewer than ``min_ranks``."""
        endpoint = self.endpoint
        if len(self.membership.members) < endpoint.floor:
            reason = f"min_ranks is {endpoint.min_ranks}"
            if endpoint.floor != endpoint.min_ranks:
                reason = "with min_ranks, at least half of all ranks must train"
            raise self._too_few(reason, endpoint.floor)

    def pause(self, reason: str) -> NoReturn:
        """Abandon the step, and take it again once there are more members. All call this at one point.

        If no rank is absent, it raises ``NetworkError`` with the ``reason``.
        """
        if len(self.membership.members) == len(self.endpoint.roster.members):
            raise NetworkError(reason, self.rank, self.endpoint.iteration)
        raise self._too_few(reason, len(self.membership.members) + 1)

    def reduce(self, values: Tensor, combine: Combine = torch.add) -> Tensor:
        """All members' ``values`` combined, by default summed: the same bits on every member.

        On a ``secure`` endpoint every sum of floats is masked. Nothing else may then speak of a node's data.
        """
        if self.endpoint.secure and combine is torch.add and values.is_floating_point() and values.numel():
            try:
                return self.secure_sum.reduce(values, self.endpoint.has_data)
            except TooLittleDataError as error:
                self.pause(str(error))
        return self._over_tree(values, combine, lambda: True)

    def broadcast(self, values: Tensor) -> Tensor:
        """The ``values`` of the lowest rank."""
        return self._over_tree(values, torch.add, lambda: self.rank == self.membership.members[0])

    def _too_few(self, reason: str, needed: int) -> TooFewError:
        endpoint = self.endpoint
        absent = sorted(set(endpoint.roster.members).difference(self.membership.members))
        missing = f", and it lacks {endpoint.world.names(absent)}" if absent else ""
        cause = f"{reason}, but the network is down to {len(self.membership.members)}{missing}"
        return TooFewError(cause, min(absent, default=self.rank), endpoint.iteration, needed)

    def _go_on_with(self, left: Membership) -> None:
        lost = sorted(set(self.membership.edges).difference(left.edges))
        if lost and len(left.members) >= self.endpoint.floor:
            world = self.endpoint.world
            _log.warning(
                "%s at iteration %d: lost the links %s; going on with %s",
                *(self.name(), self.endpoint.iteration, world.link_names(lost), world.names(left.members)),
            )
        self.endpoint.change(left)

    def _over_tree(self, values: Tensor, combine: Combine, contributes: Callable[[], bool]) -> Tensor:
        own = values.detach().to("cpu", copy=True).reshape(-1)
        if not own.numel():
            return values.detach().clone()

        def decode(payload: Tensor) -> Tensor:
            if len(payload) != own.nbytes:
                raise ValueError(_wrong_size(payload, own.nbytes))
            return payload.view(own.dtype)

        encoding = Encoding[Tensor](combine, lambda part: part.view(torch.uint8), decode)
        while (result := tree_sum(self, own if contributes() else None, encoding)) is None:
            pass  # all repeat it on what is left
        return result.total.to(values.device, copy=True).view(values.shape)


def lone_network(world: World, roster: Membership, links: Links, traffic: Traffic) -> Network:
    """One on which this node is the only member, and sends nothing."""
    endpoint = Endpoint(world, roster, links, traffic)
    endpoint.membership, endpoint.weights = roster.restricted([world.rank], [], 0), {}
    return Network(endpoint, Inbox(endpoint, Channel.CONTROL))


def _wrong_size(payload: Tensor, due: int) -> str:
    return (
        f"sent {len(payload):,} bytes where {due:,} were due (make the same calls, with the same shapes, on "
        "every rank)"
    )
