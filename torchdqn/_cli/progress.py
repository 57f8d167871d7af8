"""The progress bar."""

import math

from tqdm import tqdm


class ProgressBar:
    """It fills as the error falls towards the tolerance, digit by digit, or as the iterations run out.

    It appears at the first ``show``, and only on a terminal.
    """

    def __init__(self, title: str, tolerance: float, limit: int) -> None:
        self._title = title
        self._tolerance = tolerance
        self._limit = limit
        self._bar: tqdm[None] | None = None
        self._worst = 0.0

    def show(self, iterations: int, error: float) -> None:
        if self._bar is None:
            layout = "{desc} |{bar}| {elapsed}{postfix}"
            self._bar = tqdm(
                desc=self._title, total=1, bar_format=layout, miniters=0, leave=False, disable=None
            )  # type: ignore[assignment]
        assert self._bar is not None
        self._worst = max(self._worst, error)
        done = iterations / self._limit
        if 0 < self._tolerance < error <= self._worst < math.inf:
            top = math.log(self._worst)
            done = max(done, (top - math.log(error)) / (top - math.log(self._tolerance)))
        self._bar.set_postfix_str(f"iteration {iterations}, error {error:.1e}", refresh=False)
        self._bar.update(max(0, min(done, 0.999) - self._bar.n))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
