"""How the survivors of a failure come to agree on who is left."""

import logging
from typing import TYPE_CHECKING

import torch

from .._topology.mesh import Edge, Mesh
from .._topology.weights import listed
from .errors import NetworkError

if TYPE_CHECKING:
    from .lane import Lane

_CLOSED, _UNREACHABLE = 1, 2
_log = logging.getLogger("torchdqn")


def agree(lane: "Lane", spoilt: bool) -> Mesh:
    """The mesh without the links that any survivor had lost on entry: the same one on all survivors.

    News of losses floods the graph for n - 1 rounds. Whatever fails meanwhile, news that reaches one
    survivor has passed through distinct nodes, one each round, so there is time for it to reach them all.
    A link lost during the flood is left for the next call. If any node's last result is ``spoilt``, all
    get a new mesh even if no link is known to be lost: the node that knew may have died since.
    """
    mesh, rank = lane.mesh, lane.rank
    known = torch.zeros(len(mesh.edges) + 1, dtype=torch.uint8)
    known[-1] = spoilt
    for peer in lane.weights:
        if (outage := lane.network.links.outages.get(peer)) is not None:
            index = mesh.edges.index((min(rank, peer), max(rank, peer)))
            known[index] = _CLOSED if outage.closed else _UNREACHABLE
    news = bool(known.any())
    for _ in range(len(mesh.members) - 1):
        before = known
        for payload in lane.exchange(known if news else None, len(known)).values():
            if payload is not None:
                known = torch.maximum(known, payload)
        news = known is not before and not torch.equal(known, before)
    if not known.any():
        return mesh
    lost = {edge: kind for edge, kind in zip(mesh.edges, known[:-1].tolist(), strict=True) if kind}
    left = mesh.without(lost, rank)
    _require_whole(lane, left, lost)
    if lane is lane.network.training:
        _log.warning(
            "rank %d at iteration %d: lost the links %s; going on with ranks %s",
            *(rank, lane.network.iteration, listed(lost), listed(left.members)),
        )
    return left


def _require_whole(lane: "Lane", left: Mesh, lost: dict[Edge, int]) -> None:
    """Raise if some of the missing nodes may be alive and training on their own."""
    iteration, members = lane.network.iteration, set(left.members)
    missing = sorted(set(lane.mesh.members) - members)
    # No survivor ever had a link to these, so nobody has seen them fail.
    hidden = {rank for rank in missing if members.isdisjoint(lane.network.topology.neighbours(rank))}
    lead = len(left.members) - len(missing)
    known_dead = all(kind == _CLOSED for kind in lost.values())
    if hidden or lead < 0 or (lead == 0 and not known_dead):
        raise NetworkError(
            f"the graph fell apart at iteration {iteration}: rank {listed(missing)} cannot be reached from "
            f"rank {listed(left.members)}; restart from a checkpoint, with more links if you can",
            min(missing, key=lambda rank: rank in hidden),
            iteration,
        )
