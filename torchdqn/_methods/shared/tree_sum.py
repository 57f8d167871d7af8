"""The sum of the nodes' quantised messages."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._group.network import Network
from ..._group.team import Team
from ..._group.tree_sum import Encoding, tree_sum
from .message import Header, Layout

_Part = tuple[Header, Tensor]


class Total(NamedTuple):
    header: Header
    values: Tensor  # the network's sum, as every node decodes it
    passed_on: Tensor  # this node's share of it: the shares add up to the sum, whatever was rounded


def sum_over_tree(network: Network, layout: Layout, header: Header, values: Tensor) -> Total | None:
    """The sum of all members' values, or None on all of them if the membership has changed.

    Each node rounds the partial sum of its subtree, and answers for that rounding itself.
    """
    if len(network.membership.members) == 1:
        return None if network.agree() else Total(header.of_used(), values, values)

    def decode(message: Tensor) -> _Part:
        try:
            return layout.decode(message, header, values)
        except ValueError:
            raise ValueError("sent a message for other tensors (load one state on all ranks)") from None

    def count(part: _Part | None, peers: list[int]) -> None:
        speaks = part is not None and bool(part[0].of_used().sent.any())
        network.count(int(speaks), int(not speaks), peers)

    encoding = Encoding[_Part](
        merge=lambda a, b: (a[0].merged(b[0]), a[1] + b[1]),
        encode=lambda part: layout.encode(part[0].of_used(), part[1]),
        decode=decode,
    )
    if (result := tree_sum(network, (header, values), encoding, count)) is None:
        return None
    assert result.subtree is not None
    passed_on = result.subtree[1]
    for _, child_values in result.children:
        passed_on = passed_on - child_values
    return Total(*result.total, passed_on)


def handed_round(
    team: Team, total: Total | None, own: Header, message: Tensor, excess: Tensor | None
) -> Total | None:
    """The first process's ``total`` on each. Each also answers for its ``excess`` over the ``message``."""
    if team.size == 1:
        return total
    head = team.first(
        lambda: total and torch.frombuffer(bytearray(total.header.to_bytes()), dtype=torch.uint8)
    )
    if head is None:
        return None
    both = message.new_empty(2, len(message)) if total is None else torch.stack(total[1:])
    team.broadcast(both)
    if excess is not None:
        both[1] += excess
    return Total(own.read(np.asarray(head))[0], both[0], both[1])
