"""Site files: TOML that holds one site's key, and what all sites know of the network."""

import functools
import logging
import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import networkx as nx

from ..._topology.topology import Topology
from .address import Address
from .site import Keys, Site

VARIABLE = "TORCHDQN_SITE"
NAME = re.compile(r"\w[\w.-]{0,62}")

_VERSION = 1
_LARGEST_FILE = 1 << 22
_FIELDS = ("version", "rank", "listen", "links", "sites", "keys")
_PEM = re.compile(r"\s*(-----BEGIN [A-Z ]+-----)([^-]*)(-----END [A-Z ]+-----)\s*")
_CODE_FENCE = re.compile(r"\s*```\w*\s*")  # around a file that was pasted from a chat
_log = logging.getLogger("torchdqn")

Value = TypeVar("Value")


@functools.cache
def load_site(path: str | os.PathLike[str]) -> Site:
    """A process's own site. It is read once, since a program may change its working folder later."""
    file = Path(path).expanduser()
    return replace(read_site(file), path=file.absolute())


def read_site(path: Path) -> Site:
    try:
        site = _parse(tomllib.loads(_read_text(path)))
    except OSError as error:
        raise ValueError(
            f"the site file {path} cannot be read ({error.strerror}): set {VARIABLE} to one of the files "
            "that `torchdqn network` wrote"
        ) from None
    except (ValueError, RecursionError) as error:
        cause = f"it is not valid TOML. {error}" if isinstance(error, tomllib.TOMLDecodeError) else error
        raise ValueError(
            f"the site file {path} cannot be used: {cause}. Mend it, or copy it again as `torchdqn network` "
            "wrote it"
        ) from None
    if os.name == "posix" and path.stat().st_mode & 0o044:
        _log.warning("other users of this machine can read the key in %s: run chmod 600 on it", path)
    return site


def write_sites(sites: Sequence[Site], folder: Path) -> list[Path]:
    """Write a file for each site, which only its owner can read: all of them or none, and over no other."""
    paths = [folder / f"{site.name}.toml" for site in sites]
    for path in paths:
        if os.path.lexists(path):
            raise ValueError(
                f"{path} exists, and new keys would not work with the files already handed out: "
                "choose another --out, or delete the old files"
            )
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    written = []
    try:
        for site, path in zip(sites, paths, strict=True):
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
            written.append(path)
            with os.fdopen(descriptor, "w", encoding="utf-8") as stream:
                stream.write(_format(site))
    except BaseException:
        for path in written:
            path.unlink()
        raise
    return paths


def _format(site: Site) -> str:
    lines = [
        f"# Site {site.name} of a torchdqn network. Keep this file secret: it holds the site's key.",
        f"version = {_VERSION}",
        f"rank = {site.rank}",
    ]
    if site.listen is not None:
        lines += ["", "# Where this site listens. You may change it.", f'listen = "{site.listen}"']
    lines += ["", "# The graph, as pairs of ranks.", f"links = {[list(e) for e in site.topology.edges]}"]
    lines += ["", "# All sites, in rank order. You may change an address."]
    for name, address in zip(site.names, site.addresses, strict=True):
        lines += ["[[sites]]", f'name = "{name}"', *([f'address = "{address}"'] if address else []), ""]
    lines += ["[keys]", *(f'{part} = """\n{text}"""' for part, text in vars(site.keys).items())]
    return "\n".join(lines) + "\n"


def _read_text(path: Path) -> str:
    with path.open("rb") as stream:
        raw = stream.read(_LARGEST_FILE + 1)
    if not 0 < len(raw) <= _LARGEST_FILE:
        raise ValueError("it is far too large" if raw else "it is empty")
    encoding = "utf-16" if raw.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
    # What does not decode does no harm in a comment, and fails the checks anywhere else.
    lines = raw.decode(encoding, "replace").replace("\N{NO-BREAK SPACE}", " ").splitlines()
    return "\n".join("" if _CODE_FENCE.fullmatch(line) else line for line in lines)


def _parse(content: Mapping[str, Any]) -> Site:
    from .keys import verify  # only now, as it imports cryptography

    version = _field(content, "version", int)
    if version != _VERSION:
        raise ValueError(f"it has version {version} and this torchdqn reads {_VERSION}, so upgrade torchdqn")
    _refuse_others(content, _FIELDS)
    entries = _field(content, "sites", list)
    names = tuple(_field(entry, "name", str) for entry in entries)
    for entry, name in zip(entries, names, strict=True):
        _refuse_others(entry, ("name", "address"))
        if not NAME.fullmatch(name):
            raise ValueError(f"{name!r:.80} is not a site's name")
        if names.count(name) > 1:
            raise ValueError(f"two sites are named {name}")
    addresses = tuple(_address(entry, "address") for entry in entries)
    rank = _field(content, "rank", int)
    if not 0 <= rank < len(names):
        raise ValueError(f"it has rank {rank} but lists {len(names)} sites")
    parts, table = ("authority", "certificate", "key"), _field(content, "keys", dict)
    _refuse_others(table, parts)
    keys = Keys(*(_tidy_pem(_field(table, part, str)) for part in parts))
    verify(keys, rank)
    own = addresses[rank]
    listen = _address(content, "listen") or (own and own.default_listen)
    site = Site(rank, names, addresses, listen, _graph(_field(content, "links", list), len(names)), keys)
    site.require_dialable(site.topology)
    return site


def _field(table: object, name: str, kind: type[Value]) -> Value:
    value = table.get(name) if isinstance(table, dict) else None
    if type(value) is not kind:
        wanted = {int: "a whole number", str: "text in quotes", list: "a list", dict: "a table"}[kind]
        raise ValueError(f"`{name}` is missing" if value is None else f"`{name}` must be {wanted}")
    return value


def _refuse_others(table: Mapping[str, Any], known: Sequence[str]) -> None:
    for name in table:
        if name not in known:
            raise ValueError(f"{name!r:.40} is misspelt or misplaced (its section takes {', '.join(known)})")


def _address(table: Mapping[str, Any], name: str) -> Address | None:
    return Address.parse(_field(table, name, str)) if name in table else None


def _tidy_pem(text: str) -> str:
    """Without the blank lines and indents that a mail program or an editor may have added."""
    match = _PEM.fullmatch(text)
    return "\n".join([match[1], *match[2].split(), match[3], ""]) if match else text


def _graph(links: list[Any], size: int) -> Topology:
    graph: nx.Graph[int] = nx.empty_graph(size)
    for link in links:
        if not (type(link) is list and len(link) == 2 and all(type(n) is int and n in graph for n in link)):
            raise ValueError(f"the link {link!r:.40} is not a pair of ranks from 0 to {size - 1}")
        graph.add_edge(*link)
    return Topology.from_graph(graph)
