"""``torchdqn status``: what a node on this machine is doing, from the file that it keeps up to date."""

import contextlib
import json
import os
import sys
import time
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from .._links import status_file
from .._links.sites.files import VARIABLE
from . import exit_codes

_FROZEN_SECONDS = 3.0
_ENDED = ("finished", "failed")
_TEXT, _NUMBER = (str, type(None)), (int, float, type(None))
_FIELDS: dict[str, Any] = {
    **dict.fromkeys(("node", "state", "host"), str),
    **dict.fromkeys(("reason", "slowest", "waiting_for", "port"), _TEXT),
    **dict.fromkeys(("rank", "step", "pid"), int),
    **dict.fromkeys(("members", "missing"), list),
    **dict.fromkeys(("batch_seconds", "links", "versions"), dict),
    "waited_seconds": _NUMBER,
    "time": (int, float),
}

Status = dict[str, Any]


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(arguments: Namespace) -> int:
    site_file = os.environ.get(VARIABLE)
    status = _of_site(Path(site_file).expanduser().absolute()) if site_file else _of_ranks()
    try:
        text = "\n".join(_lines(status))
    except (TypeError, ValueError, KeyError, AttributeError, OverflowError):
        raise ValueError(f"the status of {status['node']!r:.80} is damaged: ask again") from None
    print(json.dumps(status) if arguments.json else text)
    healthy = status["running"] or status["state"] == "finished"
    return exit_codes.SUCCESS if healthy else exit_codes.NETWORK_FAILURE


def _of_site(site_file: Path) -> Status:
    paths = [path for path in [site_file.with_suffix(".status")] if path.is_file()]
    with contextlib.suppress(OSError):
        paths += status_file.newest_first(status_file.spare_name(site_file))
    if not paths:
        site_file.stat()  # a wrong path is the likelier mistake
        raise ValueError(
            f"the site of {site_file} is not running, and has left no status: it writes one from its "
            "optimizer's first step or connect() on"
        )
    return max(map(_read, paths), key=lambda status: status["time"])


def _of_ranks() -> Status:
    """The lowest rank of the latest run, and a running one if there is any."""
    found, port = [], os.environ.get("MASTER_PORT")
    for path in status_file.newest_first("process-*.status"):
        with contextlib.suppress(OSError, ValueError):
            found += [status for status in [_read(path)] if port in (None, status["port"])]
    if not found:
        which = f" with MASTER_PORT={port}" if port else ""
        raise ValueError(
            f"no run of this user{which} has left a status on this machine: "
            f"for a site, set {VARIABLE} to its file"
        )
    if not (running := [status for status in found if status["running"]]):
        return found[0]
    if len(ports := sorted({str(status["port"]) for status in running})) > 1:
        print(f"several runs are going: set MASTER_PORT to one of {', '.join(ports)}", file=sys.stderr)
    return min(running, key=lambda status: (str(status["port"]), status["rank"]))


def _read(path: Path) -> Status:
    status, alive = status_file.read_status(path)
    version = status.get("version") if isinstance(status, dict) else None
    if type(version) is int and version > status_file.VERSION:
        raise ValueError(f"{path} has version {version}: ask with the torchdqn that the node runs")
    if version != status_file.VERSION or not all(
        isinstance(status.get(k, ...), t) for k, t in _FIELDS.items()
    ):
        raise ValueError(f"{path} is damaged: ask again, since a running node writes it twice a second")
    age = max(0.0, time.time() - status["time"])
    nodes = len(status["members"]) + len(status["missing"])  # many report less often
    is_old = age > _FROZEN_SECONDS * max(1, nodes / 50)
    if status["state"] not in _ENDED and (alive is False or is_old):
        state, reason = "frozen", "its process exists, but has stopped, or cannot write its status"
        if not alive:
            state, reason = "dead", "its process has ended without a word: it was killed, or it crashed"
        unknown = {"state": "unknown", "round_trip_ms": None, "problem": None}
        status |= {"state": state, "reason": reason, "waiting_for": None, "waited_seconds": None}
        status |= {"slowest": None, "links": dict.fromkeys(status["links"], unknown)}
    return {
        **status,
        "running": status["state"] not in (*_ENDED, "dead", "frozen"),
        "age_seconds": round(age, 1),
    }


def _lines(status: Status) -> list[str]:
    rows = [("process", f"{status['pid']} on {status['host']}, last written {status['age_seconds']:g} s ago")]
    if status["waiting_for"]:
        since = f", since {seconds:.0f} s ago" if (seconds := status["waited_seconds"]) else ""
        rows.append(("waiting for", status["reason"] + since))
    elif status["reason"]:
        rows.append(("cause", status["reason"]))
    rows += [(key, ", ".join(status[key]) or "none") for key in ("members", "missing")]
    if status["slowest"] is not None:
        times = ", ".join(f"{name} {seconds:.3g}" for name, seconds in status["batch_seconds"].items())
        rows.append(("slowest", f"{status['slowest']} (seconds for a batch: {times})"))
    for name, link in status["links"].items():
        trip = "" if link["round_trip_ms"] is None else f", round trip {link['round_trip_ms']:.1f} ms"
        rows.append(
            (f"link to {name}", link["state"] + trip + (f": {link['problem']}" * bool(link["problem"])))
        )
    alike: dict[str, list[str]] = {}
    for name, versions in status["versions"].items():
        alike.setdefault(", ".join(f"{part} {number}" for part, number in versions.items()), []).append(name)
    rows += [("versions", f"{versions} at {', '.join(names)}") for versions, names in alike.items()]
    width = max(len(label) for label, _ in rows)
    heading = f"{status['node']}: {status['state']} at step {status['step']}"
    return [heading, *(f"  {label:{width}}  {text}" for label, text in rows)]
