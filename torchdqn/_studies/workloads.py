"""Descriptions of the studies' problems. They are small, so each worker process builds its own data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

from torch import Tensor

from ..problems import Dataset, Logistic, Quadratic, load_dataset, partition
from ..theory import TwoNodeInstance


class Problem(NamedTuple):
    """All nodes' objectives."""

    closures: Sequence[Callable[[Tensor], Callable[[], Tensor]]]  # by rank: from x to the closure
    dimension: int
    smoothness: float


@dataclass(frozen=True)
class LogisticWorkload:
    title: str  # the data set's name
    data_dir: str | None


@dataclass(frozen=True)
class QuadraticWorkload:
    dimension: int
    largest_eigenvalue: int
    shared_basis: bool = False

    @property
    def title(self) -> str:
        return f"a_p = {self.largest_eigenvalue}, {'one Q' if self.shared_basis else 'a Q per node'}"


@dataclass(frozen=True)
class TwoNodeWorkload:
    title: str = "two-node instance"


Workload = LogisticWorkload | QuadraticWorkload | TwoNodeWorkload


@lru_cache(maxsize=8)
def build(workload: Workload, count: int) -> Problem:
    """The objectives of ``count`` nodes."""
    objectives: Sequence[Logistic | Quadratic]
    match workload:
        case TwoNodeWorkload():
            instance = TwoNodeInstance()
            return Problem([partial(instance.closure, rank) for rank in range(2)], 1, instance.smoothness)
        case LogisticWorkload():
            objectives = [Logistic(shard) for shard in partition(dataset(workload), count)]
        case QuadraticWorkload():
            objectives = [Quadratic(rank, **vars(workload)) for rank in range(count)]
    smoothness = max(objective.smoothness for objective in objectives)
    return Problem([objective.closure for objective in objectives], objectives[0].dimension, smoothness)


@lru_cache(maxsize=4)
def dataset(workload: LogisticWorkload) -> Dataset:
    return load_dataset(workload.title, data_dir=workload.data_dir)
