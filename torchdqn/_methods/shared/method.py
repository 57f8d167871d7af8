"""The shared exchange: all nodes hold the same weights, and step along one compressed mean gradient.

Nothing changes until the network's answer is in, and then all changes at once. So a step that is interrupted,
or spoilt by a lost node, leaves no trace.
"""

import contextlib
import logging
import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..interrupts import deferred_interrupt
from ..minibatch import Context, Gradients, Options
from . import trigger, unity
from .local_steps import Period, Watch
from .message import NOBODY, Header, Layout
from .plan import CODECS, Plan, make_plan
from .residual import Gradient, Residual
from .settings import SharedSettings
from .solvers import BuiltInSolver, Means, Origins, Solver, UserSolver
from .tiles import Tiles
from .tree_sum import Total, sum_over_tree
from .trigger import Trigger

_log = logging.getLogger("torchdqn")


class Gathered(NamedTuple):
    """What a node knows of its own gradients since the last exchange, besides the residuals."""

    steps: int
    used: NDArray[np.bool_]  # for each tensor, whether it had a gradient
    trigger: Trigger
    watch: Watch


class Draft(NamedTuple):
    """What a node would know after this step."""

    gradients: list[Gradient | None]
    gathered: Gathered
    offered: NDArray[np.bool_]  # for each tensor, whether its part of the message was filled
    spoilt: bool = False  # by inf or NaN, so the gradients were left out


