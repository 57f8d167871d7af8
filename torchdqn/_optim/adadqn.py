"""AdaDQN: the tuning-free default, and the paper's method."""

from typing import Any

from torch.optim.optimizer import ParamsT

from .._method.curvature import MemorylessBFGS
from .._method.local_steps import StoppingRule
from .._method.tracking import DecayingTrigger, Tracking
from .._topology.topology import Topology
from .._transport.lane import Lane
from .engine import FULL_GRADIENT, Engine
from .flat import FlatParameters
from .full_gradient import FullGradientEngine
from .optimizer import DEFAULT_TIMEOUT, DecentralizedOptimizer, OnFailure
from .plain import settings_of
from .settings import LocalOptimizer, Settings

_MINIBATCH_LR = 0.1


class AdaDQN(DecentralizedOptimizer):
    """Decentralized training that needs no tuning."""

    _settings: Settings | None = None  # None in the paper's method

    def __init__(
        self,
        params: ParamsT,
        topology: Topology | None = None,
        lr: float | None = None,
        *,
        stochastic: bool | None = None,
        weight_decay: float | None = None,
        max_local_steps: int | None = None,
        gossip_rounds: int | None = None,
        compression: str | None = None,
        trigger_threshold: float | None = None,
        history: int | None = None,
        local_optimizer: LocalOptimizer | None = None,
        overlap: bool = False,
        on_failure: OnFailure = "raise",
        timeout: float = DEFAULT_TIMEOUT,
    ) -> None:
        self._settings = Settings(
            max_local_steps, gossip_rounds, compression, trigger_threshold, history, local_optimizer, overlap
        )
        modes = self._settings.modes(stochastic)
        self._watchful = stochastic is None
        # Schedulers need a number now, before the first call has shown the mode. So the groups get the
        # minibatch default, and full gradients read that as their unit step.
        self._lr_unit = _MINIBATCH_LR if lr is None and modes != (FULL_GRADIENT,) else 1.0
        super().__init__(
            params,
            topology,
            self._lr_unit if lr is None else lr,
            method=self._settings.self_tuning(),
            weight_decay=weight_decay or 0.0,
            on_failure=on_failure,
            timeout=timeout,
        )
        self._modes = modes

    @classmethod
    def paper(
        cls,
        params: ParamsT,
        topology: Topology | None,
        lr: float,
        *,
        max_local_steps: int = 5,
        gossip_rounds: int = 5,
        consensus_ratio: float = 1.0,
        min_step: float = 1e-14,
        max_drift: float = 100.0,
        trigger_scale: float = 1.0,
        trigger_decay: float = 0.25,
        eigenvalue_bounds: tuple[float, float] = (1e-4, 1e4),
        damping: float = 0.05,
        on_failure: OnFailure = "raise",
        timeout: float = DEFAULT_TIMEOUT,
    ) -> "AdaDQN":
        """Algorithm 2 of Wu and Wang with nothing added: full gradients, and no compression.

        In the paper's symbols the settings are, in order: alpha, K_g, K_c, epsilon, epsilon tilde, gamma,
        kappa, rho, (l, u) and varrho. It keeps five parameter-sized vectors between iterations, and one
        more per neighbour during them.
        """
        method = Tracking(
            max_local_steps,
            gossip_rounds,
            MemorylessBFGS(eigenvalue_bounds, damping),
            StoppingRule(consensus_ratio, min_step, max_drift),
            DecayingTrigger(trigger_scale, trigger_decay),
        )
        optimizer = cls.__new__(cls)
        DecentralizedOptimizer.__init__(
            optimizer, params, topology, lr, method=method, on_failure=on_failure, timeout=timeout
        )
        return optimizer

    def _method_settings(self) -> dict[str, Any]:
        if self._settings is None:
            return {"method": "paper", **settings_of(self._method)}
        return {"method": "adadqn", **settings_of(self._settings)}

    def _build(self, mode: str, flat: FlatParameters, lane: Lane) -> Engine:
        if self._settings is None:
            return super()._build(mode, flat, lane)
        progress = self._session.progress
        return FullGradientEngine(flat, lane, progress, self, self._method, self._lr_unit, self._watchful)
