"""Finding a model's normalisation layers from its parameters, for programs that do not pass ``model=``.

It searches the heap, and stays because released programs rely on it. Trainers and commands name their model.
"""

import gc
import weakref
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor, nn

# The outermost modules at the last search. One search then serves all nodes of a simulation.
_known: "weakref.WeakSet[nn.Module]" = weakref.WeakSet()


class NormLayers(NamedTuple):
    certain: list[nn.Module]
    doubtful: list[nn.Module]  # frozen layers nearby: perhaps a backbone's, perhaps a teacher's


def is_norm_layer(module: nn.Module) -> bool:
    """Whether it keeps running statistics, as BatchNorm does."""
    buffers = dict(module.named_buffers(recurse=False))
    return "running_mean" in buffers and "running_var" in buffers and hasattr(module, "track_running_stats")


def norm_layers(parameters: Sequence[Tensor]) -> NormLayers:
    """A layer is certain if it has these parameters and no others, or has none and its parent is such."""
    given = set(map(id, parameters))
    certain: dict[int, nn.Module] = {}
    doubtful: dict[int, nn.Module] = {}

    def visit(module: nn.Module, is_ours: bool) -> None:
        if held := list(module.parameters()):
            is_ours = all(id(p) in given for p in held)
        if is_norm_layer(module):
            if is_ours or any(id(p) in given for p in held):
                certain[id(module)] = module
            elif not any(p.requires_grad for p in held):
                doubtful[id(module)] = module
        for child in module.children():
            visit(child, is_ours)

    for owner in owners(parameters):
        visit(owner, False)
    return NormLayers(list(certain.values()), [m for key, m in doubtful.items() if key not in certain])


def owners(parameters: Sequence[Tensor], fresh: bool = False) -> list[nn.Module]:
    """The outermost modules that hold these parameters, in the parameters' order."""
    order = {id(p): index for index, p in enumerate(parameters) if isinstance(p, nn.Parameter)}

    def among_known() -> tuple[list[nn.Module], bool]:
        held = {module: {order[id(p)] for p in module.parameters() if id(p) in order} for module in _known}
        found = sorted((module for module in held if held[module]), key=lambda module: min(held[module]))
        return found, len(set().union(*held.values())) == len(order)

    found, complete = among_known()
    if order and (fresh or not complete):
        modules = all_modules([p for p in parameters if id(p) in order])
        inner = {id(child) for module in modules for child in module.children()}
        _known.clear()
        _known.update(m for m in modules if id(m) not in inner and type(m).__hash__ is not None)
        found, _ = among_known()
    return found


def all_modules(parameters: Sequence[Tensor]) -> list[nn.Module]:
    """Those of the whole program."""
    return [m for m in _heap(set(map(id, parameters))) if isinstance(m, nn.Module) and "_modules" in vars(m)]


def _heap(wanted: set[int]) -> list[object]:
    """All modules, also if ``gc.freeze()`` has hidden the objects with the ``wanted`` ids."""
    objects = gc.get_objects()
    if gc.get_freeze_count() and not wanted.issubset(map(id, objects)):
        gc.collect()  # or today's garbage would be frozen too
        gc.unfreeze()
        objects = gc.get_objects()
        gc.freeze()
    # Not isinstance, which runs the code of lazy proxies.
    return [item for item in objects if issubclass(type(item), nn.Module)]
