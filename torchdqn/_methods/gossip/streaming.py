"""The minibatch exchange: gossip on the weights and the tracker, in place and piece by piece.

Each node broadcasts the change of its weights against its copy, ``d = x - copy``, and the mean ``a`` of its
tracked gradients since it last spoke. With ``L u = sum_j W_ij (u_j - u_i)`` over the decoded values:

    copy += d        pull += L d        x += gain pull        correction += gain L a

So ``pull`` is L applied to the copies, and no neighbour's copy is stored. L sums to zero over the network,
whatever the codec and the trigger do: the mean of x is kept, and the corrections sum to zero.
A round can leave out the weights, and then makes only the last of these four updates.
"""

import math
from collections import deque
from typing import Any, NamedTuple, TypedDict

import torch
from torch import Tensor

from ..._compression.codecs import EXACT, Codec
from ..._group.network import Network
from ..vectors import dot, is_finite, pieces

# gloo spends about a millisecond on each message, so many pieces share one. Checkpoints hold open messages.
_PIECES_PER_MESSAGE = 8
_WINDOW = 2  # messages on their way at once, which bounds the buffers
_VECTORS = ("copy", "pull", "correction", "accumulated")


class _Flight(TypedDict):
    """One message of a round that has been sent but not applied."""

    first: int  # piece
    exact: bool
    weights: bool
    own: Tensor | None
    received: dict[int, Tensor | None] | None


class _Part(NamedTuple):
    """A piece of the vectors, and the bytes of a payload that hold it."""

    piece: slice
    change: slice
    mean: slice


