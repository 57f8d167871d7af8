"""Gossip with gradient tracking: each call is one local step, and every few calls begin with an exchange.

The exchange comes before the step and carries that call's gradient, so the step already uses a gradient
mixed with the neighbours'. That is nearly as quiet as DDP's, and Adam's stepsize keeps its meaning.
"""

import contextlib
import logging
import math
from dataclasses import asdict, dataclass
from typing import Any

from torch import Tensor

from ..._compression.codecs import CODECS
from ..interrupts import deferred_interrupt
from ..minibatch import Context, Gradients, Options
from ..vectors import distance
from .consensus import Consensus
from .drift_alarm import DriftAlarm
from .records import Origins, fill, split
from .settings import GossipSettings
from .solvers import local_solver
from .streaming import StreamingGossip
from .tracker import Tracked, Tracker

_PROGRESS_MEMORY = 0.9
_WEIGHTS_INTERVAL = 16  # exchanges, while all nodes take the same steps
_log = logging.getLogger("torchdqn")


@dataclass
class _Period:
    """The local steps since the last exchange."""

    moves: int = 0
    first_step: float = 0.0
    drift: float = 0.0
    held: bool = False  # by the drift safeguard


class GossipExchange:
    def __init__(self, context: Context, options: Options, settings: GossipSettings) -> None:
        self._x, self._slots = context.x, context.slots
        self._network, self._progress = context.network, context.progress
        self._settings, self._share = settings, context.share
        self._solver = local_solver(context, options, settings.optimizer)
        self._consensus = Consensus(self._x)
        self._gossip = StreamingGossip(
            self._network, self._consensus, CODECS[settings.compression], settings.overlap
        )
        self._tracker = Tracker(context, self._consensus, weight_decay=settings.optimizer is None)
        # Where the period began, or the weights last travelled: what to go back to if a step fails.
        self._anchor = self._x.clone()
        self._scratch = self._consensus.workspace
        self._alarm = DriftAlarm(self._consensus, settings.max_local_steps)
        self._period = _Period()
        self._usual_drift = 0.0
        self._unsent_drift = 0.0
        self._skipped = 0

    def step(self, gradients: Gradients | None, scale: Tensor | float, options: Options) -> None:
        """Without a usable, finite gradient the node stands still, but keeps its place in the exchanges."""
        iterations, scale = self._progress.iterations, float(scale) / (self._share.value or 1)
        # A node without neighbours never waits, so its whole step can hold Ctrl-C back.
        with contextlib.nullcontext() if self._network.weights else deferred_interrupt():
            self._advance(self._usable(gradients), scale, options)
        if self._network.weights and self._progress.iterations > iterations:
            self._alarm.observe()

    def settle(self) -> None:
        self._gossip.settle()

    def on_membership_change(self) -> None:
        self._gossip.restart()

    def state_dict(self) -> dict[str, Any]:
        return {
            "anchor": split(self._anchor, self._slots),
            "gossip": self._gossip.state_dict(self._slots),
            "solver": self._solver.state_dict(),
            "period": asdict(self._period),
            "usual_drift": self._usual_drift,
            "unsent_drift": self._unsent_drift,
            "skipped": self._skipped,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._load(state, range(len(self._slots)))

    def carry_over(self, state: dict[str, Any], origins: Origins) -> None:
        self._load(state, origins)
        self._consensus.forget_copies()  # the neighbours have none of the new parameters

    def _advance(self, gradients: Gradients | None, scale: float, options: Options) -> None:
        progress, length = self._progress, self._settings.max_local_steps
        steps, iterations = progress.steps, progress.iterations
        due = (steps + 1) % length == 0
        # As in Algorithm 2, a node that has drifted too far waits; its gradients still count for the tracker.
        held = not due and self._too_far()
        if gradients is not None and (due or held):
            self._tracker.accumulate(gradients, scale, options)
        # If every step is along the network's mean gradient, only rounding and mishaps part the weights.
        in_step = length == 1 and self._gossip.mixes_at_once
        weights = due and not (in_step and iterations % _WEIGHTS_INTERVAL)
        if weights:
            self._anchor.copy_(self._x)
        try:
            if due:
                self._exchange(weights)
            with deferred_interrupt():
                if due:
                    self._begin_period()
                if gradients is not None and not held:
                    self._move(self._tracker.tracked(gradients, scale, options, accumulate=not due), options)
                progress.steps += 1
        except BaseException as error:
            if progress.steps == steps and (weights or isinstance(error, FloatingPointError)):
                self._x.copy_(self._anchor)
            raise

    def _usable(self, gradients: Gradients | None) -> Gradients | None:
        if gradients is None or self._tracker.are_finite(gradients := self._tracker.flatten(gradients)):
            return gradients
        self._skipped += 1
        if self._skipped.bit_count() == 1:  # the 1st, 2nd, 4th, ... time
            _log.warning(
                "%s skips step %d, whose gradient is inf or NaN (%d such so far)",
                *(self._network.name(), self._progress.steps + 1, self._skipped),
            )
        return None

    def _too_far(self) -> bool:
        period, limit = self._period, self._settings.max_drift * self._period.first_step
        if period.drift > limit and not period.held:
            period.drift = distance(self._x, self._anchor, self._scratch)
            period.held = period.drift > limit
        return period.held

    def _move(self, tracked: Tracked, options: Options) -> None:
        period, length = self._period, self._solver.step(tracked, options)
        # Adding up lengths gives a bound on the drift, and saves two passes over memory.
        drift = distance(self._x, self._anchor, self._scratch) if length is None else period.drift + length
        if not math.isfinite(drift):
            raise FloatingPointError(
                f"{self._network.name()}'s weights became inf or NaN in step {self._progress.steps + 1}, "
                "and were taken back: lower lr, or clip the gradients"
            )
        period.moves, period.drift, period.first_step = period.moves + 1, drift, period.first_step or drift

    def _exchange(self, weights: bool) -> None:
        drift, iterations = self._period.drift, self._progress.iterations
        self._gossip.finish()
        # Agreeing takes up to n - 1 rounds of headers, so doing it every n - 1 exchanges costs one each.
        if iterations % max(1, len(self._network.membership.members) - 1) == 0 and self._network.agree():
            self.on_membership_change()
        membership = self._network.membership
        self._share.agree(self._network)
        if self._network.membership is not membership:
            self.on_membership_change()
        weight = max(1 - _PROGRESS_MEMORY, 1 / (iterations + 1))
        self._usual_drift += weight * (drift - self._usual_drift)
        self._unsent_drift += drift
        # Local steps and mixing can cancel in the weights while the trackers still disagree, so both count.
        limit = self._settings.trigger_threshold * self._usual_drift
        speak = self._unsent_drift >= limit or (
            weights and distance(self._x, self._consensus.copy, self._scratch) >= limit
        )
        self._gossip.exchange(speak, self._settings.gossip_rounds, weights)
        self._unsent_drift *= not speak

    def _begin_period(self) -> None:
        period, settings = self._period, self._settings
        self._progress.iterations += 1
        self._progress.diagnostics = {
            "disagreement": math.sqrt(self._consensus.squared_pull),
            "tracker_norm": math.sqrt(self._consensus.squared_tracker),
            "drift": period.drift,
            "local_steps": period.moves,
            "stop_reason": "drift" if period.held else "budget",
            "gossip_rounds": settings.gossip_rounds,
            "skipped_steps": self._skipped,
        }
        self._period = _Period()
        if settings.max_local_steps > 1 or settings.optimizer is not None:  # else no drift is measured
            self._anchor.copy_(self._x)

    def _load(self, state: dict[str, Any], origins: Origins) -> None:
        fill(self._anchor, self._slots, state["anchor"], origins)
        self._gossip.load_state_dict(state["gossip"], self._slots, origins)
        self._solver.load_state_dict(state["solver"], origins)
        self._period = _Period(**state["period"])
        self._usual_drift, self._unsent_drift = state["usual_drift"], state["unsent_drift"]
        self._skipped = state["skipped"]
        self._alarm.forget_start()
