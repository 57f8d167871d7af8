"""What a site keeps beside its file: the newest roster, and a log of who came and went."""

import contextlib
import logging
import threading
from datetime import UTC, datetime
from pathlib import Path

from . import toml
from .roster import FILE_NAME, Roster
from .sidecar.gate import continues
from .site import Site

_taking_up = threading.Lock()
_looked_at: dict[Path, tuple[int, int, int]] = {}  # each file's inode, size and time when it was last read
_unwritable: set[Path] = set()
_log = logging.getLogger("torchdqn")


def kept_roster(site_file: Path) -> Path:
    return site_file.with_suffix(".roster")


def record(site: Site, event: str, level: int = logging.INFO) -> None:
    line = "".join(letter if letter.isprintable() else "?" for letter in event)
    _log.log(level, "site %s: %s", site.name, line)
    if site.path is None:
        return
    path = site.path.with_suffix(".members.log")
    try:
        with path.open("a", encoding="utf-8") as log:
            log.write(f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {line}\n")
    except OSError as error:
        if path not in _unwritable:
            _unwritable.add(path)
            _log.warning(
                "cannot write %s (%s): make its folder writable to get that log", path, error.strerror
            )


def catch_up(site: Site) -> None:
    """At the start. What the site had kept is no news."""
    if site.path is None or site.roster is None:
        return
    kept = _read(site, path) if (path := kept_roster(site.path)).exists() else None
    if kept is not None and kept.number >= site.roster.number:
        site.follow(kept)
    else:
        record(site, f"is rank {site.rank} of network {site.fingerprint}, by roster {site.roster.number}")
        _keep(site, site.roster)
    look_beside(site)


def glance(site: Site, path: Path) -> None:
    """Follow the newest roster beside the site file at ``path``, and write nothing."""
    for place in filter(Path.is_file, (kept_roster(path), path.with_name(FILE_NAME))):
        if site.roster and (roster := _read(site, place)) and roster.number > site.roster.number:
            site.follow(roster)


def look_beside(site: Site) -> None:
    """Take up a roster that has appeared beside the site file."""
    if site.path is None or site.roster is None:
        return
    path = site.path.with_name(FILE_NAME)
    with contextlib.suppress(OSError):
        status = path.stat()
        if _looked_at.get(site.path) != (stamp := (status.st_ino, status.st_size, status.st_ctime_ns)):
            _looked_at[site.path] = stamp
            if (roster := _read(site, path)) is not None:
                if roster.number < site.roster.number:
                    record(site, f"ignored {path}: roster {roster.number} is older than {site.roster.number}")
                take_up(site, roster, str(path))


def take_up(site: Site, roster: Roster, source: str) -> None:
    """``roster`` is signed by this network."""
    from .keys import fingerprint

    with _taking_up:
        if (before := site.roster) is None or roster.number <= before.number:
            return
        site.follow(roster)
        _keep(site, roster)
        record(site, f"took up roster {roster.number} from {source}")
        for rank in sorted(set(before.members) ^ set(roster.members)):
            _, address, certificate, removed = roster.sites[rank]
            details = f"address {address or 'none'}, key {fingerprint(certificate)}"
            change = "removed" if removed else "added"
            record(site, f"{site.describe(rank)} was {change} ({details})", logging.WARNING)


def _read(site: Site, path: Path) -> Roster | None:
    try:
        if not path.is_file():
            raise ValueError(f"{path} is no file")
        if (roster := Roster.read(path)).authority != site.keys.authority:
            raise ValueError(f"{path} was signed by network {roster.fingerprint}, not by {site.fingerprint}")
        known = site.roster or roster
        if roster.number >= known.number and not continues(roster.as_data(), known.as_data()):
            raise ValueError(f"{path} undoes roster {known.number}, so it came from an old admin file")
    except ValueError as error:
        record(site, f"ignored a roster: {error}", logging.WARNING)
        return None
    return roster


def _keep(site: Site, roster: Roster) -> None:
    try:
        if site.path is not None:
            toml.overwrite(kept_roster(site.path), roster.text)
    except OSError as error:
        text = (
            f"cannot keep roster {roster.number} ({error.strerror}), so a restart would go back to an older"
        )
        record(site, f"{text} one: make the folder of {site.path} writable", logging.WARNING)
