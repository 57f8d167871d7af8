"""Where this code runs: its rank, the number of ranks, and the transport that joins them."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch.distributed as dist

from .._topology.membership import Membership
from .._topology.mixing_matrix import listed
from .._topology.topology import Topology
from .gloo import GlooTransport
from .launchers import find_launch
from .processes import Processes, place_among_groups
from .simulation import SimulatedNode, current_node
from .transport import Transport

if TYPE_CHECKING:
    from .sites import Site


@dataclass(frozen=True)
class World:
    rank: int
    launched_size: int  # 0 for a site, whose network may grow
    simulated: SimulatedNode | None = None
    site: "Site | None" = None
    launched: bool = False  # as one of the processes of a launcher, a process group or a network of sites
    processes: Processes = Processes()  # noqa: RUF009 (it is frozen)

    @classmethod
    def find(
        cls, topology: Topology | None = None, group: dist.ProcessGroup | None = None, timeout: float = 0
    ) -> "World":
        """A simulation, else a site file, else a process group, else a launcher's variables, else one node.

        A task of Slurm or MPI that asks for a ``topology`` of one node trains alone. With a ``group`` of
        processes as the node, it waits up to ``timeout`` for the others to name theirs.
        """
        if (node := current_node()) is not None:
            if group is not None:
                raise ValueError("a simulated node is one thread: leave group out, or launch with torchrun")
            return cls(node.rank, node.simulation.topology.size, node)
        processes = None if group is None else Processes.of(group)
        if path := os.environ.get("TORCHDQN_SITE"):
            from .sites import load_site  # only now, since it takes time to import

            processes = processes or Processes.launched()
            site = load_site(path, keeps_files=processes.index == 0)
            return cls(site.rank, 0, site=site, launched=True, processes=processes)
        if group is not None and processes is not None:
            return cls(*place_among_groups(group, timeout), launched=True, processes=processes)
        if dist.is_available() and dist.is_initialized():
            return cls(dist.get_rank(), dist.get_world_size(), launched=True)
        launch, alone = find_launch(), isinstance(topology, Topology) and topology.size == 1
        if launch is None or (launch.scheduled and (alone or launch.size == 1)):
            return cls(0, 1)
        return cls(launch.rank, launch.size, launched=True)

    @property
    def size(self) -> int:
        """The number of ranks that were ever given out."""
        return self.launched_size if self.site is None else self.site.size

    @property
    def removed(self) -> bool:
        """Whether this site was removed from its network."""
        if self.site is not None:
            return self.site.removed
        return (roster := self.roster()) is not None and self.rank not in roster.members

    def roster(self) -> Membership | None:
        """The newest, if there is an administrator. It may change at any time; its epoch is its number."""
        if self.simulated is not None:
            return self.simulated.roster
        return None if self.site is None or self.site.roster is None else self.site.roster.membership

    def name(self, rank: int) -> str:
        """What a message calls a node: "rank 1", or between sites "site b (rank 1)"."""
        return f"rank {rank}" if self.site is None else self.site.describe(rank)

    def names(self, ranks: Iterable[int]) -> str:
        """The same for several: "ranks 0, 2", or "sites a, c"."""
        ranks = sorted(ranks)
        if len(ranks) == 1:
            return self.name(ranks[0])
        if self.site is None:
            return f"ranks {listed(ranks)}"
        return f"sites {listed(self.site.names[rank] for rank in ranks)}"

    def link_names(self, edges: Iterable[tuple[int, int]]) -> str:
        site = self.site
        return listed(edges if site is None else (f"({site.names[a]}, {site.names[b]})" for a, b in edges))

    def fitted(self, topology: Topology | None) -> Topology:
        """The topology to use: the given one if it fits, or a default."""
        if topology is None:
            if self.site is not None:
                return self.site.topology
            return self.simulated.simulation.topology if self.simulated else Topology.expander(self.size)
        if not isinstance(topology, Topology):
            raise TypeError(
                f"topology must be a Topology or None, not {topology!r}; to set only a stepsize, write lr=..."
            )
        if topology.size != self.size and self.roster() is None:
            cure = f"launch {topology.size} ranks with torchrun or simulate()"
            raise ValueError(
                f"the topology has {topology.size} nodes but the world size is {self.size}: "
                f"{'leave it out' if self.site else cure}, or pass a topology of {self.size} nodes"
            )
        if self.site is not None:
            self.site.require_dialable(topology)
        return topology

    def transport(self) -> Transport:
        if self.site is not None:
            from .sites import SiteTransport

            return SiteTransport(self.site)
        return GlooTransport(self.rank, "" if self.processes.given_group is None else "/groups")
