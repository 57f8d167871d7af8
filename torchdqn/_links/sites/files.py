"""Site files: TOML that holds one site's key, and what it knows of the network.

Version 1 lists the sites and links itself. Version 2 is for a network with an administrator, and holds the
roster of its day. After a request it holds none, and the first roster that lists its key completes it.
"""

import functools
import logging
import os
import re
from collections.abc import Sequence
from pathlib import Path

import networkx as nx

from ..._topology.topology import Topology
from . import members, toml
from .address import Address
from .roster import FILE_NAME, Roster
from .sidecar.protocol import Keys
from .site import Site

VARIABLE = "TORCHDQN_SITE"

_CURE = f"Mend it, or set {VARIABLE} to a file as `torchdqn network` wrote it"
_PROXY = re.compile(r"(?:http://)?(?P<login>[^\s:@/?#%]+:[^\s@/?#%]*@)?(?P<address>[^\s@/]+)/?")
_log = logging.getLogger("torchdqn")


@functools.cache
def load_site(path: str | os.PathLike[str], *, keeps_files: bool) -> Site:
    """A process's own site. It is read once, since a program may change its working folder later.

    Of a site's processes only one ``keeps_files``, such as the roster and the log.
    """
    path = Path(path).expanduser()
    if keeps_files:
        return open_site(path)
    members.glance(site := read_site(path), path)
    return site


def open_site(path: Path) -> Site:
    """To run as: with the newest roster that lies beside the file, and with its log and status there."""
    site = read_site(path)
    site.path = path.absolute()
    members.catch_up(site)
    return site


def read_site(path: Path) -> Site:
    site = toml.read(path, "site file", lambda table: _parse(table, path), _CURE)
    warn_if_readable(path)
    return site


def warn_if_readable(path: Path) -> None:
    if os.name == "posix" and path.stat().st_mode & 0o044:
        _log.warning("other users of this machine can read the key in %s: run chmod 600 on it", path)


def write_sites(sites: Sequence[Site], folder: Path) -> list[Path]:
    """The files of a network without an administrator."""
    texts = {}
    for site in sites:
        lines = _opening(site.name, site.listen, version=1, rank=site.rank)
        lines += ["", "# The graph, as pairs of ranks.", f"links = {[list(e) for e in site.topology.edges]}"]
        lines += ["", "# All sites, in rank order. You may change an address."]
        for name, address in zip(site.names, site.addresses, strict=True):
            lines += ["[[sites]]", *toml.assignments(name=name, address=address), ""]
        lines += ["[keys]", *toml.assignments(**vars(site.keys))]
        texts[folder / f"{site.name}.toml"] = "\n".join(lines) + "\n"
    toml.create(texts)
    return list(texts)


def site_text(name: str, listen: Address | None, key: str, roster: Roster | None) -> str:
    """The file of a site in a network with an administrator."""
    lines = _opening(name, listen, version=2)
    lines += ["", "# Where this site dials the others, by name. You may change or add one.", "[addresses]"]
    lines += [f'"{other}" = "{address}"' for other, address in _addresses(roster).items()]
    lines += ["", "[keys]", *toml.assignments(key=key, roster=roster and roster.wrapped)]
    return "\n".join(lines) + "\n"


def _opening(name: str, listen: Address | None, **fields: int) -> list[str]:
    lines = [f"# Site {name} of a torchdqn network. Keep this file secret: it holds the site's key."]
    lines += toml.assignments(**fields)
    if listen is not None:
        lines += ["", "# Where this site listens. You may change it.", f'listen = "{listen}"']
    return [*lines, "", "# To dial out through an HTTP proxy:", '# proxy = "proxy.example.org:3128"']


def _addresses(roster: Roster | None) -> dict[str, Address]:
    return {s.name: s.address for s in (roster.sites if roster else ()) if s.address and not s.removed}


def _parse(table: toml.Table, path: Path) -> Site:
    from .keys import verify

    site = _parse_1(table) if toml.version(table, 2) == 1 else _parse_2(table, path)
    verify(site.keys, site.rank)
    own = site.addresses[site.rank]
    site.listen = toml.address(table, "listen") or (own and own.default_listen)
    if "proxy" in table:
        # The text is not quoted, since it may hold a password.
        if (match := _PROXY.fullmatch(toml.field(table, "proxy", str).strip())) is None:
            raise ValueError("`proxy` must be HOST:PORT or USER:PASSWORD@HOST:PORT, without any of @/?#%")
        try:
            site.proxy = f"http://{match['login'] or ''}{Address.parse(match['address'])}"
        except ValueError:
            raise ValueError("`proxy` must end in HOST:PORT, such as proxy.example.org:3128") from None
    return site


def _parse_1(table: toml.Table) -> Site:
    toml.refuse_others(table, "version", "rank", "listen", "proxy", "links", "sites", "keys")
    entries = toml.field(table, "sites", list)
    names = tuple(map(toml.site_name, entries))
    for entry, name in zip(entries, names, strict=True):
        toml.refuse_others(entry, "name", "address")
        if names.count(name) > 1:
            raise ValueError(f"two sites are named {name}")
    rank = toml.field(table, "rank", int)
    if not 0 <= rank < len(names):
        raise ValueError(f"it has rank {rank} but lists {len(names)} sites")
    parts, secrets = ("authority", "certificate", "key"), toml.field(table, "keys", dict)
    toml.refuse_others(secrets, *parts)
    keys = Keys(*(toml.pem(secrets, part) for part in parts))
    graph: nx.Graph[int] = nx.empty_graph(len(names))
    graph.add_edges_from(toml.links(table, range(len(names))))
    site = Site(rank, names, tuple(map(toml.address, entries)), None, Topology.from_graph(graph), keys)
    site.require_dialable(site.topology)
    return site


def _parse_2(table: toml.Table, path: Path) -> Site:
    toml.refuse_others(table, "version", "listen", "proxy", "addresses", "keys")
    secrets = toml.field(table, "keys", dict)
    toml.refuse_others(secrets, "key", "roster")
    key, first = toml.pem(secrets, "key"), Roster.unwrap(secrets) if "roster" in secrets else None
    roster = first or _first_to_list(key, path)
    if (rank := roster.rank_of(key)) is None:
        raise ValueError("the key and the roster in it come from different files")
    keys = Keys(roster.authority, roster.sites[rank].certificate, key)
    site = Site(rank, (), (), None, roster.topology, keys)
    written = toml.field(table, "addresses", dict) if "addresses" in table else {}
    if "proxy" in written:
        raise ValueError("`proxy` is misplaced: it belongs above [addresses]")
    for name in written:
        # One that is as it was written gives way to later rosters.
        if (address := Address.parse(toml.field(written, name, str))) != _addresses(first).get(name):
            site.own_addresses[name] = address
    site.follow(roster)
    return site


def _first_to_list(key: str, path: Path) -> Roster:
    """The kept roster comes first, so that no later one can lead the site into another network."""
    from .keys import fingerprint

    own, problem = fingerprint(key), f"no {FILE_NAME} lies beside it"
    for place in filter(Path.is_file, (members.kept_roster(path), path.with_name(FILE_NAME))):
        try:
            if (roster := Roster.read(place)).rank_of(key) is not None:
                return roster
            problem = f"{place} does not list its key {own}"
        except ValueError as error:
            problem = str(error)
    raise ValueError(
        f"its request has not been granted here ({problem}). Have it added with `torchdqn network --add`, "
        f"and put the new {FILE_NAME} beside it"
    )