class StreamingGossip:
    """With ``overlap`` an exchange leaves its last round open, for ``finish`` to apply at the next one."""

    def __init__(self, network: Network, x: Tensor, codec: Codec, overlap: bool) -> None:
        self.copy = x.clone()  # all nodes start from one x, so the pull starts at zero
        self.pull = torch.zeros_like(x)
        self.correction = torch.zeros_like(x)
        self.accumulated = torch.zeros_like(x)  # the sum of ``count`` tracked gradients; undefined at 0
        self.count = 0
        self._network = network
        self._x = x
        self._codec = codec
        self._overlap = overlap
        self._pieces = pieces(slice(0, len(x)))
        self._scratch = x.new_empty(self._pieces[0].stop)
        self._flights: deque[_Flight] = deque()
        self._has_copies = True
        self._squared_pull = self._squared_tracker = 0.0

    @property
    def disagreement(self) -> float:
        return math.sqrt(self._squared_pull)

    @property
    def tracker_norm(self) -> float:
        """Of the mean tracked gradient that was last sent."""
        return math.sqrt(self._squared_tracker)

    def has_moved(self, threshold: float) -> bool:
        """Whether the weights are at least ``threshold`` from the copy that the neighbours know."""
        total = 0.0
        for piece in self._pieces:
            change = torch.sub(self._x[piece], self.copy[piece], out=self._scratch_for(piece))
            total += dot(change, change)
            if total >= threshold * threshold:
                return True
        return False

    @property
    def mixes_at_once(self) -> bool:
        """Whether one round gives every node the network's mean, as on a complete graph."""
        lowest, highest = self._network.membership.spectrum
        return lowest == highest and self._has_copies and not self._overlap

    def exchange(self, speak: bool, rounds: int, weights: bool) -> None:
        """Gossip for some rounds, sending data only if ``speak``. All nodes pass the same ``weights``."""
        if not self._network.weights:
            self._squared_tracker = dot(self.accumulated, self.accumulated) / max(self.count, 1) ** 2
            self.count = 0
            return
        for index in range(rounds):
            self._round(speak or not self._has_copies, weights, last=index == rounds - 1)

    def _round(self, speak: bool, weights: bool, last: bool) -> None:
        vectors = 1 + weights
        self._network.count(sent=vectors * speak, skipped=vectors * (not speak))
        exact = self._codec is EXACT or not self._has_copies
        stays_open = last and self._overlap
        share = 1 / max(self.count, 1)
        if speak:
            if not self.count:
                self.accumulated.zero_()
            self._squared_tracker = 0.0
            # Between rounds the sum is one mean. After the last, what the codec lost is dropped with it:
            # that shows up again in the next tracked gradients.
            self.count = 0 if last else 1
        for first in range(0, len(self._pieces), _PIECES_PER_MESSAGE):
            flight = _Flight(first=first, exact=exact, weights=weights, own=None, received=None)
            if speak:
                flight["own"] = self._encode(flight, share)
            self._network.post(flight["own"])
            self._flights.append(flight)
            if len(self._flights) >= _WINDOW and not stays_open:
                self._apply(self._flights.popleft())
        self._has_copies |= weights
        if not stays_open:
            self.finish()

    def finish(self) -> None:
        """Apply the open round, if there is one."""
        while self._flights:
            self._apply(self._flights.popleft())

    def settle(self) -> None:
        """Receive the open round, but do not apply it yet."""
        for flight in self._flights:
            self._receive(flight)

    def restart(self) -> None:
        """Forget the neighbours. The next round with weights sends them whole, and exactly."""
        for name in _VECTORS:
            getattr(self, name).zero_()
        self._flights.clear()
        self.count, self._has_copies, self._squared_pull = 0, False, 0.0

    def state_dict(self) -> dict[str, Any]:
        return {
            **{name: getattr(self, name) for name in _VECTORS},
            "count": self.count,
            "has_copies": self._has_copies,
            "open": list(self._flights),
            "squares": [self._squared_pull, self._squared_tracker],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in _VECTORS:
            getattr(self, name).copy_(state[name])
        self.count, self._has_copies = state["count"], state["has_copies"]
        self._flights = deque(state["open"])
        self._squared_pull, self._squared_tracker = state["squares"]

    def _gain(self) -> float:
        """The factor on L that mixes fastest, short of bringing an eigenvalue of I + gain L below -3/4."""
        lowest, highest = self._network.membership.spectrum
        gain = min(2 / (2 - lowest - highest), 1.75 / (1 - lowest))
        return gain / 2 if self._overlap else gain  # what comes a period late overshoots at full size

    def _scratch_for(self, piece: slice) -> Tensor:
        return self._scratch[: piece.stop - piece.start]

    def _layout(self, flight: _Flight) -> tuple[Codec, list[_Part], int]:
        """The codec, where each piece lies in the payload, and the payload's length."""
        codec, parts, end = EXACT if flight["exact"] else self._codec, [], 0
        for piece in self._pieces[flight["first"] : flight["first"] + _PIECES_PER_MESSAGE]:
            size = codec.size(self._scratch_for(piece))
            stride = _aligned(size)
            start = end + stride * flight["weights"]
            parts.append(_Part(piece, change=slice(end, end + size), mean=slice(start, start + size)))
            end = start + stride
        return codec, parts, end

    def _encode(self, flight: _Flight, share: float) -> Tensor:
        codec, parts, length = self._layout(flight)
        payload = self._network.buffer(length)

        def slot(span: slice) -> Tensor:
            payload[span.stop : _aligned(span.stop)] = 0  # never send what the buffer held before
            return payload[span]

        for part in parts:
            x, mean = self._x[part.piece], self.accumulated[part.piece]
            if share != 1:
                mean.mul_(share)
            self._squared_tracker += dot(mean, mean)
            self._require(math.isfinite(self._squared_tracker))
            codec.encode(mean, slot(part.mean))
            if flight["weights"]:
                in_place = codec is EXACT and x.is_cpu
                change = slot(part.change).view(x.dtype) if in_place else self._scratch_for(part.piece)
                self._require(is_finite(torch.sub(x, self.copy[part.piece], out=change)))
                if not in_place:
                    codec.encode(change, slot(part.change))
        return payload

    def _require(self, finite: bool) -> None:
        if not finite:
            raise FloatingPointError(
                f"rank {self._network.rank} would send inf or NaN to its neighbours: check the weights that "
                "were loaded into its model, or lower lr"
            )

    def _receive(self, flight: _Flight) -> dict[int, Tensor | None]:
        received = flight["received"]
        if received is None:
            received = flight["received"] = self._network.collect(self._layout(flight)[2])
        return received

    def _apply(self, flight: _Flight) -> None:
        (codec, parts, _), gain = self._layout(flight), self._gain()
        received = [(self._network.weights[peer], payload) for peer, payload in self._receive(flight).items()]

        def decoded(payload: Tensor | None, span: slice, like: Tensor) -> Tensor:
            return (
                like.new_zeros(()).expand_as(like) if payload is None else codec.decode(payload[span], like)
            )

        for piece, change, mean in parts:
            scratch, pull = self._scratch_for(piece), self.pull[piece]
            own = decoded(flight["own"], mean, scratch)
            for weight, payload in received:
                # Differences first: both ends then round alike, and the flows cancel.
                torch.sub(decoded(payload, mean, scratch), own, out=scratch)
                self.correction[piece].add_(scratch, alpha=gain * weight)
                if self.count:
                    # Gradients not yet sent were tracked with the old correction, which would be made twice.
                    self.accumulated[piece].add_(scratch, alpha=gain * weight * self.count)
            if flight["weights"]:
                own = decoded(flight["own"], change, scratch)
                for weight, payload in received:
                    pull.add_(torch.sub(decoded(payload, change, scratch), own, out=scratch), alpha=weight)
                self.copy[piece].add_(own)
                self._x[piece].add_(pull, alpha=gain)
                self._squared_pull = dot(pull, pull) + (self._squared_pull if piece.start else 0.0)


def _aligned(size: int) -> int:
    return size + -size % 8
