"""AdaDQN: the tuning-free default, and the paper's method."""

from collections.abc import Mapping
from typing import Any, cast

import torch
import torch.distributed as dist
from torch import nn
from torch.optim.optimizer import ParamsT

from ..._checks import require_number
from ..._methods.minibatch import LocalOptimizer
from ..._methods.node import NamedMethod
from ..._methods.paper.curvature import MemorylessBFGS
from ..._methods.paper.method import DecayingTrigger, StoppingRule, Tracking
from ..._topology.topology import Topology
from ..engines.engine import FULL_GRADIENT, MINIBATCH, Closure
from ..engines.plans import Plan, TuningFreePlan
from ..engines.settings import Settings
from ..replica.descriptions import settings_of
from .loss_scaling import StepsOnOverflow
from .optimizer import DEFAULT_TIMEOUT, DecentralizedOptimizer, OnFailure
from .stepsize_alarm import StepsizeAlarm


class AdaDQN(DecentralizedOptimizer):
    """Decentralized training that needs no tuning, with curvature, local steps and an event trigger.

    Args:
        params: Parameters or parameter groups, as for any ``torch.optim`` optimizer.
        topology: Who talks to whom. None picks a sparse graph for the world size.
        lr: With minibatches, the relative size of a step (0.1). With full gradients, a factor on the step
            that the method finds (1). With ``local_optimizer``, it replaces that optimizer's.
        stochastic: True for minibatches, False for full gradients. None takes the mode from the first
            ``step``: full gradients with a closure, minibatches without.
        weight_decay: Adds ``weight_decay / 2 * |x|^2`` to the loss. With ``adamw_lr`` it is decoupled, as
            in AdamW, and with ``local_optimizer`` it replaces that optimizer's.
        max_local_steps: The most steps for one exchange. More save traffic and round trips.
        gossip_rounds: Rounds with the neighbours in each exchange.
        compression: None, "bf16", "int8" or "int4".
        trigger_threshold: A node stays silent while its change is below this share of its usual progress.
            With 0 it always sends.
        history: Full gradients only. The number of curvature pairs kept.
        local_optimizer: Minibatches only. Makes the optimizer that takes the steps, such as
            ``functools.partial(torch.optim.AdamW, lr=3e-4)``.
        overlap: Gossip only. Lets an exchange travel while the next local steps compute.
        max_drift: Gossip only. A node waits for the exchange once it has moved this many times the
            length of its first local step (30).
        on_failure: "raise" a ``NetworkError`` when a neighbour is lost, or "continue" without it.
        timeout: Seconds of silence after which a neighbour counts as lost.
        exchange: Minibatches only. With "shared" all ranks hold the same weights and sum compressed
            gradients; with "gossip" each has its own and mixes them with its neighbours'. None is "shared",
            but "gossip" with ``gossip_rounds``, ``overlap``, ``max_drift``, ``trigger_threshold`` or
            ``max_local_steps`` above 1, and after loading a state it is that state's.
        adamw_lr: Minibatches only. In place of ``lr``, a stepsize that suits AdamW. It becomes the groups'
            ``lr``, so schedulers and the groups' own values are on that scale too.
        model: The module that the parameters belong to. Its buffers and its other parameters then start
            equal on all ranks, as under DDP, and ``averaged`` takes its BatchNorm layers.
        weight: This node's share of the objective, such as ``len(dataset)``; 0 for a node without data.
            Give it on all ranks or on none. With None the nodes count equally.
        identity: Plain values that must be equal on all ranks, such as ``{"labels": names}``.
        min_ranks: With ``on_failure="continue"``, pause rather than train with fewer ranks. A run then also
            starts once this many, and more than half of all, are there.
        secure_sum: Mask what each rank adds to a sum, so that the others learn only the total. It needs the
            shared exchange, and three ranks with data.
        group: The processes that act as one node, under FSDP2, DDP or neither. Pass it on every process.
            At a site, all processes that were launched together are one node without it.
    """

    _step_supports_amp_scaling = StepsOnOverflow()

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
        exchange: str | None = None,
        adamw_lr: float | None = None,
        model: nn.Module | None = None,
        weight: float | None = None,
        identity: Mapping[str, Any] | None = None,
        min_ranks: int | None = None,
        secure_sum: bool = False,
        group: dist.ProcessGroup | None = None,
        _plan: Plan | None = None,  # another method than the tuning-free ones: see ``paper``
    ) -> None:
        if adamw_lr is not None:
            if lr is not None:
                raise ValueError("lr and adamw_lr are one stepsize on two scales: leave one out")
            require_number("adamw_lr", float(adamw_lr) if isinstance(adamw_lr, torch.Tensor) else adamw_lr)
            lr = adamw_lr
        if _plan is None:
            settings = Settings(
                max_local_steps=max_local_steps,
                gossip_rounds=gossip_rounds,
                compression=compression,
                trigger_threshold=trigger_threshold,
                history=history,
                local_optimizer=local_optimizer,
                overlap=overlap,
                max_drift=max_drift,
                exchange=exchange,
                like_adamw=adamw_lr is not None,
            )
            _plan = TuningFreePlan(settings, stochastic, lr, secure_sum)
            lr = _plan.lr
        if weight_decay is None:
            weight_decay = _plan.group_defaults.get("weight_decay", 0.0)
        super().__init__(
            params,
            topology,
            cast(float, lr),  # the groups check it
            method=_plan,
            weight_decay=weight_decay,
            on_failure=on_failure,
            timeout=timeout,
            model=model,
            weight=weight,
            identity=identity,
            min_ranks=min_ranks,
            group=group,
        )
        self._stepsize_alarm = StepsizeAlarm(is_needed=adamw_lr is None and local_optimizer is None)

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
        model: nn.Module | None = None,
        min_ranks: int | None = None,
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
        plan = Plan(NamedMethod(method, {"method": "paper", **settings_of(method)}))
        return cls(
            params,
            topology,
            lr,
            on_failure=on_failure,
            timeout=timeout,
            model=model,
            min_ranks=min_ranks,
            _plan=plan,
        )

    def step(self, closure: Closure | None = None) -> Any:
        """With full gradients, one iteration; with minibatches, one local step. Returns the closure's loss.

        With full gradients the closure clears the gradients, computes this node's whole loss, calls
        ``backward`` and returns the loss, and it may be called several times. With minibatches a closure is
        optional, and called exactly once.
        """
        replica = self._replica
        mode = replica.mode or self._plan.modes[0 if closure is not None else -1]
        if mode == FULL_GRADIENT:
            return self._full_gradient_step(closure)
        self._stepsize_alarm.observe(self.param_groups, replica.first_options, replica.progress.steps)
        loss = None
        if closure is not None:
            if replica.engine is None or replica.is_outgrown:
                self._take_step(MINIBATCH, lambda _: None)  # so that the closure sees the common weights
            with torch.enable_grad():
                loss = closure()
        # GradScaler sets these two, instead of skipping the call on the one rank that overflowed.
        scale, overflow = getattr(self, "grad_scale", None), getattr(self, "found_inf", None)
        replica.loss_scale, replica.has_overflowed = 1.0 if scale is None else scale, bool(overflow)
        self._take_step(MINIBATCH, replica.step)
        if isinstance(loss, float) or (isinstance(loss, torch.Tensor) and loss.numel() == 1):
            replica.progress.diagnostics["loss"] = float(loss if isinstance(loss, float) else loss.detach())
        return loss
