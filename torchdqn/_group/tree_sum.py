"""The one sum over the spanning tree: partial sums travel up, and the root's bytes come down to all."""

from collections.abc import Callable
from typing import Generic, NamedTuple, NoReturn, Protocol, TypeVar

from torch import Tensor

from .._topology.membership import Membership

Part = TypeVar("Part")


class Rounds(Protocol):
    """What the sum needs of a ``Network``."""

    rank: int

    @property
    def membership(self) -> Membership: ...
    def post(self, payload: Tensor | None, peers: list[int]) -> None: ...
    def collect(self, *, peers: list[int]) -> dict[int, Tensor | None]: ...
    def agree(self, invalid: bool = False) -> bool: ...
    def fail(self, peer: int, reason: str) -> NoReturn: ...


class Encoding(NamedTuple, Generic[Part]):
    """How partial sums are added and sent. Encoding may round."""

    merge: Callable[[Part, Part], Part]
    encode: Callable[[Part], Tensor]  # to bytes on the CPU
    decode: Callable[[Tensor], Part]  # raises ValueError, whose text completes "rank 3 ..."


class TreeSum(NamedTuple, Generic[Part]):
    total: Part  # the same bits on every member
    subtree: Part | None  # this node's partial sum, as its receiver decodes it
    children: list[Part]  # the partial sums that it received


def tree_sum(
    network: Rounds,
    own: Part | None,
    encoding: Encoding[Part],
    on_post: Callable[[Part | None, list[int]], None] = lambda part, peers: None,
) -> TreeSum[Part] | None:
    """The sum of the members' parts, or None on all of them if the membership has changed meanwhile.

    A member that has nothing to add passes None, but one at least must have a part.
    """
    tree = network.membership.tree
    parents, children = list(tree.predecessors(network.rank)), list(tree.successors(network.rank))

    def decoded(peer: int, payload: Tensor) -> Part:
        try:
            return encoding.decode(payload)
        except ValueError as error:
            network.fail(peer, str(error))

    from_below = network.collect(peers=children).items()
    parts = [decoded(peer, payload) for peer, payload in from_below if payload is not None]
    partial = own
    for part in parts:
        partial = part if partial is None else encoding.merge(partial, part)
    payload = None if partial is None else encoding.encode(partial)
    network.post(payload, parents or children)
    total = subtree = None if payload is None else encoding.decode(payload)  # while the bytes travel
    on_post(subtree, parents or children)
    for parent in parents:
        payload = network.collect(peers=parents).get(parent)
        total = None if payload is None else decoded(parent, payload)
        network.post(payload, children)
        on_post(total, children)
    # A link that was lost during this pass may have left some members without the sum.
    if network.agree(invalid=total is None):
        return None
    if total is None:
        network.fail(parents[0], "sent no result (make the same calls on every rank)")
    return TreeSum(total, subtree, parts)
