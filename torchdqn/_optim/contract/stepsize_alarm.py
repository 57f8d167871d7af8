"""A warning for a stepsize that was chosen for Adam."""

import warnings

from ..replica.flat import Groups

_LOWEST_USEFUL_LR = 0.01
_PATIENCE = 20  # steps without a rise, after which a warm-up is over


class StepsizeAlarm:
    """It warns at most once: at the first step if ``lr`` was passed, and later if the loop has written it."""

    def __init__(self, is_needed: bool) -> None:
        self._is_decided = not is_needed
        self._peak = 0.0
        self._peak_step: int | None = None

    def observe(self, groups: Groups, given: Groups, step: int) -> None:
        """Called before each step, with the groups as they are and as they were ``given``."""
        if self._is_decided:
            return
        highest, is_given = _highest(groups), 0 < _highest(given) < _LOWEST_USEFUL_LR
        has_resumed = step > 0 and self._peak_step is None  # perhaps at the end of a decay
        if self._peak_step is None or highest > self._peak:
            self._peak, self._peak_step = highest, step
        if highest >= _LOWEST_USEFUL_LR or (has_resumed and not is_given):
            self._is_decided = True
        elif self._peak and (is_given or step - self._peak_step >= _PATIENCE):
            self._is_decided = True
            lr = _highest(given) if is_given else self._peak
            warnings.warn(
                f"lr={lr:g} will barely train: AdaDQN's lr is not on Adam's scale, and 0.01 to 0.3 suit it. "
                f"Leave lr at its default, or pass adamw_lr={lr:g} for a step of AdamW's size",
                stacklevel=2,
            )


def _highest(groups: Groups) -> float:
    """torch's schedulers note in the groups where they start from, or where they are heading."""
    return max(float(group.get(name, 0)) for group in groups for name in ("lr", "initial_lr", "max_lr"))
