"""The minibatch exchange: gossip on the weights and the tracker, in place and piece by piece.

Each node broadcasts the change of its weights against its copy, ``d = x - copy``, and the mean ``a`` of its
tracked gradients since it last spoke. With ``L u = sum_j W_ij (u_j - u_i)`` over the decoded values:

    copy += d        pull += L d        x += gain pull        correction += gain L a

So ``pull`` is L applied to the copies, and no neighbour's copy is stored. L sums to zero over the network,
whatever the codec and the trigger do: the mean of x is kept, and the corrections sum to zero.
"""

import math
from collections import deque
from typing import Any, TypedDict

import torch
from torch import Tensor

from .._transport.lane import Lane
from .codecs import EXACT, Codec
from .vectors import dot, is_finite, pieces

_WINDOW_BYTES = 1 << 22  # on their way at once, which bounds the buffers
_VECTORS = ("copy", "pull", "correction", "accumulated")


class _Flight(TypedDict):
    """One piece of a round that has been sent but not applied."""

    start: int
    stop: int
    exact: bool
    own: Tensor | None
    received: dict[int, Tensor | None] | None


class StreamingGossip:
    """With ``overlap`` an exchange leaves its last round open, for ``finish`` to apply at the next one."""

    def __init__(self, lane: Lane, x: Tensor, codec: Codec, overlap: bool) -> None:
        self.copy = x.clone()  # all nodes start from one x, so the pull starts at zero
        self.pull = torch.zeros_like(x)
        self.correction = torch.zeros_like(x)
        self.accumulated = torch.zeros_like(x)  # the sum of ``count`` tracked gradients; undefined at 0
        self.count = 0
        self._lane = lane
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

    def exchange(self, speak: bool, rounds: int) -> None:
        """Gossip for some rounds, sending data only if ``speak``."""
        if not self._lane.weights:
            self._squared_tracker = dot(self.accumulated, self.accumulated) / max(self.count, 1) ** 2
            self.count = 0
            return
        for index in range(rounds):
            self._round(speak or not self._has_copies, last=index == rounds - 1)

    def _round(self, speak: bool, last: bool) -> None:
        self._lane.count(sent=2 * speak, skipped=2 * (not speak))
        exact = self._codec is EXACT or not self._has_copies
        codec = EXACT if exact else self._codec
        window = max(2, _WINDOW_BYTES // (2 * codec.size(self._scratch)))
        stays_open = last and self._overlap
        share = 1 / max(self.count, 1)
        if speak:
            if not self.count:
                self.accumulated.zero_()
            self._squared_tracker = 0.0
            # Between rounds the sum is one mean. After the last, what the codec lost is dropped with it:
            # that shows up again in the next tracked gradients.
            self.count = 0 if last else 1
        for piece in self._pieces:
            own = self._encode(piece, codec, share) if speak else None
            self._lane.post(own)
            self._flights.append(
                _Flight(start=piece.start, stop=piece.stop, exact=exact, own=own, received=None)
            )
            if len(self._flights) >= window and not stays_open:
                self._apply(self._flights.popleft())
        self._has_copies = True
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
        """Forget the neighbours. The next round sends the whole weights, exactly."""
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
        lowest, highest = self._lane.mesh.spectrum
        gain = min(2 / (2 - lowest - highest), 1.75 / (1 - lowest))
        return gain / 2 if self._overlap else gain  # what comes a period late overshoots at full size

    def _scratch_for(self, piece: slice) -> Tensor:
        return self._scratch[: piece.stop - piece.start]

    def _encode(self, piece: slice, codec: Codec, share: float) -> Tensor:
        x = self._x[piece]
        size = codec.size(x)
        payload = self._lane.buffer(_aligned(size) + size)
        payload[size:-size] = 0  # never send what the buffer held before
        in_place = codec is EXACT and x.is_cpu
        change = payload[:size].view(x.dtype) if in_place else self._scratch_for(piece)
        torch.sub(x, self.copy[piece], out=change)
        mean = self.accumulated[piece] if share == 1 else self.accumulated[piece].mul_(share)
        self._squared_tracker += dot(mean, mean)
        if not (is_finite(change) and math.isfinite(self._squared_tracker)):
            raise FloatingPointError(
                f"rank {self._lane.rank} would send inf or NaN to its neighbours: check the weights that "
                "were loaded into its model, or lower lr"
            )
        if not in_place:
            codec.encode(change, payload[:size])
        codec.encode(mean, payload[-size:])
        return payload

    def _receive(self, flight: _Flight) -> dict[int, Tensor | None]:
        received = flight["received"]
        if received is None:
            size = (EXACT if flight["exact"] else self._codec).size(self._x[flight["start"] : flight["stop"]])
            received = flight["received"] = self._lane.collect(_aligned(size) + size)
        return received

    def _apply(self, flight: _Flight) -> None:
        piece = slice(flight["start"], flight["stop"])
        codec = EXACT if flight["exact"] else self._codec
        scratch, pull, gain = self._scratch_for(piece), self.pull[piece], self._gain()
        size = codec.size(scratch)

        def decoded(payload: Tensor | None) -> tuple[Tensor, Tensor]:
            if payload is None:
                return (silence := scratch.new_zeros(()).expand_as(scratch)), silence
            return codec.decode(payload[:size], scratch), codec.decode(payload[-size:], scratch)

        own_change, own_mean = decoded(flight["own"])
        for peer, payload in self._receive(flight).items():
            (change, mean), weight = decoded(payload), self._lane.weights[peer]
            # Differences first: both ends then round alike, and the flows cancel.
            pull.add_(torch.sub(change, own_change, out=scratch), alpha=weight)
            self.correction[piece].add_(torch.sub(mean, own_mean, out=scratch), alpha=gain * weight)
            if self.count:
                # Gradients not yet sent were tracked with the old correction, which would be made twice.
                self.accumulated[piece].add_(scratch, alpha=gain * weight * self.count)
        self.copy[piece].add_(own_change)
        self._x[piece].add_(pull, alpha=gain)
        self._squared_pull = dot(pull, pull) + (self._squared_pull if piece.start else 0.0)


def _aligned(size: int) -> int:
    return size + -size % 8
