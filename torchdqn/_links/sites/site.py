"""One site's view of its network."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ..._topology.membership import Edge
from ..._topology.topology import Topology
from .address import Address
from .roster import Roster
from .sidecar.protocol import Keys


@dataclass
class Site:
    """With a ``roster`` the names, addresses and topology follow it. Without, they never change."""

    rank: int
    names: tuple[str, ...]  # of all sites in rank order, with those that were removed
    addresses: tuple[Address | None, ...]  # None for a site that only dials out
    listen: Address | None
    topology: Topology
    keys: Keys
    proxy: str | None = field(default=None, repr=False)  # a URL, which may hold a password
    roster: Roster | None = None
    own_addresses: dict[str, Address] = field(default_factory=dict)  # by name, in place of the roster's
    path: Path | None = field(default=None, compare=False)  # of its file, if this process runs as the site
    removed: bool = False

    def __hash__(self) -> int:
        return hash(self.keys)

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def name(self) -> str:
        return self.names[self.rank]

    @property
    def peers(self) -> tuple[int, ...]:
        if self.roster is None:
            return self.topology.neighbours(self.rank)
        return tuple(self.roster.membership.weights(self.rank))

    @property
    def fingerprint(self) -> str:
        """A short name of the network, which is the same at all its sites and is no secret."""
        return (self.roster or self.keys).fingerprint

    def describe(self, rank: int) -> str:
        return f"site {self.names[rank]} (rank {rank})" if rank < self.size else f"rank {rank}"

    def is_member(self, rank: int) -> bool:
        roster = self.roster
        return 0 <= rank < self.size if roster is None else rank in roster.members

    def follow(self, roster: Roster) -> None:
        """The roster changes last, so that another thread never meets a rank that has no name."""
        self.addresses = tuple(self.own_addresses.get(site.name, site.address) for site in roster.sites)
        self.names, self.topology = tuple(site.name for site in roster.sites), roster.topology
        self.removed |= roster.sites[self.rank].removed
        self.roster = roster

    def sign(self, data: bytes) -> bytes:
        """Proof that this site vouches for ``data``, which any other site can ``verify``."""
        from .keys import vouch

        return vouch(self.keys, data)

    def verify(self, rank: int, data: bytes, signature: bytes) -> bool:
        """Whether ``signature`` is what ``sign(data)`` gave at the present member of this rank."""
        from .keys import has_vouched

        return self.is_member(rank) and has_vouched(self.keys.authority, rank, data, signature)

    def require_dialable(self, topology: Topology) -> None:
        """Raise if this site cannot use ``topology``."""
        if self.roster is None:
            require_dialable(topology.edges, self.names, self.addresses)
        elif topology != self.topology:
            raise ValueError(
                "this network has an administrator, and its roster fixes the graph: leave the topology and "
                "its weights out here, and give the links to `torchdqn network --admin FILE --topology FILE`"
            )


def require_dialable(
    links: Iterable[Edge], names: Sequence[str], addresses: Sequence[Address | None]
) -> None:
    for a, b in links:
        if addresses[a] is None and addresses[b] is None:
            raise ValueError(
                f"the topology links site {names[a]} (rank {a}) and site {names[b]} (rank {b}), but neither "
                "has an address that the other could dial: give one of them an address, or drop that link"
            )
