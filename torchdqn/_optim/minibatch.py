"""Minibatches: one call of ``step()`` is one local step, and every few calls begin with an exchange.

The exchange comes before the step and carries that call's gradient, so the step already uses a gradient
mixed with the neighbours'. That is nearly as quiet as DDP's, and Adam's stepsize keeps its meaning.
"""

import logging
import math
from dataclasses import asdict, dataclass
from typing import Any

from torch.optim import Optimizer

from .._compression.codecs import CODECS
from .._group.network import Network
from .._methods.gossip.streaming import StreamingGossip
from .._methods.vectors import PIECE, distance
from .engine import Engine, Progress
from .flat import FlatParameters
from .local_solvers import BuiltIn, LocalSolver, Tracked, Wrapped
from .plain import copied
from .settings import Settings
from .tracker import Gradients, Tracker

_TRIGGER_THRESHOLD = 0.5
_MAX_DRIFT = 30.0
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


class MinibatchEngine(Engine):
    def __init__(
        self,
        flat: FlatParameters,
        network: Network,
        progress: Progress,
        optimizer: Optimizer,
        settings: Settings,
    ) -> None:
        super().__init__(flat, network, progress, optimizer)
        self._length = settings.max_local_steps or 1
        self._rounds = settings.gossip_rounds or 1
        self._threshold = (
            _TRIGGER_THRESHOLD if settings.trigger_threshold is None else settings.trigger_threshold
        )
        self._max_drift = settings.max_drift or _MAX_DRIFT
        self._solver: LocalSolver = (
            BuiltIn(flat, nodes=len(network.membership.matrix))
            if settings.local_optimizer is None
            else Wrapped(flat, settings.local_optimizer, self.groups)
        )
        self._gossip = StreamingGossip(network, flat.x, CODECS[settings.compression], settings.overlap)
        # Where the period began, or the weights last travelled: what to go back to if a step fails.
        self._anchor = flat.x.clone()
        self._scratch = flat.x.new_empty(min(PIECE, len(flat.x)))
        self._tracker = Tracker(flat, self._gossip, weight_decay=settings.local_optimizer is None)
        self._period = _Period()
        self._usual_drift = 0.0
        self._unsent_drift = 0.0
        self._skipped = 0

    def step(self, gradient_scale: float = 1.0, usable: bool = True) -> None:
        """One local step from the parameters' gradients, which carry the factor ``gradient_scale``.

        Without a ``usable``, finite gradient the node stands still, but keeps its place in the exchanges.
        """
        gradients = self._tracker.gradients()
        if usable and not self._tracker.are_finite(gradients):
            usable = False
            self._skipped += 1
            if self._skipped.bit_count() == 1:  # the 1st, 2nd, 4th, ... time
                _log.warning(
                    "rank %d skips step %d, whose gradient is inf or NaN (%d such so far)",
                    *(self.network.rank, self.progress.steps + 1, self._skipped),
                )
        self._advance(gradients if usable else None, gradient_scale)
        self.progress.gradient_evaluations += 1

    def idle(self) -> None:
        """A step with a zero gradient, as a rank takes in DDP's Join."""
        self._advance([None] * len(self.flat.slots), 1.0)

    def settle(self) -> None:
        self._gossip.settle()

    def restart(self) -> None:
        self._gossip.restart()

    def state_dict(self) -> dict[str, Any]:
        narrow = any(slot.parameter.dtype != self.flat.x.dtype for slot in self.flat.slots)
        state = {
            "x": self.flat.x if narrow else None,  # otherwise the model holds every bit of it
            "anchor": self._anchor,
            "gossip": self._gossip.state_dict(),
            "solver": self._solver.state_dict(),
            "period": asdict(self._period),
            "usual_drift": self._usual_drift,
            "unsent_drift": self._unsent_drift,
            "skipped": self._skipped,
        }
        return copied(state)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state["x"] is not None:
            for slot in self.flat.slots:
                if slot.parameter.dtype != self.flat.x.dtype:
                    self.flat.x[slot.span] = state["x"][slot.span]
        self._anchor.copy_(state["anchor"])
        self._gossip.load_state_dict(state["gossip"])
        self._solver.load_state_dict(state["solver"])
        self._period = _Period(**state["period"])
        self._usual_drift, self._unsent_drift = state["usual_drift"], state["unsent_drift"]
        self._skipped = state["skipped"]

    def _advance(self, gradients: Gradients | None, scale: float) -> None:
        due = (self.progress.steps + 1) % self._length == 0
        # As in Algorithm 2, a node that has drifted too far waits; its gradients still count for the tracker.
        held = not due and self._too_far()
        if gradients is not None and (due or held):
            self._tracker.accumulate(gradients, scale, self.groups)
        # If every step is along the network's mean gradient, only rounding and mishaps part the weights.
        in_step = self._length == 1 and self._gossip.mixes_at_once
        weights = due and not (in_step and self.progress.iterations % _WEIGHTS_INTERVAL)
        if weights:
            self._anchor.copy_(self.flat.x)
        try:
            if due:
                self._exchange(weights)
            if gradients is not None and not held:
                self._move(self._tracker.tracked(gradients, scale, self.groups, accumulate=not due))
        except BaseException as error:
            if weights or isinstance(error, FloatingPointError):
                self.flat.x.copy_(self._anchor)
            raise
        finally:
            self.flat.write()
        self.progress.steps += 1

    def _too_far(self) -> bool:
        period, limit = self._period, self._max_drift * self._period.first_step
        if period.drift > limit and not period.held:
            period.drift = distance(self.flat.x, self._anchor, self._scratch)
            period.held = period.drift > limit
        return period.held

    def _move(self, tracked: Tracked) -> None:
        period, length = self._period, self._solver.step(tracked, self.groups)
        # Adding up lengths gives a bound on the drift, and saves two passes over memory.
        drift = (
            distance(self.flat.x, self._anchor, self._scratch) if length is None else period.drift + length
        )
        if not math.isfinite(drift):
            raise FloatingPointError(
                f"rank {self.network.rank}'s weights became inf or NaN in step {self.progress.steps + 1}, "
                "and were taken back: lower lr, or clip the gradients"
            )
        period.moves, period.drift, period.first_step = period.moves + 1, drift, period.first_step or drift

    def _exchange(self, weights: bool) -> None:
        period, gossip = self._period, self._gossip
        gossip.finish()
        # Agreeing takes n - 1 rounds of headers, so doing it every n - 1 exchanges costs one round each.
        if (
            self.progress.iterations % max(1, len(self.network.membership.members) - 1) == 0
            and self.network.agree()
        ):
            gossip.restart()
        weight = max(1 - _PROGRESS_MEMORY, 1 / (self.progress.iterations + 1))
        self._usual_drift += weight * (period.drift - self._usual_drift)
        self._unsent_drift += period.drift
        # Local steps and mixing can cancel in the weights while the trackers still disagree, so both count.
        limit = self._threshold * self._usual_drift
        speak = self._unsent_drift >= limit or (weights and gossip.has_moved(limit))
        gossip.exchange(speak, self._rounds, weights)
        self._unsent_drift *= not speak
        self.progress.iterations += 1
        self.progress.diagnostics = {
            "disagreement": gossip.disagreement,
            "tracker_norm": gossip.tracker_norm,
            "drift": period.drift,
            "local_steps": period.moves,
            "stop_reason": "drift" if period.held else "budget",
            "gossip_rounds": self._rounds,
            "skipped_steps": self._skipped,
        }
        self._period = _Period()
        if self._length > 1 or isinstance(self._solver, Wrapped):  # else no drift is measured
            self._anchor.copy_(self.flat.x)
