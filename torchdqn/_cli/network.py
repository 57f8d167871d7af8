"""``torchdqn network``: write the site files of a new network, or check one site's links."""

import os
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path

import networkx as nx

from .._links.sites.address import Address
from .._links.sites.check import check_links
from .._links.sites.files import NAME, VARIABLE, read_site, write_sites
from .._links.sites.graph import default_graph
from .._links.sites.site import Site
from .._topology.edgelist import read_edgelist
from .._topology.topology import Topology
from . import exit_codes

_CHECK_SECONDS = 60.0
_FOLDER = "sites"

Addresses = dict[str, Address | None]


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "sites",
        nargs="*",
        metavar="NAME[=HOST:PORT]",
        help="the sites in rank order, each with the address that others dial; without one it only dials out",
    )
    add("--out", metavar="DIR", help=f"the folder for the site files ({_FOLDER})")
    add(
        "--listen",
        action="append",
        default=[],
        metavar="NAME=HOST:PORT",
        help="where a site listens, if not on its address's port of every interface; may be repeated",
    )
    add("--topology", metavar="FILE", help="an edge list of the sites' names (default: chosen for you)")
    add(
        "--check",
        action="store_true",
        help=f"measure the links of the site in ${VARIABLE}; run it at each site",
    )
    add("--timeout", type=float, metavar="SECONDS", help=f"how long --check waits ({_CHECK_SECONDS:g})")


def run(arguments: Namespace) -> int:
    return _check(arguments) if arguments.check else _create(arguments)


def _create(arguments: Namespace) -> int:
    from .._links.sites.keys import issue  # only now, so that other commands do not import cryptography

    if arguments.timeout is not None:
        raise ValueError("--timeout belongs to --check; for training, pass timeout= to the optimizer")
    addresses = _read_sites(arguments.sites)
    listens = _read_listens(arguments.listen, addresses)
    names = tuple(addresses)
    if arguments.topology is None:
        topology = default_graph([address is not None for address in addresses.values()])
    else:
        topology = _read_graph(arguments.topology, names)
    sites = [
        Site(rank, names, tuple(addresses.values()), listens[names[rank]], topology, keys)
        for rank, keys in enumerate(issue(len(names)))
    ]
    sites[0].require_dialable(topology)
    paths = write_sites(sites, Path(arguments.out or _FOLDER).expanduser())
    print(f"network {sites[0].keys.fingerprint}")
    for site, path in zip(sites, paths, strict=True):
        linked = ", ".join(names[peer] for peer in topology.neighbours(site.rank))
        print(f"{path}: rank {site.rank}, {_role(site)}, linked to {linked}")
    print("Each file holds a secret key: give it to its own site only. There, run")
    print(f"  {VARIABLE}=NAME.toml torchdqn network --check")
    return 0


def _read_sites(words: Sequence[str]) -> Addresses:
    addresses: Addresses = {}
    for word in words:
        name, equals, text = word.partition("=")
        if not NAME.fullmatch(name):
            raise ValueError(
                f"{name!r:.80} cannot name a site: write NAME=HOST:PORT or NAME, with a name of letters, "
                "digits, dots and hyphens"
            )
        # Some file systems ignore case, and each name becomes a file's.
        if name.casefold() in map(str.casefold, addresses):
            raise ValueError(f"two sites are named {name}: give each its own name")
        address = Address.parse(text) if equals else None
        if address is not None and address.ip is not None and address.ip.is_unspecified:
            raise ValueError(f"nobody can dial {address}: give the address at which the others reach {name}")
        if address is not None and address in addresses.values():
            raise ValueError(f"two sites have the address {address}: give each its own port")
        addresses[name] = address
    if len(addresses) < 2:
        raise ValueError("name two or more sites, as in: torchdqn network a=lab.example.org:7000 b")
    if not any(addresses.values()):
        raise ValueError("no site has an address that the others could dial: write NAME=HOST:PORT for one")
    return addresses


def _read_listens(words: Sequence[str], addresses: Addresses) -> Addresses:
    listens = {name: address and address.default_listen for name, address in addresses.items()}
    for word in words:
        name, _, text = word.partition("=")
        if addresses.get(name) is None:
            raise ValueError(f"--listen {word}: write NAME=HOST:PORT, and name a site that has an address")
        listens[name] = Address.parse(text)
    return listens


def _read_graph(path: str, names: Sequence[str]) -> Topology:
    graph = nx.relabel_nodes(read_edgelist(path), str)
    if set(graph) != set(names) and set(graph) == set(map(str, range(len(names)))):
        graph = nx.relabel_nodes(graph, lambda rank: names[int(rank)])
    if odd := sorted(set(graph) ^ set(names)):
        raise ValueError(
            f"{path} and the command differ in the site {odd[0]}: link the names {', '.join(names)}"
        )
    return Topology.from_graph(nx.relabel_nodes(graph, names.index))


def _role(site: Site) -> str:
    address = site.addresses[site.rank]
    if site.listen is None:
        return "only dials out"
    return f"listens on {site.listen}" + ("" if address in (None, site.listen) else f" as {address}")


def _check(arguments: Namespace) -> int:
    if arguments.sites or arguments.out or arguments.listen or arguments.topology:
        raise ValueError(f"--check takes only --timeout: name the site's file in {VARIABLE}")
    if not os.environ.get(VARIABLE):
        raise ValueError(f"--check needs this site's file, as in: {VARIABLE}=a.toml torchdqn network --check")
    seconds = _CHECK_SECONDS if arguments.timeout is None else arguments.timeout
    if not 0 < seconds <= 1e6:
        raise ValueError(f"--timeout must be above 0 and at most a million seconds, not {seconds:g}")
    site = read_site(Path(os.environ[VARIABLE]).expanduser())
    print(f"{site.describe(site.rank)} of network {site.keys.fingerprint} {_role(site)}", flush=True)
    awaited = ", ".join(site.names[peer] for peer in site.topology.neighbours(site.rank))
    print(f"waiting up to {seconds:g} s for {awaited} to run this check too", file=sys.stderr)
    code = 0
    for peer, result in check_links(site, seconds):
        if isinstance(result, str):
            code = exit_codes.NETWORK_FAILURE
            line = f"not reached: {result}"
        else:
            rates = f"{_rate(result.sending)} to it, {_rate(result.receiving)} from it"
            line = f"round trip {1000 * result.round_trip:.1f} ms, rate {rates}"
        print(f"{site.describe(peer)}: {line}", flush=True)
    return code


def _rate(bits: float) -> str:
    return f"{bits / 1e6:.{0 if bits >= 1e7 else 2}f} Mbit/s"
