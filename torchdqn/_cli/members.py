"""The part of ``torchdqn network`` that makes keys: a new network, a change of members, or a request."""

import os
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path

import networkx as nx

from .._links.sites import toml
from .._links.sites.address import Address, role
from .._links.sites.admin import (
    Admin,
    Applicant,
    alone_with,
    change,
    read_request,
    require_latest,
    write_request,
)
from .._links.sites.files import VARIABLE, write_sites
from .._links.sites.graph import default_graph, mended
from .._links.sites.keys import fingerprint, issue
from .._links.sites.roster import FILE_NAME, Entry, Roster
from .._links.sites.site import Site
from .._topology.edgelist import read_edgelist
from .._topology.topology import Topology

_HAND_OUT = (
    "Each site file holds a secret key: give it to its own site only. There, run\n"
    f"  {VARIABLE}=NAME.toml torchdqn network --check"
)


def run(arguments: Namespace) -> None:
    folder, changes = Path(arguments.out or "sites").expanduser(), arguments.add or arguments.remove
    if arguments.request is not None:
        if arguments.sites or changes or arguments.admin or arguments.topology:
            raise ValueError(
                "--request takes only --out and --listen: the administrator runs --add afterwards"
            )
        _request(arguments, folder)
    elif changes and (arguments.sites or not arguments.admin):
        raise ValueError(
            "--add and --remove change a network that was created with --admin, and take no other sites: "
            "write, for example, torchdqn network --admin admin.toml --add d"
        )
    elif arguments.admin and not arguments.sites:
        path = Path(arguments.admin).expanduser()
        Admin.read(path)  # a wrong path gets its own message, and no lock
        with alone_with(path):
            _change(arguments, path, folder)
    else:
        _create(arguments, folder)


def _create(arguments: Namespace, folder: Path) -> None:
    founders = _read_applicants(arguments.sites, arguments.listen, (), has_admin=bool(arguments.admin))
    names, addresses = tuple(site.name for site in founders), tuple(site.address for site in founders)
    if len(founders) < 2:
        raise ValueError("name two or more sites, as in: torchdqn network a=lab.example.org:7000 b")
    if not any(addresses):
        raise ValueError("no site has an address that the others could dial: write NAME=HOST:PORT for one")
    if arguments.topology is None:
        topology = default_graph([address is not None for address in addresses])
    else:
        topology = Topology.from_graph(_read_graph(arguments.topology, dict(enumerate(names))))
    if arguments.admin:
        path = Path(arguments.admin).expanduser()
        if os.path.lexists(path):
            raise ValueError(
                f"{path} exists: change its network with --add and --remove, or name another file"
            )
        roster = change(Admin.new(), path, folder, founders, set(), topology.edges)
        _publish(roster, folder, founders, with_roster=any(site.request for site in founders))
        print(f"Keep {path} secret, and keep it: whoever has it can add and remove sites.")
        return
    sites = [
        Site(rank, names, addresses, founders[rank].listen, topology, keys)
        for rank, keys in enumerate(issue(len(names)))
    ]
    sites[0].require_dialable(topology)
    paths = write_sites(sites, folder)
    print(f"network {sites[0].fingerprint}")
    for site, path in zip(sites, paths, strict=True):
        linked = ", ".join(names[peer] for peer in site.peers)
        print(f"{path}: rank {site.rank}, {role(addresses[site.rank], site.listen)}, linked to {linked}")
    print(_HAND_OUT)


def _change(arguments: Namespace, path: Path, folder: Path) -> None:
    roster = (admin := Admin.read(path)).roster
    require_latest(admin, folder)
    ranks = {roster.sites[rank].name: rank for rank in roster.members}
    if unknown := [name for name in arguments.remove if name not in ranks]:
        raise ValueError(f"{unknown[0]!r:.80} is no member: the members are {', '.join(ranks)}")
    removed = {ranks[name] for name in arguments.remove}
    stay = {rank: roster.sites[rank] for rank in roster.members if rank not in removed}
    added = _read_applicants(arguments.add, arguments.listen, list(stay.values()), has_admin=True)
    after: dict[int, Entry | Applicant] = {**stay, **dict(enumerate(added, len(roster.sites)))}
    listeners = [rank for rank, site in after.items() if site.address is not None]
    if not after:
        raise ValueError("that would leave no site: keep one, or just end them all")
    if len(after) > 1 and not listeners:
        raise ValueError("no site with an address would be left: --add NAME=HOST:PORT in the same command")
    if arguments.topology is not None:
        graph = _read_graph(arguments.topology, {rank: site.name for rank, site in after.items()})
        Topology.from_graph(graph)  # which raises unless it is connected
    elif added or removed:
        graph = nx.empty_graph(after)
        graph.add_edges_from(link for link in roster.links if removed.isdisjoint(link))
        graph = mended(graph, listeners)
    else:
        graph = None
    if graph is not None:
        roster = change(admin, path, folder, added, removed, graph.edges)
    _publish(roster, folder, added, with_roster=True)


