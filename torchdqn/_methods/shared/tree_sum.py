"""One sum of quantised messages up a spanning tree, and the same bytes down again."""

from typing import NamedTuple

from torch import Tensor

from ..._group.network import Network
from .message import Header, Layout


class Total(NamedTuple):
    header: Header
    values: Tensor  # the network's sum, as every node decodes it
    passed_on: Tensor  # this node's share of it: the shares add up to the sum, whatever was rounded


def sum_over_tree(network: Network, layout: Layout, header: Header, values: Tensor) -> Total | None:
    """The sum of all members' values, or None on all of them if the membership has changed.

    Each node rounds the partial sum of its subtree, and answers for that rounding itself.
    """
    tree = network.membership.tree
    parents, children = list(tree.predecessors(network.rank)), list(tree.successors(network.rank))
    if not parents and not children:
        return None if network.agree() else Total(header.of_used(), values, values)

    def received(peers: list[int]) -> list[tuple[Tensor, Header, Tensor]]:
        messages = []
        for peer, message in network.collect(peers=peers).items():
            try:
                messages += [] if message is None else [(message, *layout.decode(message, header, values))]
            except ValueError:
                network.fail(peer, "sent a message for other tensors (load one state on all ranks)")
        return messages

    def post(message: Tensor | None, peers: list[int], speaks: bool) -> None:
        network.post(message, peers)
        network.count(int(speaks), int(not speaks), peers)

    from_below = received(children)
    subtree, partial_sum = header, values
    for _, child_header, child_values in from_below:
        subtree, partial_sum = subtree.merged(child_header), partial_sum + child_values
    subtree = subtree.of_used()
    upwards = layout.encode(subtree, partial_sum)
    post(upwards, parents or children, bool(subtree.sent.any()))
    _, rounded = layout.decode(upwards, header, values)
    result: tuple[Header, Tensor] | None = subtree, rounded
    if parents:
        message, result = next(((m, (h, v)) for m, h, v in received(parents)), (None, None))
        post(message, children, result is not None and bool(result[0].sent.any()))
    if network.agree(spoilt=result is None):
        return None
    if result is None:
        network.fail(parents[0], "sent no result (make the same calls on every rank)")
    for _, _, child_values in from_below:
        rounded = rounded - child_values
    return Total(*result, passed_on=rounded)
