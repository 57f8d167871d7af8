"""One site's view of its network."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path

from ..._topology.topology import Topology
from .address import Address


@dataclass(frozen=True)
class Keys:
    """In PEM form."""

    authority: str  # the network's certificate
    certificate: str  # this rank's, signed by the authority
    key: str = field(repr=False)

    @property
    def fingerprint(self) -> str:
        """A short name of the network, which is the same at all its sites and is no secret."""
        return hashlib.sha256(self.authority.encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Site:
    rank: int
    names: tuple[str, ...]  # of all sites, in rank order
    addresses: tuple[Address | None, ...]  # None for a site that only dials out
    listen: Address | None
    topology: Topology
    keys: Keys
    path: Path | None = field(default=None, compare=False)  # of its file, if this process runs as the site

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def name(self) -> str:
        return self.names[self.rank]

    def describe(self, rank: int) -> str:
        return f"site {self.names[rank]} (rank {rank})"

    def sign(self, data: bytes) -> bytes:
        """Proof that this site vouches for ``data``, which any other site can ``verify``."""
        from . import signatures  # only now, as it imports cryptography

        return signatures.vouch(self.keys.key, self.keys.certificate, data)

    def verify(self, rank: int, data: bytes, signature: bytes) -> bool:
        """Whether ``signature`` is what ``sign(data)`` gave at the present member of this rank."""
        from . import signatures

        return 0 <= rank < self.size and signatures.has_vouched(self.keys.authority, rank, data, signature)

    def require_dialable(self, topology: Topology) -> None:
        """Raise if ``topology`` has a link of which neither end has an address."""
        for a, b in topology.edges:
            if self.addresses[a] is None and self.addresses[b] is None:
                raise ValueError(
                    f"the topology links {self.describe(a)} and {self.describe(b)}, but neither has an "
                    "address that the other could dial: give one of them an address, or drop that link"
                )
