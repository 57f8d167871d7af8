"""Talk among the ranks about their data, over the connection that the optimizer then takes over."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from .._group.connection import Connection
from .._group.manager import Manager
from .._group.network import Combine
from .._links.errors import DisagreementError, NetworkError
from .._links.payloads import decode_json, encode_json
from .._links.world import World
from .._optim.contract.optimizer import DecentralizedOptimizer
from .._optim.contract.trainers import hand_over
from .._tables.table import MAX_FEATURES, Array
from .._topology.topology import Topology

_LARGEST_PAYLOAD = 4 * 8 * (MAX_FEATURES + 1)  # the sums behind --standardise


class Peers:
    """They are numbered without the gaps that removed sites leave."""

    def __init__(self, connection: Connection) -> None:
        world = connection.world
        self._ranks = ranks = connection.roster.members
        self.rank, self.size = ranks.index(world.rank), len(ranks)
        self.are_simulated = world.simulated is not None
        self.are_sites = world.site is not None
        self.compare = connection.compare
        self._connection = connection

    def name(self, rank: int) -> str:
        return self._connection.world.name(self._ranks[rank])

    def add_up(self, values: Array) -> Array:
        return self._reduce(torch.tensor(values)).numpy() if values.size else values

    def largest(self, value: float) -> float:
        return float(self._reduce(torch.tensor(value, dtype=torch.float64), torch.maximum))

    def gather(self, value: Any) -> list[Any]:
        """Every rank's JSON value, in rank order."""
        payload = encode_json(value)
        lengths = torch.zeros(self.size, dtype=torch.int64)
        lengths[self.rank] = len(payload)
        lengths = self._reduce(lengths)
        if lengths.min() < 0 or lengths.max() > _LARGEST_PAYLOAD // self.size:
            raise ValueError("the description of a rank's file is too long to send: give it fewer columns")
        joined = torch.zeros(int(lengths.sum()), dtype=torch.uint8)
        if lengths[self.rank] == len(payload):
            joined.split(lengths.tolist())[self.rank].copy_(payload)
        parts = self._reduce(joined).split(lengths.tolist())
        if not torch.equal(parts[self.rank], payload):
            # A rank that rejoins is told what the ranks said at the start.
            raise ValueError(
                f"{self.name(self.rank)} cannot rejoin with other data: start it as it was started first"
            )
        return [decode_json(part) for part in parts]

    def hand_over(self, optimizer: DecentralizedOptimizer) -> None:
        """Let ``optimizer`` train over this connection, and close it."""
        self.largest(0)  # nobody goes on before all have come through
        hand_over(self._connection, optimizer)

    def _reduce(self, values: Tensor, combine: Combine = torch.add) -> Tensor:
        connection = self._connection
        result = connection.prepare(values, combine)
        lost = sorted(set(self._ranks).difference(connection.control.membership.members))
        if lost and not connection.outside:
            raise NetworkError(
                f"{connection.world.name(lost[0])} was lost before the ranks had agreed on their data",
                lost[0],
                0,
            )
        return result


@contextlib.contextmanager
def connected(
    topology: Topology, timeout: float, options: Mapping[str, Any], tolerant: bool = False
) -> Iterator[Peers]:
    """Link the ranks, which must have equal ``options``. Bad input on one ends the block on all, at once."""
    connection = Manager.of(World.find()).connect(
        topology, options, timeout=timeout, tolerant=tolerant, largest_payload=_LARGEST_PAYLOAD
    )
    try:
        yield Peers(connection)
    except (ValueError, OSError) as error:
        connection.abort(DisagreementError(str(error)))  # the kind of notice that arrives word for word
        raise
    except BaseException as error:
        connection.abort(error)
        raise
    connection.close()
