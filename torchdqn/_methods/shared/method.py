"""The shared exchange: all nodes hold the same weights, and step along one compressed mean gradient.

Nothing changes until the network's answer is in, and then all changes at once. So a step that is interrupted,
or spoilt by a lost node, leaves no trace. In a node of several processes all run this, and the first uses the
network for them.
"""

import logging
import math
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._group.secure_sum import TooLittleDataError
from ..interrupts import deferred_interrupt
from ..minibatch import Context, Gradients, Options
from ..pieces import is_sharded
from . import trigger
from .consistency import Agreed, Consistency, Repairs
from .gradients import Gradient, Screen
from .local_steps import Noise, Period
from .masked_sum import MaskedSum
from .message import Header, Layout
from .options import numbers_of, with_numbers
from .plan import Plan, make_plan
from .precision import full_precision
from .pruning import PruningAlarm
from .residual import Origins, Residuals
from .settings import SharedSettings
from .solvers import BuiltInSolver, Solver, UserSolver, tensors_in
from .stacks import Mask
from .tree_sum import Total, handed_round, sum_over_tree
from .trigger import Trigger

_log = logging.getLogger("torchdqn")


class Gathered(NamedTuple):
    """What a node knows of its own gradients, besides the residuals."""

    steps: int  # since the last exchange
    used: Mask  # for each tensor, whether it had a gradient since then
    trigger: Trigger
    noise: Noise
    screen: Screen


class Standing(NamedTuple):
    """What an exchange must know of the network before it proposes a message."""

    members: int
    is_root: bool
    share: float
    peak: float | None  # for the screen; None while no node has had a gradient


