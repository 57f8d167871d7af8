"""AdaDQN: the tuning-free default, and the paper's method."""

from typing import Any

import torch
from torch.optim.optimizer import ParamsT

from .._group.network import Network
from .._methods.paper.curvature import MemorylessBFGS
from .._methods.paper.method import DecayingTrigger, StoppingRule, Tracking
from .._topology.topology import Topology
from .engine import FULL_GRADIENT, MINIBATCH, Closure, Engine
from .flat import FlatParameters
from .full_gradient import FullGradientEngine
from .local_solvers import LocalOptimizer, defaults_of
from .minibatch import MinibatchEngine
from .optimizer import DEFAULT_TIMEOUT, DecentralizedOptimizer, OnFailure
from .plain import settings_of
from .settings import Settings

_MINIBATCH_LR = 0.1


class AdaDQN(DecentralizedOptimizer):
    """Decentralized training that needs no tuning: gradient tracking, local steps and an event trigger.

    Args:
        params: Parameters or parameter groups, as for any ``torch.optim`` optimizer.
        topology: Who talks to whom. None picks a sparse graph for the world size.
        lr: With minibatches, the relative size of a step (0.1). With full gradients, a factor on the step
            that the method finds (1). With ``local_optimizer``, it replaces that optimizer's.
        stochastic: True for minibatches, False for full gradients. None takes the mode from the first
            ``step``: full gradients with a closure, minibatches without.
        weight_decay: Adds ``weight_decay / 2 * |x|^2`` to the loss, or replaces ``local_optimizer``'s.
        max_local_steps: Steps between exchanges. More save traffic, and let the nodes drift apart.
        gossip_rounds: Rounds with the neighbours in each exchange.
        compression: None, "bf16", "int8" or "int4".
        trigger_threshold: A node stays silent while its change is below this share of its usual progress.
            With 0 it always sends.
        history: Full gradients only. The number of curvature pairs kept.
        local_optimizer: Minibatches only. Makes the optimizer that takes the local steps, such as
            ``functools.partial(torch.optim.AdamW, lr=3e-4)``.
        overlap: Minibatches only. Lets an exchange travel while the next local steps compute.
        max_drift: Minibatches only. A node waits for the exchange once it has moved this many times the
            length of its first local step (30).
        on_failure: "raise" a ``NetworkError`` when a neighbour is lost, or "continue" without it.
        timeout: Seconds of silence after which a neighbour counts as lost.

    Memory: with minibatches six parameter-sized vectors, or six and ``local_optimizer``'s state. With full
    gradients two for each pair of ``history``, a few for each neighbour, and a few more.
    """

    _step_supports_amp_scaling = True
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
        max_drift: float | None = None,
        on_failure: OnFailure = "raise",
        timeout: float = DEFAULT_TIMEOUT,
    ) -> None:
        self._settings = Settings(
            max_local_steps=max_local_steps,
            gossip_rounds=gossip_rounds,
            compression=compression,
            trigger_threshold=trigger_threshold,
            history=history,
            local_optimizer=local_optimizer,
            overlap=overlap,
            max_drift=max_drift,
        )
        self._local_defaults = {} if local_optimizer is None else defaults_of(local_optimizer)
        modes = self._settings.modes(stochastic)
        self._watchful = stochastic is None
        # Schedulers need a number now, before the first call has shown the mode. So the groups get the
        # minibatch default, and full gradients read that as their unit step.
        self._lr_unit = _MINIBATCH_LR if lr is None and modes != (FULL_GRADIENT,) else 1.0
        super().__init__(
            params,
            topology,
            self._local_defaults.get("lr", self._lr_unit) if lr is None else lr,
            method=self._settings.self_tuning(),
            weight_decay=self._local_defaults.get("weight_decay", 0.0)
            if weight_decay is None
            else weight_decay,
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

    def step(self, closure: Closure | None = None) -> Any:
        """With full gradients, one iteration; with minibatches, one local step. Returns the closure's loss.

        With full gradients the closure clears the gradients, computes this node's whole loss, calls
        ``backward`` and returns the loss, and it may be called several times. With minibatches a closure is
        optional, and called exactly once.
        """
        session = self._session
        mode = session.mode or self._modes[0 if closure is not None else -1]
        if mode == FULL_GRADIENT:
            return self._full_gradient_step(closure)
        self._require_own_weights()
        outdated = False
        if session.engine is None:
            with torch.no_grad(), session.communicating() as connection:
                outdated = session.start(connection, MINIBATCH) and closure is None
        with torch.enable_grad():
            loss = None if closure is None else closure()
        # GradScaler sets these two, instead of skipping the call on the one rank that overflowed.
        scale, overflow = getattr(self, "grad_scale", None), getattr(self, "found_inf", None)
        with torch.no_grad(), session.communicating():
            assert isinstance(session.engine, MinibatchEngine)
            session.engine.step(1.0 if scale is None else float(scale), usable=not (outdated or overflow))
            if isinstance(loss, float) or (isinstance(loss, torch.Tensor) and loss.numel() == 1):
                session.progress.diagnostics["loss"] = float(loss)
        return loss

    def _group_defaults(self, lr: float, weight_decay: float) -> dict[str, Any]:
        own = super()._group_defaults(lr, weight_decay)
        return own if self._settings is None else self._local_defaults | own

    def _method_settings(self) -> dict[str, Any]:
        if self._settings is None:
            return {"method": "paper", **settings_of(self._method)}
        return {"method": "adadqn", **settings_of(self._settings)}

    def _build(self, mode: str, flat: FlatParameters, network: Network) -> Engine:
        if self._settings is None:
            return super()._build(mode, flat, network)
        progress = self._session.progress
        if mode == MINIBATCH:
            return MinibatchEngine(flat, network, progress, self, self._settings)
        return FullGradientEngine(flat, network, progress, self, self._method, self._lr_unit, self._watchful)
