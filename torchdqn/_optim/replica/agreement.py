"""What the processes of one node must have in common, and what such a node cannot do."""

import json
from collections.abc import Mapping
from typing import Any

from ..._group.team import Team
from ..._links.errors import DisagreementError
from ..engines.engine import FULL_GRADIENT


def require_alike(team: Team, description: Mapping[str, Any]) -> None:
    def compare(texts: list[str]) -> None:
        first, *others = map(json.loads, texts)
        for index, other in enumerate(others, 1):
            for key in (key for key in {**first, **other} if first.get(key) != other.get(key)):
                raise DisagreementError(
                    f"the processes of {team.world.name(team.world.rank)} differ in {key}: process 0 has "
                    f"{first.get(key)!s:.200} but process {index} has {other.get(key)!s:.200}. They are "
                    "one node, so give all the same model, site file and settings, and the node's weight"
                )

    if team.size > 1:
        site = team.world.site
        team.combined(
            json.dumps({"the site": site and [site.name, site.fingerprint], **description}), compare
        )


def require_shared_exchange(team: Team, mode: str | None, exchange: str | None) -> None:
    if team.size > 1 and (mode == FULL_GRADIENT or exchange != "shared"):
        method = "full gradients" if mode == FULL_GRADIENT or exchange is None else f'exchange="{exchange}"'
        raise ValueError(
            f"a node of {team.size} processes cannot use {method}: train on minibatches, with AdaDQN(..., "
            'stochastic=True, exchange="shared"), or start one process for each node'
        )
