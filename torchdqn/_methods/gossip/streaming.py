"""Rounds of gossip as a stream of messages, so that few bytes are on their way at once."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._compression.codecs import EXACT, Codec
from ..._group.network import Network
from ..minibatch import Slot
from ..vectors import dot, is_finite
from .batches import joined
from .consensus import Consensus
from .messages import Layout, Part, layouts
from .records import Origins, fill, split

_WINDOW = 2  # flights on their way at once, which bounds the buffers


@dataclass
class _Flight:
    """The messages of one layout, which have been sent but not applied."""

    layout: Layout
    own: Tensor | None
    received: dict[int, Tensor | None] | None = None


class _LateRound(NamedTuple):
    """What a loaded state leaves to do of an open round. Its copy and pull hold that round already."""

    differences: dict[int, Tensor]  # a_j - a_i by neighbour, on the CPU
    weights: bool


class StreamingGossip:
    """With ``overlap`` an exchange leaves its last round open, for ``finish`` to apply at the next one."""

    def __init__(self, network: Network, consensus: Consensus, codec: Codec, overlap: bool) -> None:
        self.consensus = consensus
        self._network = network
        self._codec = codec
        self._overlap = overlap
        self._flights: deque[_Flight] = deque()
        self._late: _LateRound | None = None
        self._layouts: Callable[..., list[Layout]] = cache(partial(layouts, consensus.x))

    @property
    def mixes_at_once(self) -> bool:
        """Whether one round gives every node the network's mean, as on a complete graph."""
        lowest, highest = self._network.membership.spectrum
        return lowest == highest and self.consensus.has_copies and not self._overlap

    def exchange(self, speak: bool, rounds: int, weights: bool) -> None:
        """Gossip for some rounds, sending data only if ``speak``. All nodes pass the same ``weights``."""
        state = self.consensus
        if not self._network.weights:
            state.squared_tracker = dot(state.accumulated, state.accumulated) / max(state.count, 1) ** 2
            state.count = 0
            return
        for index in range(rounds):
            self._round(speak or not state.has_copies, weights, last=index == rounds - 1)

    def finish(self) -> None:
        """Apply the open round, if there is one."""
        if self._late is not None:
            self._apply_late(self._late)
            self._late = None
        while self._flights:
            self._apply(self._flights.popleft())

    def settle(self) -> None:
        """Receive the open round, but do not apply it yet."""
        for flight in self._flights:
            self._receive(flight)

    def restart(self) -> None:
        """Forget the neighbours."""
        self.consensus.forget_copies()
        self.consensus.forget_corrections()
        self._flights.clear()
        self._late = None

    def state_dict(self, slots: Sequence[Slot]) -> dict[str, Any]:
        """An open round is decoded. One that a failure cut short is left out: such a state restarts."""
        state, late = self.consensus.state_dict(slots), self._late
        if self._flights and all(flight.received is not None for flight in self._flights):
            copy, pull = (torch.empty_like(self.consensus.x, device="cpu") for _ in range(2))
            late = self._decode_open_round(copy, pull)
            state |= {"copy": split(copy, slots), "pull": split(pull, slots)}
        if late is None:
            return state | {"late_round": None}
        differences = {peer: split(vector, slots) for peer, vector in late.differences.items()}
        return state | {"late_round": {"differences": differences, "weights": late.weights}}

    def load_state_dict(self, state: dict[str, Any], slots: Sequence[Slot], origins: Origins) -> None:
        self.consensus.load_state_dict(state, slots, origins)
        self._flights.clear()
        self._late = None
        if (late := state["late_round"]) is not None:
            differences = {
                peer: fill(torch.zeros_like(self.consensus.x, device="cpu"), slots, saved, origins)
                for peer, saved in late["differences"].items()
            }
            self._late = _LateRound(differences, late["weights"])

    def _round(self, speak: bool, weights: bool, last: bool) -> None:
        state, vectors = self.consensus, 1 + weights
        self._network.count(sent=vectors * speak, skipped=vectors * (not speak))
        codec = self._codec if state.has_copies else EXACT
        stays_open = last and self._overlap
        share = 1 / max(state.count, 1)
        if speak:
            if not state.count:
                state.accumulated.zero_()
            state.squared_tracker = 0.0
            # Between rounds the sum is one mean. After the last, what the codec lost is dropped with it:
            # that shows up again in the next tracked gradients.
            state.count = 0 if last else 1
        for layout in self._layouts(codec, weights):
            flight = _Flight(layout, self._encode(layout, share) if speak else None)
            silence = [None] * len(layout.messages)
            for message in silence if flight.own is None else flight.own.split(layout.messages):
                self._network.post(message)
            self._flights.append(flight)
            if len(self._flights) >= _WINDOW and not stays_open:
                self._apply(self._flights.popleft())
        state.has_copies |= weights
        if not stays_open:
            self.finish()

    def _gain(self) -> float:
        """The factor on L that mixes fastest, short of bringing an eigenvalue of I + gain L below -3/4."""
        lowest, highest = self._network.membership.spectrum
        gain = min(2 / (2 - lowest - highest), 1.75 / (1 - lowest))
        return gain / 2 if self._overlap else gain  # what comes a period late overshoots at full size

    def _encode(self, layout: Layout, share: float) -> Tensor:
        state, codec, payload = self.consensus, layout.codec, self._network.buffer(sum(layout.messages))
        for part in layout.parts:
            x, mean = state.x[part.piece], state.accumulated[part.piece]
            if share != 1:
                mean.mul_(share)
            state.squared_tracker += dot(mean, mean)
            self._require(math.isfinite(state.squared_tracker))
            codec.encode(mean, part.writable(payload, part.mean))
            if layout.weights:
                target, in_place = part.writable(payload, part.change), codec is EXACT and x.is_cpu
                change = target.view(x.dtype) if in_place else state.scratch(part.piece)
                self._require(is_finite(torch.sub(x, state.copy[part.piece], out=change)))
                if not in_place:
                    codec.encode(change, target)
        return payload

    def _require(self, finite: bool) -> None:
        if not finite:
            raise FloatingPointError(
                f"{self._network.name()} would send inf or NaN to its neighbours: check the weights that "
                "were loaded into its model, or lower lr"
            )

    def _receive(self, flight: _Flight) -> dict[int, Tensor | None]:
        if flight.received is None:
            messages = [self._network.collect(length) for length in flight.layout.messages]
            flight.received = {}
            for peer in messages[-1]:  # a neighbour that was lost meanwhile counts as lost from the first
                payloads = [payload for each in messages if (payload := each.get(peer)) is not None]
                flight.received[peer] = joined(payloads) if len(payloads) == len(messages) else None
            self.consensus.link_lost |= len(flight.received) < len(self._network.weights)
        return flight.received

    def _differences(
        self, flight: _Flight, part: Part, columns: slice, own: Tensor, scratch: Tensor
    ) -> Iterator[tuple[int, Tensor]]:
        """Each neighbour's values less this node's. Both ends of a link round alike, so the flows cancel."""
        for peer, payload in self._receive(flight).items():
            yield peer, torch.sub(flight.layout.decode(payload, part, columns, scratch), own, out=scratch)

    def _mean_differences(self, flight: _Flight, part: Part) -> Iterator[tuple[int, Tensor]]:
        scratch = self.consensus.scratch(part.piece)
        own = flight.layout.decode(flight.own, part, part.mean, scratch)
        return self._differences(flight, part, part.mean, own, scratch)

    def _add_changes(self, flight: _Flight, part: Part, copy: Tensor, pull: Tensor) -> None:
        """``copy`` and ``pull`` are this part's pieces."""
        scratch = self.consensus.scratch(part.piece)
        own = flight.layout.decode(flight.own, part, part.change, scratch)
        for peer, difference in self._differences(flight, part, part.change, own, scratch):
            pull.add_(difference, alpha=self._network.weights[peer])
        copy.add_(own)

    def _apply(self, flight: _Flight) -> None:
        state, gain = self.consensus, self._gain()
        for part in flight.layout.parts:
            for peer, difference in self._mean_differences(flight, part):
                state.correct(part.piece, difference, gain * self._network.weights[peer])
            if flight.layout.weights:
                self._add_changes(flight, part, state.copy[part.piece], state.pull[part.piece])
                state.follow_pull(part.piece, gain)

    def _decode_open_round(self, copy: Tensor, pull: Tensor) -> _LateRound:
        """Nothing reads the copy and the pull before the next exchange, so they can take the round early.

        The results go into ``copy`` and ``pull``, which are on the CPU.
        """
        state, differences = self.consensus, {peer: torch.zeros_like(copy) for peer in self._network.weights}
        for flight in self._flights:
            for part in flight.layout.parts:
                for peer, difference in self._mean_differences(flight, part):
                    differences[peer][part.piece] = difference
                pieces = state.copy[part.piece].clone(), state.pull[part.piece].clone()
                if flight.layout.weights:
                    self._add_changes(flight, part, *pieces)
                copy[part.piece], pull[part.piece] = pieces
        return _LateRound(differences, self._flights[0].layout.weights)

    def _apply_late(self, late: _LateRound) -> None:
        state, gain = self.consensus, self._gain()
        for piece in (part.piece for layout in self._layouts(EXACT, True) for part in layout.parts):
            for peer, difference in late.differences.items():
                state.correct(piece, difference[piece].to(state.x.device), gain * self._network.weights[peer])
            if late.weights:
                state.follow_pull(piece, gain)
