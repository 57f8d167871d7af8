"""The minibatch methods, by the value of ``exchange`` that selects them. A new one needs a line here."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._methods.gossip.method import GossipExchange
from .._methods.gossip.settings import GossipSettings
from .._methods.minibatch import Context, MinibatchMethod, Options


class Exchange(NamedTuple):
    method: Callable[[Context, Options, Any], MinibatchMethod]
    settings: type[Any]  # a dataclass: its fields are the arguments of ``AdaDQN`` that the method takes
    shared_model: bool  # it is a ``SharedModelMethod``


EXCHANGES = {
    "gossip": Exchange(GossipExchange, GossipSettings, shared_model=False),
}
