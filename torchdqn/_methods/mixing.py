"""Event-triggered gossip: the paper's Algorithm 4, and with momentum its Chebyshev acceleration."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from .node import Copies, Node, Trigger
from .vectors import norm


class Round(NamedTuple):
    """After the broadcast, a round moves the vector by ``momentum * last move + gain * pull``."""

    trigger: Trigger | None = None
    momentum: float = 0.0
    gain: float = 1.0


class Mixed(NamedTuple):
    value: Tensor
    copies: Copies
    last_move: Tensor


def at_least(threshold: float, length: Callable[[Tensor], float] = norm) -> Trigger | None:
    """The trigger that fires when a change is at least ``threshold`` long."""
    return None if threshold <= 0 else lambda change: not length(change) < threshold


def gossip(
    node: Node,
    value: Tensor,
    rounds: Iterable[Round],
    copies: Copies | None = None,
    compression: str | None = None,
) -> Mixed:
    """Mix ``value`` with the neighbours'. The nodes' mean is kept, whatever the triggers and the codec do."""
    copies, move = copies or {}, torch.zeros_like(value)
    for trigger, momentum, gain in rounds:
        copies = node.broadcast(value, copies, trigger, compression)  # Algorithm 4, lines 1 and 4
        pull = node.pull(copies)
        move = pull if (momentum, gain) == (0, 1) else move.mul_(momentum).add_(pull, alpha=gain)
        value = value + move  # line 3
    return Mixed(value, copies, move)
