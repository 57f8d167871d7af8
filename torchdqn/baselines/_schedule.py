"""The fixed numbers of local steps and gossip rounds that most baselines have."""

from dataclasses import dataclass

from .._checks import require_count


@dataclass(frozen=True)
class Schedule:
    max_local_steps: int = 1
    gossip_rounds: int = 1

    def __post_init__(self) -> None:
        require_count("max_local_steps", self.max_local_steps)
        require_count("gossip_rounds", self.gossip_rounds)
