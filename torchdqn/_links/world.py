"""Where this code runs: its rank, the number of ranks, and the transport that joins them."""

import os
from dataclasses import dataclass

import torch.distributed as dist

from .._topology.topology import Topology
from .gloo import GlooLinks
from .links import Links
from .local import LocalLinks
from .rendezvous import open_groups
from .simulation import SimulatedNode, current_node


@dataclass(frozen=True)
class World:
    rank: int
    size: int
    simulated: SimulatedNode | None = None

    @classmethod
    def find(cls) -> "World":
        """A simulation, else an initialised process group, else torchrun's environment, else one node."""
        if (node := current_node()) is not None:
            return cls(node.rank, node.simulation.topology.size, node)
        if dist.is_available() and dist.is_initialized():
            return cls(dist.get_rank(), dist.get_world_size())
        if "RANK" not in os.environ or "WORLD_SIZE" not in os.environ:
            return cls(0, 1)
        rank, size = os.environ["RANK"], os.environ["WORLD_SIZE"]
        if not (rank.isdecimal() and size.isdecimal() and int(rank) < int(size)):
            raise ValueError(
                f"RANK={rank} does not fit WORLD_SIZE={size}: launch with torchrun, or unset both"
            )
        return cls(int(rank), int(size))

    def fitted(self, topology: Topology | None) -> Topology:
        """The topology to use: the given one if it fits, or a default."""
        if topology is None:
            return self.simulated.simulation.topology if self.simulated else Topology.expander(self.size)
        if not isinstance(topology, Topology):
            raise TypeError(
                f"topology must be a Topology or None, not {topology!r}; to set only a stepsize, write lr=..."
            )
        if topology.size != self.size:
            raise ValueError(
                f"the topology has {topology.size} nodes but the world size is {self.size}: launch "
                f"{topology.size} ranks with torchrun or simulate(), or pass a topology of {self.size} nodes"
            )
        return topology

    def link(self, topology: Topology, timeout: float, payload_limit: int) -> Links:
        peers = topology.neighbours(self.rank)
        if self.simulated is not None:
            links = LocalLinks(self.simulated, peers)
            links.connect()
            return links
        groups = open_groups(self.rank, peers, timeout) if peers else {}
        return GlooLinks(self.rank, self.size, groups, timeout, payload_limit)
