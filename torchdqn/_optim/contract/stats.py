"""A node's counters and latest diagnostics."""

from typing import Any


class Stats(dict[str, Any]):
    """A snapshot of one node. It is a dict, and its keys can also be read as attributes.

    The counters are cumulative. The diagnostics come from the latest iteration; which of them are present
    depends on the method.
    """

    iterations: int
    gradient_evaluations: int
    messages_sent: int
    messages_skipped: int
    bytes_sent: int
    control_bytes_sent: int
    lost_ranks: list[int]
    wait_seconds: float

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"stats has no {name!r}; it has {', '.join(self)}") from None
