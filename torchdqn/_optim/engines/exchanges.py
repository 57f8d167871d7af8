"""The minibatch methods, by the value of ``exchange`` that selects them. A new one needs a line here."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from ..._methods.gossip.method import GossipExchange
from ..._methods.gossip.settings import GossipSettings
from ..._methods.minibatch import Context, MinibatchMethod, Options
from ..._methods.shared.method import SharedExchange
from ..._methods.shared.settings import SharedSettings


class _Method(MinibatchMethod, Protocol):
    def carry_over(self, state: dict[str, Any], origins: Sequence[int | None]) -> None:
        """Go on from the state of other slots: slot i was slot ``origins[i]`` there, or is new."""


class Exchange(NamedTuple):
    method: Callable[[Context, Options, Any], _Method]
    settings: type[Any]  # a dataclass: its fields are the arguments of ``AdaDQN`` that the method takes
    shared_model: bool  # it is a ``SharedModelMethod``


EXCHANGES = {
    "shared": Exchange(SharedExchange, SharedSettings, shared_model=True),
    "gossip": Exchange(GossipExchange, GossipSettings, shared_model=False),
}
