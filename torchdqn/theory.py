"""The paper's bounds as functions, and its two instances on which fixed local steps diverge.

``smoothness`` is L, the largest Lipschitz constant among the nodes' gradients. The other arguments have the
names and defaults of ``AdaDQN.paper``.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ._checks import require_choice, require_count, require_number
from ._methods.paper.curvature import MemorylessBFGS
from ._methods.paper.method import StoppingRule
from ._topology.topology import Topology

__all__ = [
    "TwoNodeInstance",
    "adadqn_stepsize",
    "drift_bound",
    "fixed_stepsize",
    "inverse_hessian_bounds",
    "ria_margin",
]


def inverse_hessian_bounds(
    smoothness: float,
    *,
    eigenvalue_bounds: tuple[float, float] = MemorylessBFGS.eigenvalue_bounds,
    damping: float = MemorylessBFGS.damping,
) -> tuple[float, float]:
    """psi and Psi, between which lie the eigenvalues of every matrix H that Algorithm 3 returns."""
    require_number("smoothness", smoothness, above=0)
    lower, upper = MemorylessBFGS(eigenvalue_bounds, damping).eigenvalue_bounds
    return min(1.0, lower, damping / (2 * (2 * smoothness + damping) ** 2)), max(1.0, upper, 2 / damping)


def drift_bound(
    *,
    max_drift: float = StoppingRule.max_drift,
    eigenvalue_bounds: tuple[float, float] = MemorylessBFGS.eigenvalue_bounds,
    damping: float = MemorylessBFGS.damping,
) -> float:
    """``Gamma = gamma + 4 Psi``: if ``lr <= 1 / (Gamma L)``, local steps stay within ``Gamma lr |v|``."""
    _, largest = inverse_hessian_bounds(1.0, eigenvalue_bounds=eigenvalue_bounds, damping=damping)
    return StoppingRule(max_drift=max_drift).max_drift + 4 * largest


def adadqn_stepsize(
    smoothness: float,
    topology: Topology,
    *,
    gossip_rounds: int = 5,
    max_drift: float = StoppingRule.max_drift,
    eigenvalue_bounds: tuple[float, float] = MemorylessBFGS.eigenvalue_bounds,
    damping: float = MemorylessBFGS.damping,
) -> float:
    """The largest stepsize for which the paper proves that AdaDQN converges, whatever K_g is."""
    least, largest = inverse_hessian_bounds(smoothness, eigenvalue_bounds=eigenvalue_bounds, damping=damping)
    drift = drift_bound(max_drift=max_drift, eigenvalue_bounds=eigenvalue_bounds, damping=damping)
    n, left, gap = _network(topology, gossip_rounds)
    network = smoothness + smoothness**2 / n * (2 / gap + 288 * (1 + left) / gap**3)
    network += n * left * (2 * (1 + left) / gap + 7 / 24 * gap)
    return min(
        1 / (2 * drift * smoothness), least / (smoothness * largest**2), least / (16 * drift**2 * network)
    )


def fixed_stepsize(
    smoothness: float,
    topology: Topology,
    *,
    max_local_steps: int = 5,
    gossip_rounds: int = 5,
    inverse_hessian_bounds: tuple[float, float] = (1.0, 1.0),
) -> float:
    """The stepsize below which the paper proves that Algorithm 1 converges. It falls as 1 / K_g.

    The default bounds on H are those of H = I, which is GTA. For Fixed-DQN pass the result of the function
    ``inverse_hessian_bounds``.
    """
    require_count("max_local_steps", max_local_steps)
    least, largest = inverse_hessian_bounds
    require_number("the upper bound on H", largest, above=0)
    require_number("the lower bound on H", least, above=0, at_most=largest)
    price = _deviation_price(smoothness, topology, gossip_rounds)
    # The derivation also needs lr <= sqrt(3) / (4 L Psi K_g), which follows, as the price is above L / 2.
    return least / (largest**2 * (smoothness / 2 + 16 * max_local_steps * price))


def ria_margin(
    descent: float, deviation: float, smoothness: float, topology: Topology, *, gossip_rounds: int = 5
) -> float:
    """Positive if the paper proves that RIA converges with gamma_1 = ``descent``, gamma_2 = ``deviation``."""
    require_number("deviation", deviation)
    return descent - deviation * _deviation_price(smoothness, topology, gossip_rounds)


@dataclass(frozen=True)
class TwoNodeInstance:
    """The problems of the paper's tightness proposition, on two nodes that average exactly. x is one number.

    ``f_0(x) = L (x - 1)^2 / 2`` and ``f_1(x) = 0`` is its first case, for ``lr L <= 2``. With ``homogeneous``
    ``f_1 = f_0``, which is its second, for ``lr L > 2``; the paper puts that minimum at 0.
    """

    smoothness: float = 1.0
    homogeneous: bool = False

    def __post_init__(self) -> None:
        require_number("smoothness", self.smoothness, above=0)
        require_choice("homogeneous", self.homogeneous, (False, True))

    @property
    def topology(self) -> Topology:
        """The two nodes, with weights of one half."""
        return Topology.complete(2)

    def closure(self, rank: int, x: Tensor) -> Callable[[], Tensor]:
        """A function for ``optimizer.step`` that sets ``x.grad`` and returns the loss of node ``rank``."""
        if rank not in (0, 1):
            raise ValueError(f"this instance has the ranks 0 and 1, not {rank!r}: run it on its topology")
        curvature = self.smoothness if rank == 0 or self.homogeneous else 0.0

        def evaluate() -> Tensor:
            error = x.detach() - 1
            x.grad = curvature * error
            return torch.sum(x.grad * error) / 2

        return evaluate

    def error_factor(self, lr: float, max_local_steps: int) -> float:
        """What each iteration of GTA after the first multiplies ``x - 1`` by. Outside [-1, 1] it diverges."""
        require_number("lr", lr)
        require_count("max_local_steps", max_local_steps)
        a = lr * self.smoothness
        try:
            own = (1 - a) ** max_local_steps
        except OverflowError:
            return -math.inf if max_local_steps % 2 else math.inf
        return own if self.homogeneous else (3 + own - max_local_steps * a) / 4

    def divergent_stepsize(self, max_local_steps: int) -> float:
        """``8 / (L K_g)``. From there up to ``2 / L``, the error factor is below -1.

        With ``homogeneous`` it is ``2 / L``, and every larger stepsize diverges.
        """
        require_count("max_local_steps", max_local_steps, least=1 if self.homogeneous else 4)
        return 2 / self.smoothness if self.homogeneous else 8 / (self.smoothness * max_local_steps)


def _network(topology: Topology, gossip_rounds: int) -> tuple[int, float, float]:
    """n, the share ``sigma^(2 K_c)`` of a squared disagreement that gossip leaves, and the rest."""
    require_count("gossip_rounds", gossip_rounds)
    left = topology.sigma ** (2 * gossip_rounds)
    return topology.size, left, 1 - left


def _deviation_price(smoothness: float, topology: Topology, gossip_rounds: int) -> float:
    """The factor of gamma_2 in the condition of the RIA theorem."""
    require_number("smoothness", smoothness, above=0)
    n, left, gap = _network(topology, gossip_rounds)
    return smoothness / 2 + smoothness**2 / n * (2 / gap + 64 * left / gap**3) + 3 * n * gap / 16