def _publish(roster: Roster, folder: Path, added: Sequence[Applicant], with_roster: bool) -> None:
    if with_roster:
        try:
            toml.overwrite(folder / FILE_NAME, roster.text, mode=0o644)
        except OSError as error:
            raise ValueError(
                f"roster {roster.number} is on record, but cannot be written to {folder} ({error.strerror}): "
                "run the command again with only --admin and --out"
            ) from None
    print(f"network {roster.fingerprint}, roster {roster.number}")
    new = {site.name: site for site in added}
    for rank in roster.members:
        name, address, certificate, _ = roster.sites[rank]
        label, how = name, f"is dialled at {address}" if address else role(None, None)
        if name in new and new[name].request is None:
            label, how = str(folder / f"{name}.toml"), role(address, new[name].listen)
        linked = ", ".join(roster.sites[peer].name for peer in sorted(roster.graph[rank])) or "nobody"
        print(f"{label}: rank {rank}, {how}, linked to {linked}, key {fingerprint(certificate)}")
    if any(site.request is None for site in added):
        print(_HAND_OUT)
    for site in added:
        if site.request is not None:
            print(
                f"Compare the key and the network above with what {site.name} sees. It needs {FILE_NAME} too."
            )
    if with_roster:
        print(f"Put {folder / FILE_NAME} beside the site file of any running member, which passes it on.")


def _request(arguments: Namespace, folder: Path) -> None:
    [applicant] = _read_applicants([arguments.request], arguments.listen, (), has_admin=True)
    if applicant.request is not None:
        raise ValueError("--request takes a name, and --add takes the file that it writes")
    site_file, request, key = write_request(applicant, folder)
    print(f"{site_file}: key {key}. This file is secret, and stays here.")
    print(
        f"Send {request} to the network's administrator, and compare the key with the one that --add prints."
    )
    print(f"Put the {FILE_NAME} that comes back beside {site_file}. Then compare the network's name too:")
    print(f"  {VARIABLE}={site_file} torchdqn network --check")


def _read_applicants(
    words: Sequence[str], listens: Sequence[str], members: Sequence[Entry], has_admin: bool
) -> list[Applicant]:
    found: dict[str, Applicant] = {}
    for word in words:
        name, equals, text = word.partition("=")
        if has_admin and (word.endswith(".request") or name.endswith(".request")):
            is_whole = word.endswith(".request")
            site = read_request(Path(word if is_whole else name).expanduser())
            site = site if is_whole else site._replace(address=Address.parse(text))
        elif word.endswith(".request") and Path(word).is_file():
            raise ValueError(f"{word} is a request, and only a network with --admin takes those")
        elif toml.NAME.fullmatch(name):
            site = Applicant(name, Address.parse(text) if equals else None)
        else:
            raise ValueError(
                f"{name!r:.80} cannot name a site: write NAME=HOST:PORT or NAME, with a name of letters, "
                "digits, dots and hyphens"
            )
        # Some file systems ignore case, and each name becomes a file's.
        name, address = site.name, site.address
        if name.casefold() in map(str.casefold, found):
            raise ValueError(f"two sites are named {name}: give each its own name")
        if name.casefold() in (member.name.casefold() for member in members):
            raise ValueError(f"{name} is a member already: for a new key, also --remove it in this command")
        if has_admin and f"{name.casefold()}.toml" == FILE_NAME:
            raise ValueError(f"{FILE_NAME} is the list of members: give that site another name")
        if address is not None and address.ip is not None and address.ip.is_unspecified:
            raise ValueError(f"nobody can dial {address}: give the address at which the others reach {name}")
        if address is not None and address in [s.address for s in members] + [
            s.address for s in found.values()
        ]:
            raise ValueError(f"two sites have the address {address}: give each its own port")
        found[name] = site._replace(listen=address and address.default_listen)
    for word in listens:
        name, _, text = word.partition("=")
        if name not in found or found[name].address is None:
            raise ValueError(f"--listen {word}: write NAME=HOST:PORT, and name a site that has an address")
        if found[name].request is not None:
            raise ValueError(f"--listen {word}: that site has its own file, so set `listen` there")
        found[name] = found[name]._replace(listen=Address.parse(text))
    return list(found.values())


def _read_graph(path: str, names: Mapping[int, str]) -> "nx.Graph[int]":
    graph, ranks = nx.relabel_nodes(read_edgelist(path), str), {name: rank for rank, name in names.items()}
    if set(graph) != set(ranks) and set(graph) == set(map(str, names)):
        graph = nx.relabel_nodes(graph, lambda rank: names[int(rank)])
    if odd := sorted(set(graph) ^ set(ranks)):
        raise ValueError(
            f"{path} and the command differ in the site {odd[0]}: link the names {', '.join(ranks)}"
        )
    linked: nx.Graph[int] = nx.empty_graph(names)
    linked.add_edges_from((ranks[a], ranks[b]) for a, b in graph.edges if a != b)
    return linked
