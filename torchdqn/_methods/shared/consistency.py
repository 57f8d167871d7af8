"""Keeping the nodes at one model when their stepsizes, their weights or their rounding differ."""

import functools
import logging
import struct
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeGuard

import torch
from torch import Tensor

from ..._group.network import Network
from ..minibatch import Context, Options
from .message import NOBODY, Header
from .stacks import CPU_TILE, is_tiled

_LONGEST_WAIT = 1024  # exchanges between two repairs of what rounding has parted
_WIDTH = 4099  # a prime, so that no layer's rows line up with the checksum's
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


class Agreed(NamedTuple):
    """What all nodes go on from."""

    options: Options
    replacements: list[tuple[Tensor, Tensor]]  # each tensor with the lowest rank's values, on the CPU


class Consistency:
    """``state`` gives the tensors that should be equal on all nodes, besides the weights."""

    def __init__(self, context: Context, state: Callable[[], list[Tensor]]) -> None:
        self.repairs = Repairs()
        self._context, self._state = context, state
        self._left_checksum: int | None = None
        self._warned_of_options = False

    def claims(self, options: Options, names: Sequence[str], has_data: bool) -> dict[str, Any]:
        """This node's part of the header."""
        network = self._context.network
        weights, numbers = checksum(self._context.x), _numbers_of(options, names)
        return {
            "weights": weights,
            "options": zlib.crc32(struct.pack(f"<{len(numbers)}d", *numbers)),
            "leader": network.membership.seniority.index(network.rank) if has_data else NOBODY,
            "writers": self._left_checksum not in (None, weights),
        }

    def agree(self, header: Header, options: Options, names: Sequence[str]) -> Agreed:
        """Fetch what the network's header shows to differ. Nothing is changed yet."""
        network = self._context.network
        is_due = self.repairs.is_due(header, len(network.membership.members))
        if header.options_differ:
            options = _leaders_options(network, header, options, names)
        return Agreed(options, self._lowest_ranks() if is_due else [])

    def adopt(self, agreed: Agreed) -> float:
        """Take the lowest rank's weights and state, if a repair is due. Returns how far the weights moved."""
        if not agreed.replacements:
            return 0.0
        x, network = self._context.x, self._context.network
        distance = float((x.cpu() - agreed.replacements[0][1]).nan_to_num_(0).norm())
        for tensor, values in agreed.replacements:
            tensor.copy_(values.view(tensor.shape))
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
        self.repairs.advance(repaired=bool(agreed.replacements))
        # Only after a repair is it worth a pass over the weights to tell a user's writing from rounding.
        self._left_checksum = checksum(self._context.x) if self.repairs.wait else None
        if header.leaders_differ and not self._warned_of_options:
            self._warned_of_options, network = True, self._context.network
            _log.warning(
                "%s: the ranks have different stepsizes or other options at step %d, so all use "
                "%s's. Give every rank's scheduler the same input, such as optimizer.all_reduce(loss), or "
                "after a rejoin restore it with Checkpoints(extra=...)",
                *(network.name(), self._context.progress.steps + 1, network.name(_leader(network, header))),
            )

    def forget(self) -> None:
        self._left_checksum = None

    def _lowest_ranks(self) -> list[tuple[Tensor, Tensor]]:
        x, network = self._context.x, self._context.network
        source, own = network.membership.members[0], x.cpu()
        weights = network.broadcast(own)
        if (own.isfinite() & ~weights.isfinite()).any():
            raise FloatingPointError(
                f"{network.name(source)}'s weights have become inf or NaN outside the optimizer: save "
                f"those of {network.name()}, which are unharmed, and start again from them"
            )
        # After a write to the weights the state is still equal, and need not travel.
        tensors = [tensor for tensor in self._state() if tensor.is_floating_point()]
        state = torch.cat([own[:0], *(tensor.cpu().reshape(-1).to(own.dtype) for tensor in tensors)])
        sums = torch.tensor([1, -1], device="cpu") * checksum(state)
        if not network.reduce(sums, torch.maximum).sum():
            return [(x, weights)]
        parts = network.broadcast(state).split([tensor.numel() for tensor in tensors])
        return [(x, weights), *zip(tensors, parts, strict=True)]


def checksum(x: Tensor) -> int:
    """A hash of the sums of the rows and of the columns, with the bits laid out as a table of integers.

    Integers add up alike on every device. A change shows unless it cancels in each row and in each column.
    """
    data = x.view(torch.uint8)
    whole = len(data) - len(data) % (8 * _WIDTH)
    table = data[:whole].view(torch.int64).view(-1, _WIDTH)
    tiles = table.split(max(1, CPU_TILE // _WIDTH // 2)) if is_tiled(x) else [table]
    pairs = [(tile.sum(dim=0), tile.sum(dim=1)) for tile in tiles]
    columns, rows = zip(*pairs, strict=True)
    sums = torch.cat([functools.reduce(torch.add, columns), *rows]).view(torch.uint8)
    return zlib.crc32(torch.cat([sums, data[whole:]]).cpu().numpy().data)


def _numbers_of(options: Options, names: Sequence[str]) -> list[float]:
    """The groups' numeric options, such as lr and betas, in a fixed order."""
    values = (group.get(name) for group in options for name in names)
    items = (item for value in values for item in (value if isinstance(value, tuple | list) else [value]))
    return [float(item) for item in items if _is_number(item)]


def _leader(network: Network, header: Header) -> int:
    """The longest-serving rank that still has data.

    The scheduler of one without data has stopped, and that of one that has rejoined may have begun anew.
    """
    return network.membership.seniority[0 if header.leader == NOBODY else header.leader]


def _leaders_options(network: Network, header: Header, options: Options, names: Sequence[str]) -> Options:
    leader = _leader(network, header)
    own = torch.tensor(_numbers_of(options, names), dtype=torch.float64, device="cpu")
    numbers = iter(network.reduce(own if network.rank == leader else torch.zeros_like(own)).tolist())

    def replaced(value: Any) -> Any:
        if isinstance(value, tuple | list):
            return type(value)(map(replaced, value))
        if not _is_number(value):
            return value
        number = next(numbers)
        if isinstance(value, Tensor):
            return torch.full_like(value, number)
        return value if value == number else number

    return [group | {name: replaced(group[name]) for name in names if name in group} for group in options]


def _is_number(value: Any) -> TypeGuard[float | Tensor]:
    return isinstance(value, int | float | Tensor) and not isinstance(value, bool)
