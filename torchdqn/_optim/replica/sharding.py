"""Parameters that FSDP2 has sharded, and the ways of splitting a model that are refused."""

import sys
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..._group.shards import Held, Piece, Shards
from ..._group.team import Team

_USE_FSDP2 = "shard with FSDP2's fully_shard, by rows as it does by default"


def is_distributed(tensor: object) -> bool:
    """Whether it is a DTensor. That class is slow to import, and most programs never do."""
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)


def local(tensor: Any) -> Tensor:
    """The memory that this process has of a tensor."""
    own: Tensor = tensor._local_tensor if is_distributed(tensor) else tensor
    return own


def is_split(tensor: Any) -> bool:
    return is_distributed(tensor) and _sharded_dimension(tensor) is not None


def held(tensor: Any) -> Held:
    return Piece(local(tensor)) if is_split(tensor) else local(tensor)


def whole(tensor: Any) -> Tensor:
    """A small tensor, such as the norm of sharded gradients, as an ordinary one."""
    return tensor.full_tensor() if is_distributed(tensor) else tensor  # type: ignore[no-any-return]


def local_gradient(parameter: Any) -> Tensor | None:
    if not is_distributed(gradient := parameter.grad):
        return gradient  # type: ignore[no-any-return]
    if gradient.placements != parameter.placements:
        raise ValueError(f"tensor parallelism is not supported: {_USE_FSDP2}")
    return local(gradient)


def shards_of(team: Team, tensors: Iterable[Any]) -> Shards:
    """How the team's processes split these tensors. ``ValueError`` for any way that is not FSDP2's."""
    found: dict[object, Shards] = {}
    for tensor in tensors:
        if hasattr(tensor, "ds_id"):
            raise ValueError(f"DeepSpeed is not supported: {_USE_FSDP2}")
        if getattr(tensor, "_is_flat_param", False) or getattr(tensor, "_fsdp_flattened", False):
            raise ValueError(f"FullyShardedDataParallel (FSDP1) is not supported: {_USE_FSDP2}")
        if is_split(tensor):
            if (key := (tensor.device_mesh, tensor.placements)) not in found:
                found[key] = Shards(team, _places(team, tensor))
            rows = found[key].rows(len(tensor))
            if local(tensor).shape != (rows.stop - rows.start, *tensor.shape[1:]) or tensor.is_complex():
                raise ValueError(
                    f"a parameter of shape {list(tensor.shape)} is split unusually: {_USE_FSDP2}"
                )
    if len({tuple(shards.places) for shards in found.values()}) > 1:
        raise ValueError("the parameters are sharded over different meshes: give every fully_shard the same")
    return next(iter(found.values()), Shards(team))


def sharded_modules(modules: Iterable[nn.Module]) -> list[Any]:
    fsdp = sys.modules.get("torch.distributed.fsdp")
    return [module for module in modules if fsdp and isinstance(module, fsdp.FSDPModule)]


def class_name(module: nn.Module) -> str:
    """As it was before ``fully_shard``."""
    kind, fsdp = type(module), sys.modules.get("torch.distributed.fsdp")
    return (kind.__bases__[-1] if fsdp and fsdp.FSDPModule in kind.__bases__ else kind).__name__


def _sharded_dimension(tensor: Any) -> int | None:
    """Of the mesh. Along its other dimensions the processes hold copies."""
    mesh, placements = tensor.device_mesh, tensor.placements
    split = [d for d, placement in enumerate(placements) if mesh.size(d) > 1 and not placement.is_replicate()]
    if len(split) > 1 or any(type(placements[d]).__name__ != "Shard" or placements[d].dim for d in split):
        raise ValueError(
            f"tensor parallelism and placements such as {placements} are not supported: {_USE_FSDP2}"
        )
    return split[0] if split else None


def _places(team: Team, tensor: Any) -> Sequence[int]:
    grid, ranks = tensor.device_mesh.mesh, team.world.processes.ranks
    if (spanned := sorted(grid.flatten().tolist())) != sorted(ranks):
        raise ValueError(
            f"the model is sharded over the processes {spanned}, but this node consists of {sorted(ranks)}: "
            'shard within one node, and name it, as in fully_shard(model, mesh=mesh["shard"]) and '
            'AdaDQN(..., group=mesh.get_group("shard"))'
        )
    return [int(torch.nonzero(grid == rank)[0, _sharded_dimension(tensor)]) for rank in ranks]