class SharedExchange:
    def __init__(self, context: Context, options: Options, settings: SharedSettings) -> None:
        self._context, self._settings = context, settings
        self._x, self._slots, self._network = context.x, context.slots, context.network
        self._tiles = Tiles(self._x)
        self._use(make_plan(self._x, self._slots, settings))
        self._solver: Solver
        if settings.local_optimizer is None:
            self._solver = BuiltInSolver(context, self._tiles, settings.like_adamw)
        else:
            self._solver = UserSolver(context, options, settings.local_optimizer)
        usual = trigger.THRESHOLD if settings.local_optimizer is None else 0.0
        self._threshold = usual if settings.trigger_threshold is None else settings.trigger_threshold
        self._gathered = self._nothing_gathered(Trigger.first(len(self._slots), self._x))
        self._period = Period()
        self._repairs = unity.Repairs()
        self._left_checksum: int | None = None
        self._skipped = 0
        self._warned_of_options = False

    def step(self, gradients: Gradients | None, scale: Tensor | float, options: Options) -> None:
        device = self._x.device.type
        in_autocast = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
        with (
            torch.no_grad(),
            torch.autocast(device, enabled=False) if in_autocast else contextlib.nullcontext(),
        ):
            own = self._own_gradients(gradients, float(scale), options)
            if self._gathered.steps + 1 < self._period.length:
                self._gather(own)
                return
            has_data = gradients is None or any(gradient is not None for gradient in gradients)
            while not self._exchange(own, options, has_data):
                with deferred_interrupt():
                    self.on_membership_change()

    def settle(self) -> None:
        """No message outlives a step."""

    def on_membership_change(self) -> None:
        """On skewed data the residuals are large and cancel each other, so if one is lost all must go."""
        for residual in self._residuals:
            residual.values.zero_()
        self._gathered = self._nothing_gathered(Trigger.first(len(self._slots), self._x))
        self._period = self._period._replace(length=1)
        self._left_checksum = None

    def _gather(self, gradients: list[Gradient | None]) -> None:
        """A local step: the gradient joins the residual, and the weights wait for the exchange."""
        draft = self._draft(gradients, [None] * len(gradients), {})
        with deferred_interrupt():
            for residual, gradient in zip(self._residuals, draft.gradients, strict=True):
                if gradient is not None:
                    residual.absorb(gradient, None)
            self._count_step(draft, draft.gathered)

    def _exchange(self, gradients: list[Gradient | None], options: Options, has_data: bool) -> bool:
        """One sum over the network, and a step along it. False, with nothing done, if the members changed."""
        network, membership = self._network, self._network.membership
        layout = Layout([residual.length for residual in self._residuals], CODECS[self._plan.codec])
        values = self._x.new_zeros(layout.length)
        parts = layout.parts(values)
        draft = self._draft(gradients, parts, self._ridges(options))
        fired = draft.gathered.trigger.fires(self._threshold)
        header = self._header(draft, fired, options, has_data)
        for index in np.flatnonzero(~header.sent):
            parts[index].zero_()

        total = sum_over_tree(network, layout, header, values)
        if total is None:
            return False
        if total.header.options_differ:
            options = unity.leaders_options(network, total.header, options, self._solver.option_names)
        weights = None
        if self._repairs.is_due(total.header, len(membership.members)):
            weights = unity.lowest_weights(network, self._x, total.header, self._repairs)
        if network.membership is not membership:
            return False

        with deferred_interrupt():
            self._commit(draft, layout, total, options, weights)
            self._count_step(draft, self._nothing_gathered(draft.gathered.trigger.after(fired)))
        return True

    def _commit(
        self, draft: Draft, layout: Layout, total: Total, options: Options, weights: Tensor | None
    ) -> None:
        header, steps, progress = total.header, draft.gathered.steps, self._context.progress
        mean = total.values / (steps * len(self._network.membership.members))
        parts, passed_on = layout.parts(mean), layout.parts(total.passed_on)
        means: Means = {}
        for index, (residual, gradient) in enumerate(zip(self._residuals, draft.gradients, strict=True)):
            sent = header.sent[index]
            if not header.used[index]:
                continue
            if sent or gradient is not None:
                residual.absorb(gradient, passed_on[index] if sent else None)
            if index not in self._context.frozen:
                means[index] = residual.expanded(parts[index]) if sent else None
            if sent:
                residual.turn(parts[index])
        disagreement = 0.0
        if weights is not None:
            disagreement = float(torch.dist(self._x, weights))
            self._x.copy_(weights)
        if means:
            self._move(means, options, steps)
        self._repairs.advance(header, repaired=weights is not None)
        # Only after a repair is it worth a pass over the weights to tell a user's writing from rounding.
        self._left_checksum = int(unity.checksum(self._x)) if self._repairs.wait else None
        if header.leaders_differ and not self._warned_of_options:
            self._warned_of_options = True
            unity.warn_of_options(self._network, header, progress.steps + 1)
        budget = self._settings.max_local_steps
        self._period = self._period.following(header.evidence, budget)
        progress.iterations += 1
        progress.diagnostics = {
            "disagreement": disagreement,
            "tracker_norm": float(torch.linalg.vector_norm(mean)),
            "drift": 0.0,
            "local_steps": steps,
            "stop_reason": "budget" if steps == budget else "signal",
            "gossip_rounds": 1,
        }

    def _move(self, means: Means, options: Options, gradients: int) -> None:
        try:
            self._solver.step(means, options, gradients)
        except FloatingPointError:
            raise FloatingPointError(
                f"rank {self._network.rank}'s weights would become inf or NaN in step "
                f"{self._context.progress.steps + 1}, and were left as they were: lower lr, or clip the "
                "gradients"
            ) from None

    def _own_gradients(
        self, gradients: Gradients | None, scale: float, options: Options
    ) -> list[Gradient | None]:
        own: list[Gradient | None] = [None] * len(self._slots)
        resting = self._resting(options)
        for index, (slot, values) in enumerate(zip(self._slots, gradients or [], strict=False)):
            if values is not None and not resting[index]:
                own[index] = Gradient(slot.flatten(values), 1 / scale if scale else math.inf)
        return own

    def _resting(self, options: Options) -> list[bool]:
        built_in = self._settings.local_optimizer is None
        still = [built_in and float(group["lr"]) == 0 for group in options]
        return [i in self._context.frozen or still[slot.group] for i, slot in enumerate(self._slots)]

    def _ridges(self, options: Options) -> dict[int, float]:
        """The tree's root adds the weight decay of all nodes: it alone learns in time what is in use."""
        network, settings = self._network, self._settings
        is_root = not network.membership.tree.in_degree(network.rank)
        if not is_root or settings.like_adamw or settings.local_optimizer is not None:
            return {}
        gradients = len(network.membership.members) * (self._gathered.steps + 1)
        by_group, resting = [float(group["weight_decay"]) for group in options], self._resting(options)
        decays = enumerate(by_group[slot.group] for slot in self._slots)
        return {i: decay * gradients for i, decay in decays if decay and not resting[i]}

    def _draft(
        self, gradients: list[Gradient | None], parts: Sequence[Tensor | None], ridges: dict[int, float]
    ) -> Draft:
        """Measure the gradients and fill the parts of the message, with no change to the state."""
        before, nothing, terms = self._gathered, self._x.new_zeros(()), list(gradients)
        used = before.used | [gradient is not None for gradient in gradients]
        offered = used.copy()
        for index, ridge in ridges.items():
            own, weights = gradients[index], self._x[self._slots[index].span]
            terms[index] = Gradient(weights, ridge) if own is None else own._replace(ridge=ridge)
            offered[index] = True
        squares = [
            residual.propose(term, part) if is_offered else nothing
            for residual, term, part, is_offered in zip(self._residuals, terms, parts, offered, strict=True)
        ]
        norms = torch.stack(squares).sqrt_()
        if not math.isfinite(norms.max()):
            for part in parts:
                if part is not None:
                    part.zero_()
            return self._draft([None] * len(gradients), parts, {})._replace(spoilt=True)
        watch = before.watch
        if any(gradient is not None for gradient in gradients):
            watch = watch.observed(self._slots, gradients, self._period.exchanges)
        return Draft(terms, Gathered(before.steps + 1, used, before.trigger.observed(norms), watch), offered)

    def _header(self, draft: Draft, fired: Tensor, options: Options, has_data: bool) -> Header:
        words = torch.cat([unity.checksum(self._x), fired.to(torch.int32)]).cpu().numpy()
        checksum = int(words[0])
        return Header(
            weights=checksum % (1 << 32),
            options=unity.options_checksum(unity.numbers_of(options, self._solver.option_names)),
            leader=self._network.membership.seniority.index(self._network.rank) if has_data else NOBODY,
            writers=self._left_checksum not in (None, checksum),
            weights_differ=False,
            options_differ=False,
            leaders_differ=False,
            used=draft.gathered.used,
            sent=draft.offered & words[1:].astype(bool),
            evidence=draft.gathered.watch.evidence(),
        )

    def _count_step(self, draft: Draft, gathered: Gathered) -> None:
        progress = self._context.progress
        self._gathered = gathered
        progress.steps += 1
        self._skipped += draft.spoilt
        progress.diagnostics = progress.diagnostics | {"skipped_steps": self._skipped}
        if draft.spoilt and self._skipped.bit_count() == 1:  # the 1st, 2nd, 4th, ... time
            _log.warning(
                "rank %d skips step %d, whose gradient is inf or NaN (%d such so far)",
                *(self._network.rank, progress.steps, self._skipped),
            )

    def _nothing_gathered(self, trigger: Trigger) -> Gathered:
        watch = Watch.first(self._x, self._settings.max_local_steps)
        return Gathered(0, np.zeros(len(self._slots), bool), trigger, watch)

    def _use(self, plan: Plan) -> None:
        self._plan = plan
        self._residuals = [
            Residual(self._x, slot, rank, self._tiles)
            for slot, rank in zip(self._slots, plan.ranks, strict=True)
        ]

    def state_dict(self) -> dict[str, Any]:
        gathered = self._gathered
        projections = [residual.projection for residual in self._residuals]
        common = {
            "plan": self._plan._asdict(),
            "bases": [p and {"basis": p.basis, "sends_left": p.sends_left} for p in projections],
            "solver": self._solver.state_dict(),
            "period": self._period._asdict(),
            "repairs": asdict(self._repairs),
        }
        own = {
            "residuals": [residual.values for residual in self._residuals],
            "steps": gathered.steps,
            "used": gathered.used.tolist(),
            "trigger": gathered.trigger._asdict(),
            "watch": gathered.watch._asdict(),
            "skipped": self._skipped,
        }
        return {"common": common, "own": own}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._use(Plan(**state["common"]["plan"]))
        self.carry_over(state, range(len(self._slots)))

    def carry_over(self, state: dict[str, Any], origins: Origins) -> None:
        common, own, x = state["common"], state["own"], self._x
        self.on_membership_change()
        self._solver.load(common["solver"], origins)
        self._period, self._repairs = Period(**common["period"]), unity.Repairs(**common["repairs"])
        kept = [(index, origin) for index, origin in enumerate(origins) if origin is not None]
        for index, origin in kept:
            residual = self._residuals[index]
            if residual.projection is not None and common["plan"]["ranks"][origin] == self._plan.ranks[index]:
                saved = common["bases"][origin]
                basis = saved["basis"].to(x, copy=True)
                residual.projection = residual.projection._replace(
                    basis=basis, sends_left=saved["sends_left"]
                )
        if own is None:
            return
        fresh = self._gathered
        for index, origin in kept:
            self._residuals[index].values.copy_(own["residuals"][origin])
            fresh.used[index] = own["used"][origin]
            for name, values in fresh.trigger._asdict().items():
                values[index] = own["trigger"][name][origin]
        watch = Watch._make(v.to(x, copy=True) if isinstance(v, Tensor) else v for v in Watch(**own["watch"]))
        self._gathered = fresh._replace(steps=own["steps"], watch=watch)
        self._skipped = own["skipped"]
