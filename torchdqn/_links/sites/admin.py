"""The administrator's side: the signing key with the latest roster, and the requests of new sites."""

import contextlib
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ..._topology.membership import Edge
from . import keys, toml
from .address import Address
from .files import read_site, site_text, warn_if_readable
from .roster import FILE_NAME, MOST_RANKS, Entry, Roster
from .site import require_dialable

_VERSION = 1


class Applicant(NamedTuple):
    name: str
    address: Address | None
    listen: Address | None = None
    request: str | None = None  # without one, the administrator makes its key


class Admin(NamedTuple):
    signer: str
    roster: Roster

    @classmethod
    def new(cls) -> "Admin":
        return cls(signer := keys.new_key(), Roster(0, keys.new_authority(signer), (), ()))

    @classmethod
    def read(cls, path: Path) -> "Admin":
        def parse(table: toml.Table) -> Admin:
            toml.version(table, _VERSION)
            toml.refuse_others(table, "version", "signer", "roster")
            admin = cls(toml.pem(table, "signer"), Roster.unwrap(table))
            if keys.fingerprint(admin.signer) != keys.fingerprint(admin.roster.authority):
                raise ValueError("the key and the roster in it come from different files")
            return admin

        admin = toml.read(path, "admin file", parse, "Name the file that --admin wrote for this network")
        warn_if_readable(path)
        return admin

    @property
    def text(self) -> str:
        lines = ["# The signing key of a torchdqn network. Whoever has this file can add and remove sites."]
        lines += toml.assignments(version=_VERSION, signer=self.signer, roster=self.roster.wrapped)
        return "\n".join(lines) + "\n"


def write_request(applicant: Applicant, folder: Path) -> tuple[Path, Path, str]:
    """The site file, the request, and the key's fingerprint."""
    (name, address, listen, _), key = applicant, keys.new_key()
    request = keys.new_request(key, f"{name}={address}")
    lines = [f"# Site {name} asks to join a torchdqn network. This file holds no secret."]
    lines += toml.assignments(version=_VERSION, name=name, address=address, request=request)
    paths = folder / f"{name}.toml", folder / f"{name}.request"
    toml.create({paths[0]: site_text(name, listen, key, None), paths[1]: "\n".join(lines) + "\n"})
    return *paths, keys.fingerprint(key)


def read_request(path: Path) -> Applicant:
    def parse(table: toml.Table) -> Applicant:
        toml.version(table, _VERSION)
        toml.refuse_others(table, "version", "name", "address", "request")
        name, address, request = toml.site_name(table), toml.address(table), toml.pem(table, "request")
        keys.verify_request(request, f"{name}={address}")
        return Applicant(name, address, request=request)

    return toml.read(path, "request", parse, "Have it sent again as `torchdqn network --request` wrote it")


@contextlib.contextmanager
def alone_with(path: Path) -> Iterator[None]:
    """Two changes at once would give one rank to two keys."""
    lock = path.with_name(f"{path.name}.lock")
    try:
        os.close(os.open(lock, os.O_CREAT | os.O_EXCL, 0o600))
    except FileExistsError:
        raise ValueError(f"another command is changing {path}: wait, or delete {lock} if none is") from None
    try:
        yield
    finally:
        lock.unlink()


def change(
    admin: Admin,
    path: Path,
    folder: Path,
    added: Sequence[Applicant],
    removed: set[int],
    links: Iterable[Edge],
) -> Roster:
    """Sign the next roster, and write it with the new sites' files. The added take the next ranks."""
    before = admin.roster
    sites = [site._replace(removed=site.removed or rank in removed) for rank, site in enumerate(before.sites)]
    if len(sites) + len(added) > MOST_RANKS:
        raise ValueError(f"a network gives out at most {MOST_RANKS} ranks in its life: create a new one")
    holders = [applicant.request or keys.new_key() for applicant in added]
    known = {keys.fingerprint(site.certificate): site.name for site in sites}
    for (name, address, *_), holder in zip(added, holders, strict=True):
        if (earlier := known.get(own := keys.fingerprint(holder))) is not None:
            raise ValueError(f"the key of {name} has been given to {earlier} before: ask for a new request")
        known[own] = name
        sites.append(Entry(name, address, keys.certify(admin.signer, len(sites), holder)))
    roster = before.next(sites, links, admin.signer)
    require_dialable(roster.links, [site.name for site in sites], [site.address for site in sites])
    texts = {
        folder / f"{applicant.name}.toml": site_text(applicant.name, applicant.listen, key, roster)
        for applicant, key in zip(added, holders, strict=True)
        if applicant.request is None
    }
    if not before.number:
        if path.absolute() in map(Path.absolute, [*texts, folder / FILE_NAME]):
            raise ValueError(f"{path} would also be a file for the sites: give --admin another name")
        toml.create({path: admin._replace(roster=roster).text, **texts})
        return roster
    outdated = {place: texts.pop(place) for place in list(texts) if _holds_a_removed_key(place, roster)}
    toml.create(texts)
    try:
        toml.overwrite(path.resolve(), admin._replace(roster=roster).text)
    except BaseException:
        for place in texts:  # their ranks are not on record, so their keys must not exist
            place.unlink()
        raise
    for place, text in outdated.items():
        toml.overwrite(place, text)
    return roster


def require_latest(admin: Admin, folder: Path) -> None:
    try:
        published = Roster.read(folder / FILE_NAME)
    except ValueError:
        return
    if published.authority == admin.roster.authority and published.number > admin.roster.number:
        raise ValueError(
            f"{folder / FILE_NAME} has number {published.number} and the admin file {admin.roster.number}, "
            "so that is an old copy: use the latest, or sites would ignore the change"
        )


def _holds_a_removed_key(path: Path, roster: Roster) -> bool:
    try:
        site = read_site(path)
    except ValueError:
        return False
    return site.keys.authority == roster.authority and site.rank not in roster.members
