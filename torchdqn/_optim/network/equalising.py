"""Making tensors equal on all ranks, with no traffic for those that already are."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..._group.network import Network
from ..._group.shards import Held, Shards, crc32
from . import collectives

_BATCH_BYTES = 1 << 22  # small tensors travel together, to save round trips


def equalise(network: Network, shards: Shards, tensors: Sequence[Held]) -> tuple[bool, bool]:
    """Give each tensor the lowest rank's values. Returns whether any rank's changed, and whether this one's.

    A tensor whose size differs between the ranks, such as a cache, stays each rank's own. All processes of a
    node call this, and its first holds only a few whole tensors at a time.
    """
    team, here = shards.team, shards.align(tensors)
    if not tensors or team.first(lambda: len(network.membership.members) == 1):
        return here, here
    checksums, sizes = zip(
        *((crc32([whole]), whole.nbytes) for whole in map(shards.joined, tensors)), strict=True
    )

    def plan() -> list[list[int]]:
        common = collectives.are_common(network, checksums + sizes)
        same_values, same_size = common[: len(tensors)], common[len(tensors) :]
        return list(
            _batches({i: size for i, size in enumerate(sizes) if same_size[i] and not same_values[i]})
        )

    batches = team.first(plan)
    for batch in batches:
        wholes = [shards.joined(tensors[index]).detach() for index in batch]
        team.first(lambda wholes=wholes: _broadcast(network, wholes))  # type: ignore[misc]
        for index, whole in zip(batch, wholes, strict=True):
            here |= team.is_first and crc32([whole]) != checksums[index]
            shards.fill(tensors[index], whole, may_differ=True)
    return team.first(lambda: (here or bool(batches), here))


def _batches(sizes: dict[int, int]) -> Iterator[list[int]]:
    batch: list[int] = []
    total = 0
    for index, size in sizes.items():
        if batch and total + size > _BATCH_BYTES:
            yield batch
            batch, total = [], 0
        batch.append(index)
        total += size
    if batch:
        yield batch


def _broadcast(network: Network, batch: list[Tensor]) -> None:
    if len(batch) == 1:
        collectives.broadcast(network, batch[0])
        return
    data = torch.cat([tensor.cpu().contiguous().view(-1).view(torch.uint8) for tensor in batch])
    collectives.broadcast(network, data)
    for tensor, part in zip(batch, data.split([tensor.nbytes for tensor in batch]), strict=True):
        tensor.copy_(part.clone().view(tensor.dtype).view(tensor.shape))
