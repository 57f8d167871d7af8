"""The minibatch methods, by the value of ``exchange`` that selects them. A new one needs a line here."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._methods.gossip.method import GossipExchange
from .._methods.gossip.settings import GossipSettings
from .._methods.minibatch import Context, MinibatchMethod, Options
from .._methods.shared.method import SharedExchange
from .._methods.shared.settings import SharedSettings


class Exchange(NamedTuple):
    method: Callable[[Context, Options, Any], MinibatchMethod]
    settings: type[Any]  # a dataclass: its fields are the arguments of ``AdaDQN`` that the method takes
    shared_model: bool  # it is a ``SharedModelMethod``


EXCHANGES = {
    "shared": Exchange(SharedExchange, SharedSettings, shared_model=True),
    "gossip": Exchange(GossipExchange, GossipSettings, shared_model=False),
}
