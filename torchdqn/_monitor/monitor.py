"""One rank's counters and diagnostics, written for TensorBoard after each step."""

import atexit
import os
from collections import Counter
from numbers import Real
from pathlib import Path
from typing import Any, Self, SupportsFloat

from torch import Tensor

from .._checks import require_count
from .._links.simulation import current_node
from .._optim.optimizer import DecentralizedOptimizer
from .._optim.stats import Stats

_FLUSH_SECONDS = 10


class Monitor:
    """Logs ``optimizer.stats`` to ``log_dir/rank<N>``. Making one attaches it; it need not be kept.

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
        if not isinstance(optimizer, DecentralizedOptimizer):
            raise TypeError(f"Monitor takes an optimizer of torchdqn, not {type(optimizer).__name__}")
        require_count("every", every)
        if error_every is not None:
            require_count("error_every", error_every)
        from torch.utils.tensorboard import SummaryWriter  # slow to import, and most runs do without

        self._optimizer = optimizer
        self._every = every
        self._error_every = error_every
        self._latest = optimizer.stats
        self._reasons: Counter[str] = Counter()
        self._closed = False
        folder = Path(log_dir, f"rank{optimizer.rank}")
        folder.mkdir(parents=True, exist_ok=True)
        self._writer = SummaryWriter(str(folder), flush_secs=_FLUSH_SECONDS)
        self._describe_run()
        self._hook = optimizer.register_step_post_hook(self._after_step)
        atexit.register(self.close)
        if (node := current_node()) is not None:
            node.at_exit.append(self.close)

    def log(self, **scalars: SupportsFloat) -> None:
        """Write your own numbers at the current step, whatever ``every`` is: ``monitor.log(loss=loss)``."""
        if self._closed:
            raise RuntimeError("this monitor is closed: log before close(), or make a new one")
        step = self._optimizer.stats.steps
        for name, value in scalars.items():
            try:
                number = float(value.detach() if isinstance(value, Tensor) else value)
            except (TypeError, ValueError, RuntimeError):
                raise TypeError(f"log takes single numbers, but {name} is {value!r:.80}") from None
            self._writer.add_scalar(name, number, step)

    def close(self) -> None:
        """Detach, and write what is pending. The end of the program or of a simulated node does this too."""
        if not self._closed:
            self._closed = True
            self._hook.remove()
            atexit.unregister(self.close)
            self._writer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _describe_run(self) -> None:
        optimizer = self._optimizer
        settings = {**optimizer.settings, "rank": optimizer.rank, "topology": optimizer.topology}
        rows = [f"| `{name}` | `{value}` |" for name, value in settings.items()]
        self._writer.add_text("settings", "\n".join(["| setting | value |", "| --- | --- |", *rows]), 0)
        if optimizer.rank == 0:
            from .picture import draw

            self._writer.add_image("topology", draw(optimizer.topology), 0, dataformats="HWC")

    def _after_step(self, *_: Any) -> None:
        stats, before = self._optimizer.stats, self._latest
        if stats == before:
            return  # torch runs the hooks once more for each step() that a subclass passes on to its base
        self._latest = stats
        if stats.iterations != before.iterations and "stop_reason" in stats:
            self._reasons[stats.stop_reason] += 1
        if stats.steps % self._every == 0:
            self.log(**self._figures(stats))
            self._reasons = Counter(dict.fromkeys(self._reasons, 0))
        if self._error_every is not None and stats.steps % self._error_every == 0:
            self.log(optimality_error=self._optimizer.optimality_error())
            self._latest = self._optimizer.stats

    def _figures(self, stats: Stats) -> dict[str, SupportsFloat]:
        figures: dict[str, SupportsFloat] = {
            name: value for name, value in stats.items() if isinstance(value, Real) and name != "steps"
        }
        figures["lost_ranks"] = len(stats.lost_ranks)
        if iterations := self._reasons.total():
            figures |= {f"stop_reason/{reason}": n / iterations for reason, n in self._reasons.items()}
        return figures
