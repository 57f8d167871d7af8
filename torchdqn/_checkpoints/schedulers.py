"""Bringing a scheduler to the step at which its rank has rejoined the network."""

import copy
import math
import warnings
from functools import singledispatch

from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from .._methods.local_optimizer import options_of


@singledispatch
def catch_up(scheduler: object, saved_at: int | None, step: int) -> bool:
    """Advance a scheduler whose state is that of step ``saved_at``, or new. False if that cannot be done.

    It is taken to go on at the pace that it had, or if new once a step. The groups hold the network's
    stepsizes, which show whether that was right.
    """
    if not isinstance(scheduler, LRScheduler) or isinstance(scheduler, ReduceLROnPlateau):
        return False
    groups, state = scheduler.optimizer.param_groups, copy.deepcopy(scheduler.state_dict())
    networks = copy.deepcopy(options_of(groups))
    done = getattr(scheduler, "last_epoch", saved_at or 0)
    target = done * step // saved_at if saved_at else step
    for group, lr in zip(groups, scheduler.get_last_lr(), strict=True):
        group["lr"] = lr
    try:
        with warnings.catch_warnings(action="ignore"):  # of a scheduler that steps before its optimizer
            for _ in range(target - done):
                scheduler.step()
        pairs = zip(groups, networks, strict=True)
        fits = all(math.isclose(group["lr"], network["lr"], rel_tol=1e-6) for group, network in pairs)
    except ValueError:  # beyond the schedule's end
        fits = False
    if not fits:
        scheduler.load_state_dict(state)
    for group, options in zip(groups, networks, strict=True):
        group.update(options)
    return fits
