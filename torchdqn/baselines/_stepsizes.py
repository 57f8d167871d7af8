"""Stepsizes that work without tuning. They are heuristics: the guaranteed ones are in ``torchdqn.theory``."""

import numpy as np

from .._method.node import AnyMethod
from .._method.tracking import Tracking
from .._topology.topology import Topology
from ._tracked import LaggedTracking, PartlyMixedTracking
from ._triggered import DETNO, DETSGRAD, ETDOGT
from ._untracked import Corrected, Descent


def stepsize(method: AnyMethod, smoothness: float, topology: Topology) -> float:
    """A share of the stepsize at which ``method`` turns unstable on convex quadratics of that smoothness."""
    rounds, steps = getattr(method, "gossip_rounds", 1), getattr(method, "max_local_steps", 1)
    gap = 1 - topology.sigma**rounds
    # How far the most oscillating mode is from -1. A step that is not mixed must fit into that room.
    room = 1 + min(0.0, _lowest_eigenvalue(topology, getattr(method, "link_weight", None)) ** rounds)
    match method:
        case Tracking(curvature=curvature) if curvature is not None:
            return 0.9 * gap  # H carries the scale
        case Tracking() | PartlyMixedTracking(mixes_step=True):
            share = 0.5
        case LaggedTracking() | ETDOGT():
            share = 0.4
        case PartlyMixedTracking() | DETNO():
            share = 0.35 * room**2
        case Corrected(mixes_step=mixes_step) | Descent(mixes_step=mixes_step):
            return (1.0 if mixes_step else room / 2) / smoothness / steps
        case DETSGRAD():
            share = room / 2
        case _:
            raise TypeError(f"there is no rule for the stepsize of {type(method).__name__}")
    return share / smoothness / steps


def _lowest_eigenvalue(topology: Topology, link_weight: float | None) -> float:
    if link_weight is None:
        return float(np.linalg.eigvalsh(topology.matrix)[0])
    links = (topology.matrix > 0) - np.eye(topology.size)
    largest = float(np.linalg.eigvalsh(np.diag(links.sum(axis=1)) - links)[-1])
    if link_weight * largest >= 2:
        raise ValueError(
            f"with link_weight={link_weight:g} mixing diverges on this graph at any stepsize: "
            f"keep it below {2 / largest:.3g}, or leave it out"
        )
    return 1 - link_weight * largest
