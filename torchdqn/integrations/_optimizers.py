"""What every trainer checks of its optimizer, and does with it between steps."""

from typing import Any

import torch
from torch import nn

from .._optim.contract.adadqn import AdaDQN
from .._optim.contract.trainers import exchange_of


def require_adadqn(optimizer: Any, cure: str) -> AdaDQN:
    if not isinstance(optimizer, AdaDQN):
        raise TypeError(
            f"the optimizer is {type(optimizer).__name__}, which sends nothing to the other ranks, so "
            f"without DDP each would train alone: {cure}"
        )
    return optimizer


def require_one_model(optimizer: AdaDQN) -> None:
    """Refuse the settings under which the ranks would not stay one model at one step."""
    if optimizer.topology.size == 1:
        return
    if (exchange := exchange_of(optimizer)) != "shared":
        raise ValueError(
            f'a trainer evaluates and saves one model for all ranks, but with exchange="{exchange}" each has '
            'its own: pass exchange="shared". To go on from a checkpoint of gossip, load only its weights'
        )
    if optimizer.settings["on_failure"] != "raise":
        raise ValueError(
            "a trainer's steps, schedule and metrics need all its ranks, so it cannot use "
            'on_failure="continue": leave that out and resume from a checkpoint, or write a plain loop'
        )


def abandon(optimizer: Any, error: BaseException) -> None:
    """Tell the other ranks of ``error``, also if the program catches it.

    An optimizer that stayed open would serve them at exit, as if this rank had only finished.
    """
    if isinstance(optimizer, AdaDQN) and optimizer.topology.size > 1:
        optimizer.__exit__(type(error), error, None)


def synchronize(optimizer: AdaDQN, model: nn.Module) -> None:
    """Make the ranks' models equal: all weights at the start, and later BatchNorm's running statistics.

    The statistics stay averaged. Training never reads them, so no step changes.
    """
    with torch.inference_mode(False), torch.no_grad():
        statistics = [
            b for name, b in model.named_buffers() if name.endswith(("running_mean", "running_var"))
        ]
        with optimizer.averaged(model):
            averages = [buffer.clone() for buffer in statistics]
        for buffer, average in zip(statistics, averages, strict=True):
            buffer.copy_(average)
