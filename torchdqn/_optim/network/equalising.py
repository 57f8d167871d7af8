"""Making tensors equal on all ranks, with no traffic for those that already are."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..._group.network import Network
from . import collectives

_BATCH_BYTES = 1 << 22  # small tensors travel together, to save round trips


def equalise(network: Network, tensors: Sequence[Tensor]) -> tuple[bool, bool]:
    """Give each tensor the lowest rank's values. Returns whether any rank's changed, and whether this one's.

    A tensor whose size differs between the ranks, such as a cache, stays each rank's own.
    """
    if not tensors or len(network.membership.members) == 1:
        return False, False
    checksums, sizes = [collectives.checksum([tensor]) for tensor in tensors], [t.nbytes for t in tensors]
    common = collectives.are_common(network, checksums + sizes)
    same_values, same_size = common[: len(tensors)], common[len(tensors) :]
    unequal = [index for index in range(len(tensors)) if same_size[index] and not same_values[index]]
    for batch in _batches([tensors[index].detach() for index in unequal]):
        _broadcast(network, batch)
    return bool(unequal), any(collectives.checksum([tensors[i]]) != checksums[i] for i in unequal)


def _batches(tensors: list[Tensor]) -> Iterator[list[Tensor]]:
    batch: list[Tensor] = []
    size = 0
    for tensor in tensors:
        if batch and size + tensor.nbytes > _BATCH_BYTES:
            yield batch
            batch, size = [], 0
        batch.append(tensor)
        size += tensor.nbytes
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