class SharedExchange:
    def __init__(self, context: Context, options: Options, settings: SharedSettings) -> None:
        self._context, self._options, self._settings = context, options, settings
        self._x, self._slots, self._network = context.x, context.slots, context.network
        self._team, self._membership = context.shards.team, context.network.membership
        self._groups = [slot.group for slot in self._slots]
        self._is_secure, self._is_spent, self._unsummed = self._network.endpoint.secure, False, 0
        self._use(make_plan(self._x, self._slots, settings))
        # A node that is silent on a tensor would leave fewer nodes in a secure sum.
        usual = trigger.THRESHOLD if settings.local_optimizer is None and not self._is_secure else 0.0
        self._threshold = usual if settings.trigger_threshold is None else settings.trigger_threshold
        self._gathered = self._nothing_gathered(Trigger.first(len(self._slots), self._x), Screen())
        self._period = Period()
        self._is_calibrated = False
        self._is_torn = False  # a step is half applied, as after the loss of another shard
        self._consistency = Consistency(context, lambda: list(tensors_in(self._common())))

    @torch.no_grad()
    def step(self, gradients: Gradients | None, scale: Tensor | float, options: Options) -> None:
        gradient, has_data = self._measured(gradients, float(scale))
        if self._team.size > 1:
            names, share = self._solver.option_names, self._context.share
            numbers, share.value = self._team.first(lambda: (numbers_of(options, names), share.value))
            options = with_numbers(options, names, numbers)
        self._pruning.observe(gradient)
        if self._gathered.steps + 1 < self._period.length:
            self._accumulate(gradient, options)
            return
        try:
            while not self._exchange(gradient, options, has_data):
                with deferred_interrupt():
                    self.on_membership_change()
        except TooLittleDataError as error:
            self._skip(error)

    def settle(self) -> None:
        """No message outlives a step."""

    def on_membership_change(self) -> None:
        """On skewed data the residuals are large and cancel each other, so if one is lost all must go."""
        self._residuals.clear()
        self._gathered = self._nothing_gathered(
            Trigger.first(len(self._slots), self._x), self._gathered.screen
        )
        self._period = self._period._replace(length=1)
        self._is_calibrated = False
        self._consistency.forget()
        self._masked_sum.peaks.zero_()

    def _accumulate(self, gradient: Gradient, options: Options) -> None:
        """A local step: the gradient joins the residual, and the weights wait for the exchange."""
        gradient, gathered = self._admitted(gradient, self._gathered.screen, options)
        with deferred_interrupt():
            self._residuals.absorb(gradient)
            self._count_step(gathered)

    def _exchange(self, gradient: Gradient, options: Options, has_data: bool) -> bool:
        """Propose a message, sum it, and apply the sum. False, with nothing done, if the members changed."""
        names, team, share = self._solver.option_names, self._team, self._context.share
        if self._is_spent:  # a second secure sum of the same gradients would show the lost node's
            gradient = gradient.only(np.zeros(len(self._slots), bool))
        if (found := team.first(lambda: self._standing(gradient.norm))) is None:
            return False
        standing = Standing(*found)
        share.value, screen = standing.share, self._gathered.screen
        screen = screen if standing.peak is None else screen._replace(peak=standing.peak)
        gradient, gathered = self._admitted(gradient, screen, options)
        if standing.is_root:
            gradient = self._with_weight_decay(gradient, options, standing.members * gathered.steps)
        fired = gathered.trigger.fires(self._threshold)
        sent = (fired & gathered.used) | (gradient.decays != 0)
        claims = self._consistency.claims(options, names, has_data)
        layout = self._residuals.layout()
        with full_precision(self._x.device):
            message, excess = self._residuals.pooled(self._residuals.propose(gradient, sent, layout), layout)

        header, self._is_spent = (
            Header(gathered.used, sent, gathered.noise.evidence(), **claims),
            self._is_secure,
        )
        total = team.alone(lambda: self._sum(layout, header, message))
        if (total := handed_round(team, total, header, message, excess)) is None:
            return False
        if self._is_secure and team.size > 1:
            self._masked_sum.peaks.copy_(team.first(lambda: self._masked_sum.peaks))
        agreed = self._consistency.agree(total.header, options, names, standing.members)
        if team.first(lambda: self._network.membership is not self._membership):
            return False

        with deferred_interrupt(), full_precision(self._x.device):
            self._is_torn = True
            self._apply(gradient, gathered.steps, standing.members, total, layout, agreed)
            self._is_calibrated = standing.peak is not None
            self._count_step(self._nothing_gathered(gathered.trigger.after(fired), gathered.screen))
        return True

    def _standing(self, norm: float) -> Standing | None:
        """None if the members change meanwhile."""
        network, share = self._network, self._context.share
        membership = self._membership = network.membership
        share.agree(network)
        screen = (
            self._gathered.screen if self._is_calibrated else self._gathered.screen.calibrated(network, norm)
        )
        if network.membership is not membership:
            return None
        is_root = not membership.tree.in_degree(network.rank)
        return Standing(len(membership.members), is_root, share.value, screen and screen.peak)

    def _sum(self, layout: Layout, header: Header, message: Tensor) -> Total | None:
        if not self._is_secure:
            return sum_over_tree(self._network, layout, header, message)
        return self._masked_sum(layout, self._residuals.rows(layout), header, message)

    def _skip(self, error: TooLittleDataError) -> None:
        with deferred_interrupt():
            self._context.progress.iterations += 1
            self._count_step(self._nothing_gathered(self._gathered.trigger, self._gathered.screen))
        # Nodes that have just taken another's initial weights drop their first gradient, which is no fault.
        is_odd = error.count > 0 and self._context.progress.steps > 1
        self._unsummed += is_odd
        if is_odd and self._unsummed.bit_count() == 1:
            _log.warning(
                "%s: step %d moves no weight, because %s (%d such so far). If a node runs out of batches "
                "before the others, draw them from optimizer.paced(loader)",
                *(self._network.name(), self._context.progress.steps, error, self._unsummed),
            )

    def _apply(
        self, gradient: Gradient, steps: int, members: int, total: Total, layout: Layout, agreed: Agreed
    ) -> None:
        header, residuals, progress = total.header, self._residuals, self._context.progress
        mean = total.values / (steps * members)
        norm = float(torch.linalg.vector_norm(mean))
        residuals.exchange(gradient.only(header.used), total.passed_on, header.sent, layout)
        disagreement = self._consistency.adopt(agreed)
        used = header.used.copy()
        used[list(self._context.frozen)] = False
        try:
            if used.any():
                self._solver.step(residuals.means(mean, layout), used, header.sent, agreed.options, steps)
        except FloatingPointError:
            self._is_torn = False
            raise FloatingPointError(
                f"{self._network.name()}'s weights would become inf or NaN in step {progress.steps + 1}, "
                "and were left as they were: lower lr, or clip the gradients"
            ) from None
        residuals.turn(mean, header.sent, layout, self._period.exchanges)
        self._consistency.finish(header, agreed)
        budget = self._settings.max_local_steps
        self._period = self._period.following(header.evidence, budget)
        progress.iterations += 1
        progress.diagnostics = {
            "disagreement": disagreement,
            "tracker_norm": norm,
            "drift": 0.0,
            "local_steps": steps,
            "stop_reason": "budget" if steps == budget else "signal",
            "gossip_rounds": 1,
        }

    def _measured(self, gradients: Gradients | None, scale: float) -> tuple[Gradient, bool]:
        """The node's gradient, and whether it has data."""
        values = [
            None if own is None else slot.flatten(own)
            for slot, own in zip(self._slots, gradients or [None] * len(self._slots), strict=True)
        ]
        gradient = Gradient.measured(values, 1 / scale if scale else math.inf, self._x)
        if self._team.size == 1:
            return gradient, gradients is None or bool(gradient.present.any())
        if (pooled := gradient.pooled(self._team, self._residuals.copies, gradients is not None)) is None:
            return Gradient.measured([None] * len(values), 1.0, self._x), True
        return pooled, bool(pooled.present.any())

    def _admitted(self, gradient: Gradient, screen: Screen, options: Options) -> tuple[Gradient, Gathered]:
        """What is used of this step's gradient, and what the node would know after it."""
        before = self._gathered
        gradient, screen = screen.passed(gradient)
        # Only after the screen, whose measure is the other nodes' gradients, whatever their weights.
        gradient = gradient._replace(factor=gradient.factor * self._context.share.value)
        gradient = gradient.only(self._trained(options))
        trigger = before.trigger.observed(gradient.norms * abs(gradient.factor))
        noise = before.noise.observed(self._context, gradient, self._residuals.copies, self._period.exchanges)
        return gradient, Gathered(before.steps + 1, before.used | gradient.present, trigger, noise, screen)

    def _trained(self, options: Options) -> Mask:
        is_built_in = self._settings.local_optimizer is None
        trained = np.array([not is_built_in or float(group["lr"]) != 0 for group in options])[self._groups]
        trained[list(self._context.frozen)] = False
        return trained

    def _with_weight_decay(self, gradient: Gradient, options: Options, count: int) -> Gradient:
        """The tree's root adds that of all ``count`` gradients: it alone learns in time which are in use."""
        if self._settings.like_adamw or self._settings.local_optimizer:
            return gradient
        decays = np.array([float(group["weight_decay"]) for group in options])[self._groups]
        return gradient._replace(decays=decays * self._trained(options) * count)

    def _count_step(self, gathered: Gathered) -> None:
        progress, before, self._gathered = self._context.progress, self._gathered, gathered
        progress.steps += 1
        self._is_spent = self._is_torn = False
        progress.diagnostics = progress.diagnostics | {"skipped_steps": gathered.screen.skipped}
        gathered.screen.report(before.screen, self._network.name(), progress.steps)

    def _nothing_gathered(self, trigger: Trigger, screen: Screen) -> Gathered:
        noise = Noise.first(self._x, self._settings.max_local_steps)
        return Gathered(0, np.zeros(len(self._slots), bool), trigger, noise, screen)

    def _use(self, plan: Plan) -> None:
        settings = self._settings
        with full_precision(self._x.device):
            self._plan, self._residuals = plan, Residuals(self._context, plan)
        self._solver: Solver
        if settings.local_optimizer is None:
            self._solver = BuiltInSolver(
                self._context, self._residuals.stacks, plan.long_side, settings.like_adamw
            )
        else:
            self._solver = UserSolver(self._context, self._options, settings.local_optimizer)
        self._masked_sum = MaskedSum(self._network, sum(rank or 1 for rank in plan.ranks), self._x)
        self._pruning = PruningAlarm(self._context, [i for i, rank in enumerate(plan.ranks) if rank])

    def _common(self) -> dict[str, Any]:
        return {
            "plan": self._plan._asdict(),
            "bases": self._residuals.bases(),
            "solver": self._solver.state_dict(),
            "period": self._period._asdict(),
            "repairs": asdict(self._consistency.repairs),
            "is_calibrated": self._is_calibrated,
        } | ({"peaks": self._masked_sum.peaks} if self._is_secure else {})

    def pool_state(self) -> None:
        """Where each process has its own residual of a slot, give all the mean, which is the node's."""
        place = None if self._is_torn else [self._period.exchanges, self._gathered.steps]
        is_whole = self._team.combined(place, lambda places: places == [places[0] or []] * len(places))
        if is_sharded(self._slots) and not is_whole:
            raise RuntimeError(
                f"the processes of {self._network.name()} were stopped in the middle of a step, so their "
                "shards do not fit together: go on from the last checkpoint"
            )
        self._context.shards.average(self._residuals.values())

    def state_dict(self) -> dict[str, Any]:
        gathered = self._gathered
        own = {
            "residuals": self._residuals.values(),
            "steps": gathered.steps,
            "used": gathered.used.tolist(),
            "trigger": {
                name: torch.from_numpy(values) for name, values in gathered.trigger._asdict().items()
            },
            "watch": gathered.noise._asdict(),
            **gathered.screen._asdict(),
        }
        return {"common": self._common(), "own": own}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._load(state, range(len(self._slots)), Plan(**state["common"]["plan"]))

    def carry_over(self, state: dict[str, Any], origins: Origins) -> None:
        self._load(state, origins, self._plan._replace(long_side=state["common"]["plan"]["long_side"]))
        if None in origins:  # more tensors have a larger gradient, which is no spike
            self._gathered = self._gathered._replace(screen=self._gathered.screen._replace(peak=0.0))
            self._is_calibrated = False

    def _load(self, state: dict[str, Any], origins: Origins, plan: Plan) -> None:
        common, own = state["common"], state["own"]
        if plan != self._plan:
            del self._residuals, self._solver  # so that the device never holds both
            self._use(plan)
        self.on_membership_change()
        self._solver.load(common["solver"], origins)
        self._residuals.load_bases(
            [None if origin is None else common["bases"][origin] for origin in origins]
        )
        self._period, self._consistency.repairs = Period(**common["period"]), Repairs(**common["repairs"])
        self._is_calibrated = common["is_calibrated"]
        if "peaks" in common and list(origins) == list(range(len(common["bases"]))):
            self._masked_sum.peaks.copy_(common["peaks"])
        if own is None:
            return
        fresh, residuals = self._gathered, self._residuals.values()
        for index, origin in enumerate(origins):
            if origin is not None:
                self._context.shards.fill(residuals[index], own["residuals"][origin])
                fresh.used[index] = own["used"][origin]
                for name, values in fresh.trigger._asdict().items():
                    values[index] = float(own["trigger"][name][origin])
        noise = Noise._make(
            v.to("cpu", copy=True) if isinstance(v, Tensor) else v for v in Noise(**own["watch"])
        )
        screen = Screen._make(own[name] for name in Screen._fields)
        self._gathered = fresh._replace(steps=own["steps"], noise=noise, screen=screen)
