"""The processes that act as one node."""

import itertools
import json
from dataclasses import dataclass, field
from datetime import timedelta

import torch.distributed as dist

from .launchers import find_launch

_rounds = itertools.count()


@dataclass(frozen=True)
class Processes:
    ranks: tuple[int, ...] = (0,)  # as the launcher or the default process group numbers them
    index: int = 0  # of this one among them
    given_group: dist.ProcessGroup | None = field(default=None, compare=False)

    @classmethod
    def of(cls, group: dist.ProcessGroup) -> "Processes":
        if not isinstance(group, dist.ProcessGroup):
            raise TypeError(
                "group must be a process group that holds this process, such as mesh.get_group(dimension) or "
                f"a result of dist.new_group, not {group!r:.80}"
            )
        return cls(tuple(dist.get_process_group_ranks(group)), dist.get_rank(group), group)

    @classmethod
    def launched(cls) -> "Processes":
        """All that were started with this one."""
        if dist.is_available() and dist.is_initialized():
            return cls(tuple(range(dist.get_world_size())), dist.get_rank())
        launch = find_launch()
        return cls() if launch is None else cls(tuple(range(launch.size)), launch.rank)

    @property
    def group(self) -> dist.ProcessGroup | None:
        """The user's process group of just these processes, while there is one."""
        if not (dist.is_available() and dist.is_initialized()):
            return None
        group = self.given_group or dist.group.WORLD
        try:
            dist.get_backend(group)
        except ValueError:  # it has been destroyed
            return None
        return group if dist.get_world_size(group) == len(self.ranks) else None


def place_among_groups(group: dist.ProcessGroup, timeout: float) -> tuple[int, int]:
    """This group's number and the number of groups. Every process calls it with the group that holds it."""
    store, own = dist.distributed_c10d._get_default_store(), sorted(Processes.of(group).ranks)
    prefix = f"torchdqn/groups/{next(_rounds)}"
    store.set(f"{prefix}/{dist.get_rank()}", json.dumps(own))
    groups: list[list[int]] = []
    left = set(range(dist.get_world_size()))
    while left:
        key = f"{prefix}/{min(left)}"
        try:
            store.wait([key], timedelta(seconds=timeout))
        except RuntimeError:
            raise ValueError(
                f"process {min(left)} has not named its group within {timeout:g} s: pass group= on every "
                "process, also on one that is a node by itself"
            ) from None
        groups.append(json.loads(store.get(key)))
        if not left.issuperset(groups[-1]) or (dist.get_rank() in groups[-1] and groups[-1] != own):
            raise ValueError(
                f"the processes' groups overlap, as {groups[-1]} does with another: each process must be in "
                "one node, so pass the same dimension of the device mesh on all"
            )
        left.difference_update(groups[-1])
    return groups.index(own), len(groups)
