"""The signed, numbered list of a network's members and links."""

import base64
import hashlib
import textwrap
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from ..._topology.membership import Edge, Membership
from ..._topology.topology import Topology
from . import toml
from .address import Address
from .sidecar.gate import is_signed, signed_part

FILE_NAME = "roster.toml"
MOST_RANKS = 1000  # so that a roster fits into one message

_VERSION = 1
_BEGIN, _END = "-----BEGIN TORCHDQN ROSTER-----", "-----END TORCHDQN ROSTER-----"


class Entry(NamedTuple):
    name: str
    address: Address | None
    certificate: str
    removed: bool = False


@dataclass(frozen=True)
class Roster:
    number: int
    authority: str
    sites: tuple[Entry, ...]  # by rank, with those that were removed
    links: tuple[Edge, ...]
    signature: str = ""

    @classmethod
    def parse(cls, table: toml.Table) -> "Roster":
        """It has been signed by its own ``authority``. Whether that is the right one, the caller checks."""
        toml.version(table, _VERSION)
        toml.refuse_others(table, "version", "number", "links", "signature", "authority", "sites")
        sites = []
        for entry in toml.field(table, "sites", list):
            name = toml.site_name(entry)
            toml.refuse_others(entry, *Entry._fields)
            removed = "removed" in entry and toml.field(entry, "removed", bool)
            sites.append(Entry(name, toml.address(entry), toml.pem(entry, "certificate"), removed))
        roster = cls(
            toml.field(table, "number", int),
            toml.pem(table, "authority"),
            tuple(sites),
            tuple(toml.links(table, range(len(sites)))),
            toml.field(table, "signature", str),
        )
        if not is_signed(roster.as_data(), roster.authority):
            raise ValueError("its signature does not hold, so it was changed or damaged")
        if set(roster.graph) != set(roster.members) or len(sites) > MOST_RANKS:
            raise ValueError("its links do not fit its sites")
        roster.topology  # noqa: B018  (it raises unless the graph is connected)
        return roster

    @classmethod
    def read(cls, path: Path) -> "Roster":
        return toml.read(path, "roster", cls.parse, "Copy it again as `torchdqn network --admin` wrote it")

    @classmethod
    def unwrap(cls, table: toml.Table) -> "Roster":
        """From the field ``roster`` of another file."""
        body = toml.pem(table, "roster").removeprefix(_BEGIN).removesuffix(_END + "\n")
        try:
            return cls.parse(tomllib.loads(base64.b64decode(body).decode()))
        except ValueError:
            raise ValueError("the roster in it is damaged") from None

    @property
    def wrapped(self) -> str:
        body = textwrap.wrap(base64.b64encode(self.text.encode()).decode(), 64)
        return "\n".join([_BEGIN, *body, _END, ""])

    @property
    def text(self) -> str:
        data = self.as_data()
        entries = data.pop("sites")
        lines = [
            "# The members of a torchdqn network. It holds no secret, and any change breaks its signature."
        ]
        lines += toml.assignments(**data)
        for rank, entry in enumerate(entries):
            lines += ["", f"[[sites]]  # rank {rank}", *toml.assignments(**entry)]
        return "\n".join(lines) + "\n"

    def as_data(self) -> dict[str, Any]:
        """What is signed, and sent."""
        return {
            "version": _VERSION,
            "number": self.number,
            "links": [list(link) for link in self.links],
            "signature": self.signature,
            "authority": self.authority,
            "sites": [
                {"name": site.name}
                | ({"address": str(site.address)} if site.address else {})
                | ({"removed": True} if site.removed else {})
                | {"certificate": site.certificate}
                for site in self.sites
            ],
        }

    def next(self, sites: Iterable[Entry], links: Iterable[Edge], signer: str) -> "Roster":
        from .keys import sign

        pairs = tuple(sorted((min(link), max(link)) for link in links))
        draft = Roster(self.number + 1, self.authority, tuple(sites), pairs)
        return replace(draft, signature=base64.b64encode(sign(signer, signed_part(draft.as_data()))).decode())

    @property
    def fingerprint(self) -> str:
        """The network's name, for people to compare."""
        return hashlib.sha256(self.authority.encode()).hexdigest()[:32]

    @property
    def members(self) -> list[int]:
        return [rank for rank, site in enumerate(self.sites) if not site.removed]

    @property
    def graph(self) -> "nx.Graph[int]":
        graph: nx.Graph[int] = nx.empty_graph(self.members)
        graph.add_edges_from(self.links)
        return graph

    @cached_property
    def topology(self) -> Topology:
        """It numbers the members without gaps."""
        return Topology.from_graph(self.graph)

    @cached_property
    def membership(self) -> Membership:
        matrix = np.eye(len(self.sites))
        matrix[np.ix_(self.members, self.members)] = self.topology.matrix
        return Membership(matrix, self.members, self.number)

    def rank_of(self, holder: str) -> int | None:
        """The rank that a key, or a request's key, was given."""
        from .keys import fingerprint

        wanted = fingerprint(holder)
        return next((r for r, site in enumerate(self.sites) if fingerprint(site.certificate) == wanted), None)
