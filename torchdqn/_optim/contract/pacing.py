"""``optimizer.paced(loader)``: as many batches in each step as fit into the slowest node's one."""

import statistics
from collections import deque
from collections.abc import Iterable, Iterator
from time import perf_counter
from typing import Generic, TypeVar

import torch
from torch.optim import Optimizer
from torch.utils.data import DistributedSampler

from ..engines.minibatch import MinibatchEngine
from ..network.session import Session
from ..replica.flat import all_parameters
from ..replica.replica import Replica
from ..replica.sharding import local

Batch = TypeVar("Batch")

_WINDOW = 5  # steps. Their median ignores a warm-up, a stall and a loader's restart
_OVERRUN = 0.2  # of a batch, which a node may take longer than the slowest
_NEWSWORTHY = 0.05  # the relative change of a node's time that the others are told of


class Feed(Generic[Batch]):
    """Each pass over it yields the batches of one step, and leaves the mean of their gradients.

    In a simulation that is always one batch. A node's processes take equally many, at the slowest one's pace.
    """

    def __init__(
        self, loader: Iterable[Batch], optimizer: Optimizer, replica: Replica, session: Session
    ) -> None:
        if not isinstance(loader, Iterable) and not hasattr(loader, "__getitem__"):
            raise TypeError(f"paced() takes a DataLoader or another iterable, not {type(loader).__name__}")
        self._batches = _endlessly(loader)
        self._optimizer, self._replica, self._session = optimizer, replica, session
        self._seconds: deque[float] = deque(maxlen=_WINDOW)  # for one batch

    def __iter__(self) -> Iterator[Batch]:
        planned, taken, start = self._planned(), 0, perf_counter()
        self._scale(planned)  # what the user has accumulated before keeps its size
        try:
            for batch in self._batches:
                taken += 1
                yield batch
                if taken == planned:
                    break
            else:
                if self._replica.share.weight == 0:
                    return
                raise ValueError(
                    "paced() got no batch from its loader: pass one that can be iterated again, such as a "
                    "DataLoader, with drop_last=False if it has few rows, or pass weight=0 for a node "
                    "without data"
                )
        finally:
            self._scale(1 / (taken or planned))
        self._record(start, taken)

    @property
    def _engine(self) -> MinibatchEngine | None:
        engine, world = self._replica.engine, self._session.world
        return (
            engine if isinstance(engine, MinibatchEngine) and world.size > 1 and not world.simulated else None
        )

    def _planned(self) -> int:
        """Decided in advance, since on a GPU the loop runs ahead of the work that it has queued."""

        def plan(engine: MinibatchEngine) -> int:
            if len(self._seconds) < 3:
                return 1
            slowest = max((facts.get("seconds", 0.0) for facts in engine.news.poll().values()), default=0.0)
            return max(1, int(slowest / statistics.median(self._seconds) + _OVERRUN))

        engine = self._engine
        return 1 if engine is None else self._session.call("paced()", lambda _: plan(engine))

    def _record(self, start: float, batches: int) -> None:
        if (engine := self._engine) is None:
            return

        def note(times: list[float]) -> None:
            engine.network.endpoint.links.batches += batches - 1  # the step counts one
            self._seconds.append(max(times) / batches)
            seconds, told = statistics.median(self._seconds), engine.news.own.get("seconds", 0.0)
            if len(self._seconds) >= 3 and abs(seconds - told) > _NEWSWORTHY * told:
                engine.news.publish(seconds=seconds)

        if not engine.flat.x.is_cpu:
            engine.flat.x[:1].cpu()  # waits for the device, as the step is about to
        self._session.call("the end of paced()", note, perf_counter() - start)

    def _scale(self, factor: float) -> None:
        if factor != 1:
            parameters = all_parameters(self._optimizer.param_groups)
            if gradients := [local(p.grad) for p in parameters if p.grad is not None]:
                with torch.no_grad():
                    torch._foreach_mul_(gradients, factor)


def _endlessly(loader: Iterable[Batch]) -> Iterator[Batch]:
    """It ends only if a whole pass is empty. A ``DistributedSampler`` is told of each new epoch."""
    while True:
        is_empty = True
        for batch in loader:
            is_empty = False
            yield batch
        if is_empty:
            return
        sampler = getattr(loader, "sampler", None)
        if isinstance(sampler, DistributedSampler):
            sampler.set_epoch(sampler.epoch + 1)
