"""Lets a subclass of Lightning's ``DDPStrategy`` run one device of a Mac.

``Trainer`` refuses every parallel strategy on MPS, by its class and before it has counted the devices. When a
strategy is made, it is not yet known whether it will get that device or several CPU processes. So on a Mac it
is a plain ``Strategy`` until it is asked for anything else, which ``Trainer`` does right after that check.
"""

from abc import ABCMeta
from typing import Any

from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.strategies import Strategy


class AllowedOnMPS(ABCMeta):
    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        strategy = super().__call__(*args, **kwargs)
        if MPSAccelerator.is_available():
            strategy.__class__, strategy._own_class = _NotYetParallel, cls
        return strategy


class _NotYetParallel(Strategy):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # copy and pickle look for these
            raise AttributeError(name)
        self.__class__ = vars(self).pop("_own_class")
        return getattr(self, name)
