"""``averaged()``: the network's average in the model for a while, and then the node's own values again."""

from collections.abc import Callable, Sequence

from torch import Tensor

from ..._group.network import Network
from ..._group.shards import crc32
from ..._methods.pieces import fill_vector, node_checksum, whole_vector
from ..network import collectives
from .flat import FlatParameters
from .modules import average_statistics


def average(
    network: Network,
    flat: FlatParameters,
    statistics: Sequence[Tensor],
    weight: float | None,
) -> Callable[[], None]:
    """All processes of all members call this. Returns the function that undoes it."""
    shards, team = flat.shards, flat.shards.team
    # On the CPU, where the messages need them anyway. The device may have no room.
    own_x, own_statistics = flat.x.to("cpu", copy=True), [buffer.clone() for buffer in statistics]
    checksum, copies_differ = node_checksum(own_x, flat.slots, shards)
    shards.average(statistics)

    def compare() -> list[bool]:
        # The mean of equal numbers can differ from them in the last bit, and would cost a dense vector.
        is_secure = network.endpoint.secure
        same = collectives.are_common(network, [checksum, crc32([] if is_secure else statistics)])
        return [same[0], same[1] and not is_secure]

    same_x, same_statistics = team.first(compare)
    x = whole_vector(own_x, flat.slots, shards) if copies_differ or not same_x else None
    if x is not None and not same_x:
        x = team.alone(lambda: _mean(network, x))
    if not same_statistics:
        team.first(lambda: average_statistics(network, statistics, weight))
        shards.align(statistics)
    if copies_differ or not same_x:
        fill_vector(flat.x, flat.slots, shards, x if team.is_first else None)
    flat.write()

    def restore() -> None:
        flat.write(own_x)
        for buffer, own in zip(statistics, own_statistics, strict=True):
            buffer.copy_(own)

    return restore


def _mean(network: Network, x: Tensor | None) -> Tensor:
    assert x is not None
    if not network.endpoint.secure:
        return collectives.mean(network, x)
    collectives.broadcast(network, x := x.clone())  # they differ by rounding, and an exact masked sum is long
    return x
