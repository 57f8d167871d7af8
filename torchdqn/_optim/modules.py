"""What an optimizer must know of the modules around its parameters, which torch never shows it."""

import gc
import warnings
import weakref
from collections.abc import Iterable, Sequence

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase
from torch.nn.parallel import DistributedDataParallel

from .._group.network import Network
from .collectives import mean

# The outermost modules at the last search. One search then serves all nodes of a simulation.
_known: "weakref.WeakSet[nn.Module]" = weakref.WeakSet()


def owners(parameters: Sequence[Tensor]) -> list[nn.Module]:
    """The outermost modules that hold these parameters, in the parameters' order."""
    order = {id(p): index for index, p in enumerate(parameters) if isinstance(p, nn.Parameter)}

    def among_known() -> tuple[list[nn.Module], bool]:
        held = {module: {order[id(p)] for p in module.parameters() if id(p) in order} for module in _known}
        found = sorted((module for module in held if held[module]), key=lambda module: min(held[module]))
        return found, len(set().union(*held.values())) == len(order)

    found, complete = among_known()
    if not complete:
        modules = [m for m in gc.get_objects() if issubclass(type(m), nn.Module) and "_modules" in vars(m)]
        inner = {id(child) for module in modules for child in module.children()}
        _known.clear()
        _known.update(m for m in modules if id(m) not in inner and type(m).__hash__ is not None)
        found, _ = among_known()
    return found


def warn_if_wrapped(parameters: Sequence[Tensor]) -> None:
    if dist.is_available() and dist.is_initialized():
        _known.clear()  # the wrapper may be newer than the last search
        if any(
            isinstance(m, DistributedDataParallel) for owner in owners(parameters) for m in owner.modules()
        ):
            warnings.warn(
                "the model is wrapped in DistributedDataParallel, which all-reduces every gradient although "
                "this optimizer does its own communication: remove the DDP wrapper",
                stacklevel=2,
            )


def running_statistics(models: Iterable[nn.Module]) -> list[Tensor]:
    """The running means and variances of the normalisation layers."""
    layers = {id(m): m for model in models for m in model.modules() if isinstance(m, _NormBase)}
    buffers = (buffer for layer in layers.values() for buffer in (layer.running_mean, layer.running_var))
    return [buffer for buffer in buffers if buffer is not None]


def average_statistics(network: Network, statistics: Sequence[Tensor]) -> None:
    """Overwrite the running statistics with their means over the nodes."""
    if statistics:
        averages = mean(network, torch.cat([buffer.float() for buffer in statistics]))
        for buffer, average in zip(statistics, averages.split([len(b) for b in statistics]), strict=True):
            buffer.copy_(average)
