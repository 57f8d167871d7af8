"""Minibatches: one call of ``step()`` is one local step, and every few calls begin with an exchange.

The exchange comes before the step and carries that call's gradient, so the step already uses a gradient
mixed with the neighbours'. That is nearly as quiet as DDP's, and Adam's stepsize keeps its meaning.
"""

import logging
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._method.codecs import CODECS
from .._method.streaming import StreamingGossip
from .._method.vectors import PIECE, distance, dot, pieces
from .._transport.lane import Lane
from .engine import Engine, Progress
from .flat import FlatParameters, Slot
from .local_solvers import BuiltIn, LocalSolver, Tracked, Wrapped
from .plain import copied
from .settings import Settings

Gradients = list[Tensor | None]

_TRIGGER_THRESHOLD = 0.5
_MAX_DRIFT = 30.0
_PROGRESS_MEMORY = 0.9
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
        self, flat: FlatParameters, lane: Lane, progress: Progress, optimizer: Optimizer, settings: Settings
    ) -> None:
        super().__init__(flat, lane, progress, optimizer)
        self._length = settings.max_local_steps or 1
        self._rounds = settings.gossip_rounds or 1
        self._threshold = (
            _TRIGGER_THRESHOLD if settings.trigger_threshold is None else settings.trigger_threshold
        )
        self._max_drift = settings.max_drift or _MAX_DRIFT
        self._solver: LocalSolver = (
            BuiltIn(flat)
            if settings.local_optimizer is None
            else Wrapped(flat, settings.local_optimizer, self.groups)
        )
        self._gossip = StreamingGossip(lane, flat.x, CODECS[settings.compression], settings.overlap)
        # Where the period began. During an exchange, the weights to go back to if it fails.
        self._anchor = flat.x.clone()
        self._scratch = flat.x.new_empty(min(PIECE, len(flat.x)))
        self._pieces = [pieces(slot.span, math.prod(slot.parameter.shape[1:])) for slot in flat.slots]
        self._period = _Period()
        self._usual_drift = 0.0
        self._unsent_drift = 0.0
        self._skipped = 0
        self._squared_tracker = 0.0

    def step(self, gradient_scale: float = 1.0, usable: bool = True) -> None:
        """One local step from the parameters' gradients, which carry the factor ``gradient_scale``.

        Without a ``usable``, finite gradient the node stands still, but keeps its place in the exchanges.
        """
        gradients = [self._gradient_of(slot) for slot in self.flat.slots]
        if usable and not all(math.isfinite(self._squares(g)) for g in gradients if g is not None):
            usable = False
            self._skipped += 1
            if self._skipped.bit_count() == 1:  # the 1st, 2nd, 4th, ... time
                _log.warning(
                    "rank %d skips step %d, whose gradient is inf or NaN (%d such so far)",
                    *(self.lane.rank, self.progress.steps + 1, self._skipped),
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
        period = self._period
        # As in Algorithm 2, a node that has drifted too far waits; its gradients still count for the tracker.
        if not due:
            period.held = period.drift > self._max_drift * period.first_step
        if gradients is not None and (due or period.held):
            for _, parts in self._tracked(gradients, scale, accumulate=True):
                deque(parts, maxlen=0)
        if due:
            self._anchor.copy_(self.flat.x)
        try:
            if due:
                self._exchange()
            if gradients is not None and not self._period.held:
                self._move(self._tracked(gradients, scale, accumulate=not due))
        except BaseException as error:
            if due or isinstance(error, FloatingPointError):
                self.flat.x.copy_(self._anchor)
            raise
        finally:
            self.flat.write()
        self.progress.steps += 1

    def _move(self, tracked: Tracked) -> None:
        self._solver.step(tracked, self.groups)
        period = self._period
        period.drift = distance(self.flat.x, self._anchor, self._scratch)
        if not math.isfinite(period.drift):
            raise FloatingPointError(
                f"rank {self.lane.rank}'s weights became inf or NaN in step {self.progress.steps + 1}, and "
                "were taken back: lower lr, or clip the gradients"
            )
        period.moves += 1
        period.first_step = period.first_step or period.drift

    def _exchange(self) -> None:
        period, gossip = self._period, self._gossip
        gossip.finish()
        # Agreeing takes n - 1 rounds of headers, so doing it every n - 1 exchanges costs one round each.
        if self.progress.iterations % max(1, len(self.lane.mesh.members) - 1) == 0 and self.lane.agree():
            gossip.restart()
        weight = max(1 - _PROGRESS_MEMORY, 1 / (self.progress.iterations + 1))
        self._usual_drift += weight * (period.drift - self._usual_drift)
        self._unsent_drift += period.drift
        # Local steps and mixing can cancel in the weights while the trackers still disagree, so both count.
        limit = self._threshold * self._usual_drift
        speak = self._unsent_drift >= limit or gossip.has_moved(limit)
        gossip.exchange(speak, self._rounds)
        self._unsent_drift *= not speak
        self.progress.iterations += 1
        self.progress.diagnostics = {
            "disagreement": gossip.disagreement,
            "tracker_norm": math.sqrt(self._squared_tracker),
            "drift": period.drift,
            "local_steps": period.moves,
            "stop_reason": "drift" if period.held else "budget",
            "gossip_rounds": self._rounds,
            "skipped_steps": self._skipped,
        }
        self._period = _Period()
        self._anchor.copy_(self.flat.x)

    @staticmethod
    def _gradient_of(slot: Slot) -> Tensor | None:
        return None if slot.parameter.grad is None else slot.flatten(slot.parameter.grad)

    def _squares(self, gradient: Tensor) -> float:
        parts = (part.to(self._scratch.dtype) for part in gradient.split(PIECE))
        return sum(dot(part, part) for part in parts)

    def _tracked(self, gradients: Gradients, scale: float, accumulate: bool) -> Tracked:
        """``v = g + correction``. With ``accumulate`` it joins the sum for the next exchange on its way."""
        self._gossip.count += accumulate
        self._squared_tracker = 0.0

        def parts(index: int, gradient: Tensor | None) -> Iterator[tuple[slice, Tensor]]:
            slot = self.flat.slots[index]
            decay = 0 if self._solver.adds_weight_decay else self.groups[slot.group]["weight_decay"]
            for piece in self._pieces[index]:
                tracked = self._scratch[: piece.stop - piece.start]
                if gradient is None:
                    tracked.copy_(self._gossip.correction[piece])
                else:
                    part = gradient[piece.start - slot.span.start : piece.stop - slot.span.start]
                    torch.add(self._gossip.correction[piece], part, alpha=1 / scale, out=tracked)
                if decay:
                    tracked.add_(self.flat.x[piece], alpha=decay)
                if accumulate:
                    self._gossip.accumulated[piece].add_(tracked)
                self._squared_tracker += dot(tracked, tracked)
                yield piece, tracked

        for index, (slot, gradient) in enumerate(zip(self.flat.slots, gradients, strict=True)):
            # As in torch.optim, a parameter without a gradient rests, unless other nodes use it.
            in_use = gradient is not None or bool(self._gossip.correction[slot.span].any())
            if in_use and slot.parameter.requires_grad:
                yield index, parts(index, gradient)
