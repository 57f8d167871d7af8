"""A warning for a node that is out of data while the others train on, and so is being forgotten."""

import logging

from ..._group.network import Network
from ..._group.news import News

_SHARE, _LEAST_STEPS = 0.05, 10
_log = logging.getLogger("torchdqn")


class StarvationAlarm:
    """The node itself counts, and tells the others. Each of those warns once."""

    def __init__(self, network: Network, news: News) -> None:
        self._network, self._news = network, news
        self._idle_steps = 0
        self._named: set[int] = set()

    def observe(self, is_starved: bool, steps: int) -> None:
        """Called after each step. A node of weight 0 is never starved."""
        others = self._news.poll()
        if is_starved:
            self._idle_steps += 1
            if "starved" not in self._news.own and self._idle_steps > max(_LEAST_STEPS, _SHARE * steps):
                self._news.publish(starved=[self._idle_steps, steps])
            if self._news.own.get("seconds"):  # its last batch must not go on setting the pace
                self._news.publish(seconds=0.0)
            return
        for rank, facts in others.items():
            if "starved" in facts and rank not in self._named:
                self._named.add(rank)
                _log.warning(
                    "%s: %s has had no data in %d of the first %d steps, because its loop has ended or its "
                    "program has exited, so the model is forgetting its data. Take equally many steps on "
                    "every rank, as with optimizer.paced(loader), and pass weight=len(dataset), or weight=0 "
                    "for a node without data",
                    *(self._network.name(), self._network.name(rank), *facts["starved"]),
                )
