"""What ``GradScaler`` is told of an optimizer, and Lightning in programs without ``AdaDQNStrategy``."""

import sys
from typing import Any

_LIGHTNING = ("lightning.", "lightning_fabric.", "pytorch_lightning.")


class StepsOnOverflow:
    """The value of ``_step_supports_amp_scaling``, unless a trainer has set one on the optimizer itself.

    GradScaler must see True, or the one rank that overflows would miss an exchange. Lightning takes True to
    mean that gradients cannot be unscaled before the step, and refuses to clip them. ``AdaDQNStrategy``
    settles that itself. Released programs also run Lightning without it, and there only the caller's frame
    tells the two apart.
    """

    def __get__(self, optimizer: Any, owner: Any = None) -> bool:
        return not sys._getframe(1).f_globals.get("__name__", "").startswith(_LIGHTNING)
