"""Talk among the ranks while they have no working optimizer."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from .._group.connection import Connection, decode_json, encode_json
from .._links.errors import DisagreementError
from .._links.world import World
from .._tables.table import MAX_FEATURES
from .._topology.topology import Topology

_LARGEST_PAYLOAD = 4 * 8 * (MAX_FEATURES + 1)  # the sums behind --standardise


class Team:
    def __init__(self, connection: Connection, size: int) -> None:
        self.rank = connection.rank
        self.size = size
        self.compare = connection.compare
        self._network = connection.control

    def add_up(self, values: Tensor) -> Tensor:
        return self._network.reduce(values)

    def gather(self, value: Any) -> list[Any]:
        """Every rank's JSON value, in rank order."""
        payload = encode_json(value)
        lengths = torch.zeros(self.size, dtype=torch.int64)
        lengths[self.rank] = len(payload)
        lengths = self.add_up(lengths)
        if lengths.min() < 0 or lengths.max() > _LARGEST_PAYLOAD // self.size:
            raise ValueError("the description of a rank's file is too long to send: shorten its header")
        joined = torch.zeros(int(lengths.sum()), dtype=torch.uint8)
        joined.split(lengths.tolist())[self.rank].copy_(payload)
        return [decode_json(part) for part in self.add_up(joined).split(lengths.tolist())]

    def largest(self, value: float) -> float:
        return float(self._network.reduce(torch.tensor(value, dtype=torch.float64), torch.maximum))


@contextlib.contextmanager
def assemble(topology: Topology, timeout: float, options: Mapping[str, Any]) -> Iterator[Team]:
    """Link the ranks, which must have equal ``options``. Bad input on one ends the block on all, at once."""
    connection = Connection.connect(
        World.find(), topology, options, timeout=timeout, largest_payload=_LARGEST_PAYLOAD
    )
    try:
        team = Team(connection, topology.size)
        yield team
        team.largest(0)  # nobody goes on before all have come through
    except (ValueError, OSError) as error:
        connection.abort(DisagreementError(str(error)))  # the kind of notice that arrives word for word
        raise
    except BaseException as error:
        connection.abort(error)
        raise
    connection.close()
