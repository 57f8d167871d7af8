"""Event-triggered gossip (the paper's Algorithm 4), and the two steps that it is made of."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._compression.codecs import EXACT, Codec
from .._group.network import Network
from .vectors import is_finite, norm

# What this node and each neighbour last broadcast, by rank. Both ends of a link hold the same values.
Copies = dict[int, Tensor]


class Mixed(NamedTuple):
    value: Tensor
    disagreement: float  # the size of the last round's pull


def share(
    network: Network, value: Tensor, copies: Copies, threshold: float = 0.0, codec: Codec = EXACT
) -> Copies:
    """One round: broadcast ``value`` if it is at least ``threshold`` from this node's copy, and listen.

    With no ``copies`` yet, every node broadcasts. A lossy codec sends the change against the copy (against
    zero at first), so that its error is made up in later rounds.
    """
    if not is_finite(value):
        raise FloatingPointError(
            f"rank {network.rank} would send inf or NaN to its neighbours: the method has diverged "
            "(lower lr), or the loss has no finite gradient here"
        )
    own = copies.get(network.rank)
    exact, size = codec is EXACT, codec.size(value)
    payload = None
    if own is None or threshold <= 0 or norm(value - own) >= threshold:
        payload = network.buffer(size)
        codec.encode(value.contiguous() if exact or own is None else value - own, payload)
    network.count(sent=payload is not None, skipped=payload is None)
    updated = {}
    for rank, received in {network.rank: payload, **network.exchange(payload, size)}.items():
        if received is None:
            updated[rank] = copies[rank]
        else:
            decoded = codec.decode(received, value)
            updated[rank] = decoded if exact or rank not in copies else copies[rank] + decoded
    return updated


def pull(network: Network, copies: Copies, weight: float | None = None) -> Tensor:
    """``sum_j W_ij (copy_j - copy_i)``, or with one ``weight`` on all links. Its network sum is zero."""
    own = copies[network.rank]
    total = torch.zeros_like(own)
    for peer, mixing in network.weights.items():
        if peer in copies:
            total.add_(copies[peer] - own, alpha=mixing if weight is None else weight)
    return total


def gossip(
    network: Network, value: Tensor, rounds: int, threshold: Callable[[int], float] | None = None
) -> Mixed:
    """Mix. The first round always broadcasts; round s does if the change reaches ``threshold(s)``."""
    copies: Copies = {}
    move = torch.zeros_like(value)
    for index in range(rounds):
        copies = share(network, value, copies, threshold(index) if threshold else 0.0)
        move = pull(network, copies)
        value = value + move
    return Mixed(value, norm(move))
