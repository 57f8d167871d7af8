"""Keeping the nodes at one model when their stepsizes, their weights or their rounding differ."""

import logging
import struct
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._group.network import Network
from ..._group.shards import Held, values_of
from ..minibatch import Context, Options
from ..pieces import checksum, fill_vector, node_checksum, whole_vector
from .message import NOBODY, Header
from .options import numbers_of, with_numbers

_LONGEST_WAIT = 1024  # exchanges between two repairs of what rounding has parted
_log = logging.getLogger("torchdqn")


@dataclass
class Repairs:
    """When the nodes are next made equal. That sends the whole model, so rounding gets it ever less."""

    count: int = 0
    wait: int = 0  # exchanges until the next
    interval: int = 0

    def is_due(self, header: Header, members: int) -> bool:
        return header.weights_differ and (self.wait == 0 or 0 < header.writers < members)

    def advance(self, repaired: bool) -> None:
        if repaired:
            self.count += 1
            self.interval = self.wait = min(_LONGEST_WAIT, 4 * self.interval or 4)
        else:
            self.wait = max(0, self.wait - 1)


class Repair(NamedTuple):
    """The lowest rank's values. Only the first process of a node has them, on the CPU."""

    distance: float = 0.0  # from this node's weights
    weights: Tensor | None = None
    state: Sequence[Tensor | None] = ()  # none if it is equal already


class Agreed(NamedTuple):
    """What all nodes go on from."""

    options: Options
    repair: Repair | None


class Consistency:
    """``state`` gives the tensors that should be equal on all nodes, besides the weights."""

    def __init__(self, context: Context, state: Callable[[], list[Held]]) -> None:
        self.repairs = Repairs()
        self._context, self._team, self._state = context, context.shards.team, state
        self._left_checksum: int | None = None
        self._warned_of_options = self._warned_of_processes = False

    def claims(self, options: Options, names: Sequence[str], has_data: bool) -> dict[str, Any]:
        """This node's part of the header."""
        network = self._context.network
        weights, numbers = self._checksum(), numbers_of(options, names)
        return {
            "weights": weights,
            "options": zlib.crc32(struct.pack(f"<{len(numbers)}d", *numbers)),
            "leader": network.membership.seniority.index(network.rank) if has_data else NOBODY,
            "writers": self._left_checksum not in (None, weights),
        }

    def agree(self, header: Header, options: Options, names: Sequence[str], members: int) -> Agreed:
        """Fetch what the network's header shows to differ. Nothing is changed yet."""
        if header.options_differ:
            own = numbers_of(options, names)
            numbers = self._team.first(lambda: _leaders_numbers(self._context.network, header, own))
            options = with_numbers(options, names, numbers)
        return Agreed(options, self._lowest_ranks() if self.repairs.is_due(header, members) else None)

    def adopt(self, agreed: Agreed) -> float:
        """Take the lowest rank's weights and state, if a repair is due. Returns how far the weights moved."""
        if agreed.repair is None:
            return 0.0
        distance, network = agreed.repair.distance, self._context.network
        self._take(agreed.repair)
        if (self.repairs.count + 1).bit_count() == 1:  # the 1st, 2nd, 4th, ... time
            _log.warning(
                "%s: the ranks' weights differ (%d times so far), so all take %s's, which lie %.2g "
                "from this rank's. Write to the weights on all ranks alike or on none. If nobody did, the "
                "processors round differently, and that is repaired ever less often",
                *(
                    network.name(),
                    self.repairs.count + 1,
                    network.name(network.membership.members[0]),
                    distance,
                ),
            )
        return distance

    def finish(self, header: Header, agreed: Agreed) -> None:
        """Called once the weights have moved."""
        self.repairs.advance(repaired=agreed.repair is not None)
        # Only after a repair is it worth a pass over the weights to tell a user's writing from rounding.
        self._left_checksum = self._checksum() if self.repairs.wait else None
        if header.leaders_differ and self._team.is_first and not self._warned_of_options:
            self._warned_of_options, network = True, self._context.network
            _log.warning(
                "%s: the ranks have different stepsizes or other options at step %d, so all use "
                "%s's. Give every rank's scheduler the same input, such as optimizer.all_reduce(loss), or "
                "after a rejoin restore it with Checkpoints(extra=...)",
                *(network.name(), self._context.progress.steps + 1, network.name(_leader(network, header))),
            )

    def forget(self) -> None:
        self._left_checksum = None

    def _checksum(self) -> int:
        """Of the node's weights. Where its processes' copies differ, they first take the first one's."""
        context = self._context
        value, copies_differ = node_checksum(context.x, context.slots, context.shards)
        if copies_differ:
            self._take(Repair(0.0, *self._whole()))
            if not self._warned_of_processes:
                self._warned_of_processes = True
                _log.warning(
                    "%s: its processes' weights differ, so all take the first one's. Write to the weights on "
                    "all processes alike or on none, and give them devices of one kind",
                    context.network.name(),
                )
        return value

    def _floats(self) -> list[Held]:
        return [held for held in self._state() if values_of(held).is_floating_point()]

    def _whole(self) -> tuple[Tensor, list[Tensor]]:
        context = self._context
        return whole_vector(context.x, context.slots, context.shards), context.shards.joined(self._floats())

    def _take(self, repair: Repair) -> None:
        context = self._context
        fill_vector(context.x, context.slots, context.shards, repair.weights if self._team.is_first else None)
        for held, values in zip(self._floats(), repair.state, strict=False):
            context.shards.fill(held, values)

    def _lowest_ranks(self) -> Repair:
        own = self._whole()
        repair = self._team.alone(lambda: _fetched(self._context.network, *own)) or Repair()
        distance, count = self._team.first(lambda: (repair.distance, len(repair.state)))
        return repair if self._team.is_first else Repair(distance, None, [None] * count)


def _fetched(network: Network, x: Tensor, tensors: Sequence[Tensor]) -> Repair:
    source, own = network.membership.members[0], x.cpu()
    weights = network.broadcast(own)
    if (own.isfinite() & ~weights.isfinite()).any():
        raise FloatingPointError(
            f"{network.name(source)}'s weights have become inf or NaN outside the optimizer: save "
            f"those of {network.name()}, which are unharmed, and start again from them"
        )
    repair = Repair(float((own - weights).nan_to_num_(0).norm()), weights)
    # After a write to the weights the state is still equal, and need not travel.
    state = torch.cat([own[:0], *(tensor.cpu().reshape(-1).to(own.dtype) for tensor in tensors)])
    sums = torch.tensor([1, -1], device="cpu") * checksum(state)
    if not network.reduce(sums, torch.maximum).sum():
        return repair
    parts = network.broadcast(state).split([tensor.numel() for tensor in tensors])
    return repair._replace(state=[part.view(own.shape) for part, own in zip(parts, tensors, strict=True)])


def _leader(network: Network, header: Header) -> int:
    """The longest-serving rank that still has data.

    The scheduler of one without data has stopped, and that of one that has rejoined may have begun anew.
    """
    return network.membership.seniority[0 if header.leader == NOBODY else header.leader]


def _leaders_numbers(network: Network, header: Header, numbers: list[float]) -> list[float]:
    own = torch.tensor(numbers, dtype=torch.float64, device="cpu")
    return network.reduce(own if network.rank == _leader(network, header) else torch.zeros_like(own)).tolist()
