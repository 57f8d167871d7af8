"""``torchdqn network``: write the site files of a network, change its members, or check one site's links."""

import os
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from .._links.sites.address import role
from .._links.sites.check import check_links
from .._links.sites.files import VARIABLE, open_site
from . import exit_codes

_CHECK_SECONDS = 60.0
_OPTIONS = ("out", "listen", "topology", "admin", "add", "remove", "request")


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "sites",
        nargs="*",
        metavar="NAME[=HOST:PORT]",
        help="the sites in rank order, each with the address that others dial; without one it only dials out",
    )
    add("--out", metavar="DIR", help="the folder for the site files (sites)")
    add(
        "--listen",
        action="append",
        default=[],
        metavar="NAME=HOST:PORT",
        help="where a site listens, if not on its address's port of every interface; may be repeated",
    )
    add("--topology", metavar="FILE", help="an edge list of the sites' names (default: chosen for you)")
    add("--admin", metavar="FILE", help="keep the network's signing key here, or use the one that is here")
    add(
        "--add",
        action="extend",
        nargs="+",
        default=[],
        metavar="NAME[=HOST:PORT]",
        help="with --admin: admit a site, by its name or by its file NAME.request",
    )
    add(
        "--remove",
        action="extend",
        nargs="+",
        default=[],
        metavar="NAME",
        help="with --admin: shut a site out",
    )
    add("--request", metavar="NAME[=HOST:PORT]", help="at a new site: make its key, and a request for --add")
    add(
        "--check",
        action="store_true",
        help=f"measure the links of the site in ${VARIABLE}; run it at each site",
    )
    add("--timeout", type=float, metavar="SECONDS", help=f"how long --check waits ({_CHECK_SECONDS:g})")


def run(arguments: Namespace) -> int:
    if arguments.check:
        return _check(arguments)
    if arguments.timeout is not None:
        raise ValueError("--timeout belongs to --check; for training, pass timeout= to the optimizer")
    from . import members  # only now, so that other commands do not import cryptography

    members.run(arguments)
    return exit_codes.SUCCESS


def _check(arguments: Namespace) -> int:
    if arguments.sites or any(getattr(arguments, option) for option in _OPTIONS):
        raise ValueError(f"--check takes only --timeout: name the site's file in {VARIABLE}")
    if not os.environ.get(VARIABLE):
        raise ValueError(f"--check needs this site's file, as in: {VARIABLE}=a.toml torchdqn network --check")
    seconds = _CHECK_SECONDS if arguments.timeout is None else arguments.timeout
    if not 0 < seconds <= 1e6:
        raise ValueError(f"--timeout must be above 0 and at most a million seconds, not {seconds:g}")
    site = open_site(Path(os.environ[VARIABLE]).expanduser())
    reached = role(site.addresses[site.rank], site.listen)
    print(f"{site.describe(site.rank)} of network {site.fingerprint} {reached}", flush=True)
    awaited = ", ".join(site.names[peer] for peer in site.peers)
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
