"""Exact values over all nodes, from sums over the spanning tree."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from ..._group.network import Network
from ..._methods.node import Point
from ..._methods.vectors import dot, norm

_PIECE = 1 << 20  # elements in one message, which bounds the extra memory


def mean(network: Network, values: Tensor, weight: float = 1.0) -> Tensor:
    """The mean of a floating-point tensor over the nodes. With a ``weight`` of 0 even NaN does not count."""
    result = torch.empty(values.shape, dtype=values.dtype, device=values.device)
    for source, target in zip(values.reshape(-1).split(_PIECE), result.view(-1).split(_PIECE), strict=True):
        # The weight travels with the sum, so that it is right even if a node is lost meanwhile.
        own = torch.cat([source, source.new_ones(1)])
        total = network.reduce(own.mul_(weight) if weight else own.zero_())
        torch.div(total[:-1], total[-1], out=target)
    return result


def largest(network: Network, values: Iterable[int]) -> list[int]:
    """The maximum of each integer over the nodes."""
    return network.reduce(torch.tensor(list(values), dtype=torch.int64, device="cpu"), torch.maximum).tolist()


def broadcast(network: Network, tensor: Tensor) -> None:
    """Overwrite a tensor with the lowest rank's."""
    values = tensor.detach().contiguous()
    for piece in values.view(-1).split(_PIECE) if values.numel() else ():
        piece.copy_(network.broadcast(piece))
    tensor.detach().copy_(values)


def are_common(network: Network, numbers: Iterable[int]) -> list[bool]:
    """For each integer, such as a checksum, whether all nodes have the same."""
    found = largest(network, [sign * number for number in numbers for sign in (1, -1)])
    return [high == -low for high, low in zip(found[::2], found[1::2], strict=True)]


def optimality_error(network: Network, point: Point) -> float:
    """The paper's measure: the norm of the mean gradient, plus the distance of all x from their mean."""
    x = point.x.cpu().double()
    centre, gradient = mean(network, torch.stack([x, point.gradient.cpu().double()]))
    spread = network.reduce(torch.tensor(dot(x - centre, x - centre), dtype=torch.float64, device="cpu"))
    return norm(gradient) + math.sqrt(spread)
