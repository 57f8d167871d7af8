"""Stepsizes that work without tuning. They are heuristics: the guaranteed ones are in ``torchdqn.theory``."""

import math

import numpy as np

from .._methods.node import AnyMethod
from .._methods.paper.curvature import MemorylessBFGS
from .._methods.paper.method import Tracking
from .._topology.topology import Topology
from ._tracked import LaggedTracking, PartlyMixedTracking
from ._triggered import DETNO, ETDOGT
from ._untracked import Corrected, Descent


def stepsize(method: AnyMethod, smoothness: float, topology: Topology) -> float:
    """Near the fastest stepsize on convex quadratics whose curvatures differ between nodes.

    Two things limit a tracking method. The nodes must not move further in one iteration than its mixing can
    reconcile, which is in proportion to the spectral gap. And where mixing flips the sign of a mode, the
    step must not flip it beyond -1.
    """
    rounds, steps = getattr(method, "gossip_rounds", 1), getattr(method, "max_local_steps", 1)
    gap = 1 - topology.sigma**rounds
    flip = max(0.0, -(_lowest_eigenvalue(topology, getattr(method, "link_weight", None)) ** rounds))
    room = 1 - flip
    flip_limit = room**2 / (2 * flip**2) if flip > 1e-9 else math.inf
    match method:
        case Tracking(curvature=MemorylessBFGS()):
            return min(0.8 * gap * max(gap, 0.4), flip_limit / 2 / steps)  # H carries the scale
        case Tracking() | ETDOGT():
            share = min(0.7, min(gap * (1.5 + 2 * gap), flip_limit / 2) / steps)
        case PartlyMixedTracking(mixes_step=False, max_local_steps=1) | DETNO():
            share = min(1.5 * gap, room**2 / 3)
        case PartlyMixedTracking() | LaggedTracking():
            share = min(0.7, 1.5 * gap / steps)
        case Corrected(mixes_step=True):
            share = min(1.0, 1.5 * math.sqrt(gap))
        case Descent(mixes_step=True):
            share = 1 / steps
        case _:
            share = room / 2
    return share / smoothness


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
