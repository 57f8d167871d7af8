"""How the survivors of a failure come to agree on who is left."""

import logging
from typing import TYPE_CHECKING

import torch

from .._links.errors import NetworkError
from .._topology.membership import Edge, Membership
from .._topology.mixing_matrix import listed

if TYPE_CHECKING:
    from .network import Network

_CLOSED, _UNREACHABLE = 1, 2
_log = logging.getLogger("torchdqn")


def agree(network: "Network", spoilt: bool) -> Membership:
    """The mesh without the links that any survivor had lost on entry: the same one on all survivors.

    News of losses floods the graph for n - 1 rounds. Whatever fails meanwhile, news that reaches one
    survivor has passed through distinct nodes, one each round, so there is time for it to reach them all.
    A link lost during the flood is left for the next call. If any node's last result is ``spoilt``, all
    get a new mesh even if no link is known to be lost: the node that knew may have died since.
    """
    membership, rank = network.membership, network.rank
    known = torch.zeros(len(membership.edges) + 1, dtype=torch.uint8)
    known[-1] = spoilt
    for peer in network.weights:
        if (outage := network.connection.links.outages.get(peer)) is not None:
            index = membership.edges.index((min(rank, peer), max(rank, peer)))
            known[index] = _CLOSED if outage.closed else _UNREACHABLE
    news = bool(known.any())
    for _ in range(len(membership.members) - 1):
        before = known
        for payload in network.exchange(known if news else None, len(known)).values():
            if payload is not None:
                known = torch.maximum(known, payload)
        news = known is not before and not torch.equal(known, before)
    if not known.any():
        return membership
    lost = {edge: kind for edge, kind in zip(membership.edges, known[:-1].tolist(), strict=True) if kind}
    left = membership.without(lost, rank)
    _require_whole(network, left, lost)
    if network is network.connection.training:
        _log.warning(
            "rank %d at iteration %d: lost the links %s; going on with ranks %s",
            *(rank, network.connection.iteration, listed(lost), listed(left.members)),
        )
    return left


def _require_whole(network: "Network", left: Membership, lost: dict[Edge, int]) -> None:
    """Raise if some of the missing nodes may be alive and training on their own."""
    iteration, members = network.connection.iteration, set(left.members)
    missing = sorted(set(network.membership.members) - members)
    # No survivor ever had a link to these, so nobody has seen them fail.
    hidden = {rank for rank in missing if members.isdisjoint(network.connection.topology.neighbours(rank))}
    lead = len(left.members) - len(missing)
    known_dead = all(kind == _CLOSED for kind in lost.values())
    if hidden or lead < 0 or (lead == 0 and not known_dead):
        raise NetworkError(
            f"the graph fell apart at iteration {iteration}: rank {listed(missing)} cannot be reached from "
            f"rank {listed(left.members)}; restart from a checkpoint, with more links if you can",
            min(missing, key=lambda rank: rank in hidden),
            iteration,
        )
