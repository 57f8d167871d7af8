"""Saved states of earlier releases, brought up to date one version at a time.

A migration is a function from one record to the next. It uses none of today's methods, codecs or defaults,
so that those can change. A new format needs a module here, a line in ``_MIGRATIONS`` and stored samples.
"""

from typing import Any

from ..._topology.topology import Topology
from . import version_1, version_2

_MIGRATIONS = {1: version_1.upgraded, 2: version_2.upgraded}  # by the version that each reads
VERSION = len(_MIGRATIONS) + 1


def migrated(state: dict[str, Any], topology: Topology) -> dict[str, Any]:
    """``state``, of a run on ``topology``, in today's format. The original stays as it is."""
    while state["version"] != VERSION:
        state = _MIGRATIONS[state["version"]](state, topology)
    return state
