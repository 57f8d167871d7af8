"""Keeping the nodes at one model when their stepsizes, their weights or their rounding differ."""

import logging
import struct
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeGuard

import torch
from torch import Tensor

from ..._group.network import Network
from ..minibatch import Options
from .message import NOBODY, Header

_LONGEST_WAIT = 1024  # exchanges between two repairs of what rounding has parted
_log = logging.getLogger("torchdqn")


@dataclass
class Repairs:
    """When the weights are next made equal. That sends the whole model, so rounding gets it ever less."""

    count: int = 0
    wait: int = 0  # exchanges until the next
    interval: int = 0

    def is_due(self, header: Header, members: int) -> bool:
        return header.weights_differ and (self.wait == 0 or 0 < header.writers < members)

    def advance(self, header: Header, repaired: bool) -> None:
        if repaired:
            self.count += 1
            self.interval = self.wait = min(_LONGEST_WAIT, 4 * self.interval or 4)
        else:
            self.wait = max(0, self.wait - 1)


def checksum(x: Tensor) -> Tensor:
    """32 bits, on the device. Sums of stretches are weighted apart, so that swapped values show too."""
    bits = x.view(torch.int32)
    whole = len(bits) // 4099 * 4099
    sums = bits[:whole].view(-1, 4099).sum(dim=0, dtype=torch.int32)
    sums[: len(bits) - whole] += bits[whole:]
    odd = torch.arange(1, 2 * 4099, 2, dtype=torch.int32, device=x.device)
    return (sums * odd).sum(dtype=torch.int32).view(1)


def lowest_weights(network: Network, x: Tensor, header: Header, repairs: Repairs) -> Tensor:
    """The lowest rank's weights, with a warning the 1st, 2nd, 4th, ... time."""
    source, weights = network.membership.members[0], network.broadcast(x)
    if (x.isfinite() & ~weights.isfinite()).any():
        raise FloatingPointError(
            f"rank {source}'s weights have become inf or NaN outside the optimizer: save those of rank "
            f"{network.rank}, which are unharmed, and start again from them"
        )
    if (repairs.count + 1).bit_count() == 1:
        _log.warning(
            "rank %d: the ranks' weights differ (%d times so far), so all take rank %d's. Write to the "
            "weights on all ranks alike or on none. If nobody did, the processors round differently, which "
            "is harmless and is repaired ever less often",
            *(network.rank, repairs.count + 1, source),
        )
    return weights


def numbers_of(options: Options, names: Sequence[str]) -> list[float]:
    """The groups' numeric options, such as lr and betas, in a fixed order."""
    values = (group.get(name) for group in options for name in names)
    items = (item for value in values for item in (value if isinstance(value, tuple | list) else [value]))
    return [float(item) for item in items if _is_number(item)]


def options_checksum(numbers: Sequence[float]) -> int:
    return zlib.crc32(struct.pack(f"<{len(numbers)}d", *numbers))


def leaders_options(network: Network, header: Header, options: Options, names: Sequence[str]) -> Options:
    """The leader's options: the scheduler of a rank without data has stopped, and a newcomer's is behind."""
    leader = network.membership.seniority[0 if header.leader == NOBODY else header.leader]
    own = torch.tensor(numbers_of(options, names), dtype=torch.float64, device="cpu")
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


def warn_of_options(network: Network, header: Header, step: int) -> None:
    _log.warning(
        "rank %d: the ranks have different stepsizes or other options at step %d, so all use rank %d's. Give "
        "every rank's scheduler the same input, such as optimizer.all_reduce(loss)",
        *(network.rank, step, network.membership.seniority[header.leader]),
    )


def _is_number(value: Any) -> TypeGuard[float | Tensor]:
    return isinstance(value, int | float | Tensor) and not isinstance(value, bool)
