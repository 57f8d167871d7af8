"""The session of a node's further processes. They are not on the network, and are told how it stands."""

from typing import Any

from ..._topology.topology import Topology
from .session import Session, Standing


class FollowingSession(Session):
    _told = Standing()

    @property
    def standing(self) -> Standing:
        return self._told

    @property
    def topology(self) -> Topology:
        return self._topology

    def follow(self, news: dict[str, Any]) -> None:
        self._told = Standing(*news["standing"])
        vars(self.traffic).update(news["traffic"])
        vars(self._replica.progress).update(news["progress"])
        if news["graph"] is not None:
            self._topology = Topology(news["graph"])
