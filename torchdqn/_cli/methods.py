"""From ``--method`` and its settings to an optimizer."""

from argparse import Namespace
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from .. import baselines
from .._optim.contract.adadqn import AdaDQN
from .._optim.contract.optimizer import DecentralizedOptimizer
from .._topology.topology import Topology

DEFAULT = "adadqn"
_FLAGS = ("max_local_steps", "gossip_rounds", "compression")
_DEFAULT_SETTINGS = (*_FLAGS, "history", "trigger_threshold")


def listing() -> str:
    others = (name + " (reconstruction)" * info.reconstruction for name, info in baselines.METHODS.items())
    return ", ".join([DEFAULT, *others])


class Choice:
    """The method that the command line asks for. Making one checks it, before any data is read."""

    def __init__(self, arguments: Namespace) -> None:
        self.name: str = arguments.method
        if self.name != DEFAULT and self.name not in baselines.METHODS:
            raise ValueError(f"there is no method {self.name!r}: choose from {listing()}")
        info = baselines.METHODS.get(self.name)
        self.title = "AdaDQN" if info is None else info.title
        self.is_reconstruction = info is not None and info.reconstruction
        self.is_exact = info is None or info.exact
        self.needs_smoothness = info is not None and arguments.lr is None
        self._lr: float | None = arguments.lr
        self._timeout: float = arguments.timeout

        flags = {name: getattr(arguments, name) for name in _FLAGS if getattr(arguments, name) is not None}
        self._settings: dict[str, Any] = {**flags, **dict(arguments.set)}
        known = _DEFAULT_SETTINGS if info is None else info.settings
        for name in self._settings:
            if name not in known:
                choices = ", ".join(known) or "nothing but --lr"
                raise ValueError(f"the method {self.name} has no setting {name}: it takes {choices}")
        try:
            self._create([torch.zeros(1, requires_grad=True)], None, self._lr or 1.0, "raise")
        except TypeError as error:
            raise ValueError(f"a value given with --set is of the wrong kind: {error}") from None

    def optimizer(
        self, params: Iterable[Tensor], topology: Topology, smoothness: float | None, on_failure: str
    ) -> DecentralizedOptimizer:
        """``smoothness`` is the largest of all ranks, or None unless ``needs_smoothness``."""
        lr = self._lr
        if smoothness is not None:
            lr = baselines.default_lr(self.name, smoothness, topology, **self._settings)
        return self._create(params, topology, lr, on_failure)

    def _create(
        self, params: Iterable[Tensor], topology: Topology | None, lr: float | None, on_failure: str
    ) -> DecentralizedOptimizer:
        options: dict[str, Any] = {**self._settings, "on_failure": on_failure, "timeout": self._timeout}
        if self.name == DEFAULT:
            return AdaDQN(params, topology, lr, stochastic=False, **options)
        assert lr is not None
        return baselines.create(self.name, params, topology, lr, **options)
