"""What an optimizer must know of the model around its parameters, which torch never shows it."""

import warnings
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from ..._group.network import Network
from ..network.collectives import mean
from . import module_search
from .sharding import is_distributed, sharded_modules

_NARROW = 64  # columns, up to which an embedding steps as any matrix does, and is not worth a search


class ModelTensors:
    """The buffers and other parameters of ``model``, or the few that can safely be found without it."""

    def __init__(self, model: nn.Module | None) -> None:
        if model is not None and not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module, not {type(model).__name__}")
        self.model = model
        self._found: module_search.NormLayers | None = None
        self._sharded: list[Any] | None = None

    def reshard(self, parameters: Sequence[Tensor]) -> None:
        """After a forward pass without a backward one FSDP keeps whole copies, which would miss a change."""
        if self._sharded is None and self.model is not None:
            self._sharded = sharded_modules(self.model.modules())
        elif self._sharded is None and any(map(is_distributed, parameters)):
            self._sharded = sharded_modules(module_search.all_modules(parameters))
        for module in self._sharded or ():
            module.reshard()

    def check(self, parameters: Sequence[Tensor], node: Collection[int]) -> None:
        """Refuse another model than that of these parameters, and warn of a wrapper that does harm.

        ``node`` has the ranks of the node's processes.
        """
        self._found = None
        if self.model is not None and {*map(id, parameters)}.isdisjoint(map(id, self.model.parameters())):
            raise ValueError("model holds none of the optimizer's parameters: pass the model that they train")
        if dist.is_available() and dist.is_initialized():
            owners = module_search.owners(parameters, fresh=True) if self.model is None else [self.model]
            wrappers = (
                m for owner in owners for m in owner.modules() if isinstance(m, DistributedDataParallel)
            )
            own = {*node} if len(node) > 1 else {dist.get_rank()}
            if any(set(dist.get_process_group_ranks(m.process_group)) - own for m in wrappers):
                warnings.warn(
                    "the model is wrapped in DistributedDataParallel, which all-reduces every gradient "
                    "although this optimizer does its own communication: remove the DDP wrapper, or give it "
                    "the process group of one node, and pass that as group=",
                    stacklevel=2,
                )

    def other_parameters(self, parameters: Sequence[Tensor]) -> list[Tensor]:
        """The model's parameters that the optimizer was not given."""
        given = set(map(id, parameters))
        return [] if self.model is None else _dense(p for p in self.model.parameters() if id(p) not in given)

    def other_buffers(self) -> list[Tensor]:
        """The model's buffers, apart from the running statistics."""
        if self.model is None:
            return []
        statistics = set(map(id, running_statistics(self.model.modules())))
        return _dense(buffer for buffer in self.model.buffers() if id(buffer) not in statistics)

    def statistics(self, parameters: Sequence[Tensor], model: nn.Module | None = None) -> list[Tensor]:
        """The running statistics of ``model``, else of the optimizer's model."""
        if (model := self.model if model is None else model) is not None:
            return running_statistics(model.modules())
        if self._found is None:
            self._found = module_search.norm_layers(parameters)
        return running_statistics(self._found.certain)

    def tables(self, parameters: Sequence[Tensor]) -> list[bool]:
        """For each parameter, whether it is a wide embedding that no other kind of layer shares."""
        wide = {id(p) for p in parameters if p.ndim == 2 and p.shape[1] > _NARROW}
        owners = [self.model] if self.model is not None else module_search.owners(parameters) if wide else []
        holders: dict[bool, set[int]] = {True: set(), False: set()}
        for module in (module for owner in owners for module in owner.modules()):
            is_table = isinstance(module, nn.Embedding | nn.EmbeddingBag)
            holders[is_table].update(map(id, module.parameters(recurse=False)))
        tables = wide & holders[True] - holders[False]
        return [id(parameter) in tables for parameter in parameters]

    def warn_of_layers_left_out(self) -> None:
        if self._found is not None and (left := [m for m in self._found.doubtful if _has_learnt(m)]):
            self._found.doubtful.clear()
            warnings.warn(
                f"averaged() leaves out the running statistics of {len(left)} layers such as {left[0]}, "
                "which may belong to another model: pass model= to the optimizer",
                stacklevel=2,
            )


def running_statistics(modules: Iterable[nn.Module]) -> list[Tensor]:
    """The running means and variances of those modules that are normalisation layers."""
    layers = filter(module_search.is_norm_layer, modules)
    return [layer.get_buffer(name) for layer in layers for name in ("running_mean", "running_var")]


def average_statistics(network: Network, statistics: Sequence[Tensor], weight: float | None) -> None:
    """Overwrite the running statistics with their weighted means over the nodes."""
    if statistics:
        dtype = torch.float32 if network.endpoint.secure else torch.float64  # masked sums are exact
        own = torch.cat([buffer.flatten().to("cpu", dtype) for buffer in statistics])
        averages = mean(network, own, 1.0 if weight is None else weight)
        for buffer, average in zip(statistics, averages.split([b.numel() for b in statistics]), strict=True):
            buffer.copy_(average.view(buffer.shape))


def _has_learnt(layer: nn.Module) -> bool:
    return bool(layer.get_buffer("running_mean").any())


def _dense(tensors: Iterable[Tensor]) -> list[Tensor]:
    """Those whose bytes can be read: not sparse, quantised, offloaded or still to be initialised."""
    return [
        tensor
        for tensor in tensors
        if tensor.layout == torch.strided
        and not (tensor.is_quantized or tensor.is_meta or nn.parameter.is_lazy(tensor))
    ]
