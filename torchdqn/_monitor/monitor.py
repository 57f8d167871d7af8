"""One rank's counters and diagnostics, written for TensorBoard after each step."""

import os
from collections import Counter
from numbers import Real
from pathlib import Path
from typing import Any, Self, SupportsFloat

from torch import Tensor

from .._checks import require_count
from .._optim.contract.optimizer import DecentralizedOptimizer
from .._optim.contract.stats import Stats
from .._optim.contract.trainers import world_of
from . import overview


class Monitor:
    """Logs ``optimizer.stats`` to ``log_dir/rank<N>``. Making one attaches it; it need not be kept.

    A log that can no longer be written gives a warning, and never ends the training. Of a node's
    processes the first writes, and the others' monitors do nothing.

    Args:
        every: Write at every this many calls of ``step()``.
        error_every: Also log ``optimizer.optimality_error()`` at every this many calls. That needs full
            gradients, and all ranks take part, so give each the same number.
    """

    def __init__(
        self,
        optimizer: DecentralizedOptimizer,
        log_dir: str | os.PathLike[str],
        *,
        every: int = 1,
        error_every: int | None = None,
    ) -> None:
        optimizer = getattr(optimizer, "optimizer", optimizer)  # Accelerate and Lightning wrap it
        if not isinstance(optimizer, DecentralizedOptimizer):
            raise TypeError(f"Monitor takes an optimizer of torchdqn, not {type(optimizer).__name__}")
        require_count("every", every)
        if error_every is not None:
            require_count("error_every", error_every)
        from .description import describe  # these are slow to import, and most runs do without
        from .events import EventFile

        self._optimizer = optimizer
        self._every = every
        self._error_every = error_every
        self._latest: Stats | None = None  # after the latest step
        self._reasons: Counter[str] = Counter()
        self._costs = overview.NetworkCosts(optimizer)
        # The overview appears whole, with the first counters. Until then its other points wait here.
        self._early: list[tuple[dict[str, float], int]] | None = []
        self._closed, self._hooks = False, []
        self._is_silent = world_of(optimizer).processes.index > 0
        if self._is_silent:
            return
        folder = Path(log_dir, f"rank{optimizer.rank}")
        folder.mkdir(parents=True, exist_ok=True)
        self._file = EventFile(folder, describe(optimizer))
        self._iterations = optimizer.stats.iterations
        self._hooks = [
            optimizer.register_step_post_hook(self._after_step),
            optimizer.register_load_state_dict_post_hook(self._after_loading),
        ]

    def log(self, **scalars: SupportsFloat) -> None:
        """Write your own numbers at the current step, whatever ``every`` is: ``monitor.log(loss=loss)``.

        ``loss`` and ``accuracy`` also appear in the overview that TensorBoard opens on.
        """
        if self._closed:
            raise RuntimeError("this monitor is closed: log before close(), or make a new one")
        numbers = {}
        for name, value in scalars.items():
            try:
                numbers[name] = float(value.detach() if isinstance(value, Tensor) else value)
            except (TypeError, ValueError, RuntimeError):
                raise TypeError(f"log takes single numbers, but {name} is {value!r:.80}") from None
        if self._is_silent:
            return
        step = self._optimizer.stats.steps
        if self._early is None:
            numbers |= overview.repeated(numbers)
        else:
            self._early.append((overview.repeated(numbers), step))
        self._file.write(numbers, step)

    def close(self) -> None:
        """Detach. Nothing is pending: each point is written at once."""
        self._closed = True
        for hook in self._hooks:
            hook.remove()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _after_loading(self, _: object) -> None:
        self._latest = None

    def _after_step(self, *_: Any) -> None:
        stats, before = self._optimizer.stats, self._latest
        if stats == before:
            return  # torch runs the hooks once more for each step() that a subclass passes on to its base
        self._latest = stats
        # After a resume or a rollback, the log may already reach further than this step.
        if before is None or stats.steps <= before.steps:
            self._file.discard_from(stats.steps)
            self._costs.forget_clock()
        if stats.iterations != self._iterations and "stop_reason" in stats:
            self._reasons[stats.stop_reason] += 1
        self._iterations = stats.iterations
        if stats.steps % self._every == 0:
            self._open_overview()
            self.log(**self._figures(stats), **self._costs.figures(stats))
            self._reasons = Counter(dict.fromkeys(self._reasons, 0))
        if self._error_every is not None and stats.steps % self._error_every == 0:
            self.log(optimality_error=self._optimizer.optimality_error())
            self._latest = self._optimizer.stats

    def _open_overview(self) -> None:
        for numbers, step in self._early or ():
            self._file.write(numbers, step)
        self._early = None

    def _figures(self, stats: Stats) -> dict[str, SupportsFloat]:
        figures: dict[str, SupportsFloat] = {
            name: value for name, value in stats.items() if isinstance(value, Real) and name != "steps"
        }
        figures["lost_ranks"] = len(stats.lost_ranks)
        if iterations := self._reasons.total():
            figures |= {f"stop_reason/{reason}": n / iterations for reason, n in self._reasons.items()}
        return figures
