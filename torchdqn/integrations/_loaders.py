"""Training loaders that give every rank the same number of batches."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

from ._ranks import Ranks

_END = object()


def evened(loader: Iterable[Any], ranks: Ranks, unit: int = 1) -> Iterable[Any]:
    """``loader``, started again as often as it takes to last as long as the longest rank's.

    Lengths count in whole units, each of ``unit`` batches on this rank.
    """
    try:
        length = len(loader)  # type: ignore[arg-type]
    except (TypeError, NotImplementedError):
        length = -1
    ((shortest, longest),) = ranks.ranges(-(-length // unit) if length > 0 else length)
    if shortest < 0:
        return _Stream(loader, ranks, unit)
    if shortest == 0 < longest:
        raise _no_batches()
    return loader if length == longest * unit else _Stretched(loader, longest * unit)


class _StandIn:
    """Passes attributes on to its loader, so that a trainer can still set its epoch and seed its workers."""

    def __init__(self, loader: Iterable[Any]) -> None:
        vars(self)["_loader"] = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_loader"), name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._loader, name, value)

    def _endlessly(self) -> Iterator[Any]:
        while True:
            empty = True
            for batch in self._loader:
                empty = False
                yield batch
            if empty:
                return


class _Stretched(_StandIn):
    def __init__(self, loader: Iterable[Any], length: int) -> None:
        super().__init__(loader)
        vars(self)["_length"] = length

    def __len__(self) -> int:
        return int(self._length)

    def __iter__(self) -> Iterator[Any]:
        batches = self._endlessly()
        for _ in range(self._length):
            if (batch := next(batches, _END)) is _END:
                raise _no_batches()
            yield batch


class _Stream(_StandIn):
    """A loader of unknown length. Before each unit the ranks ask whether any is still in its first pass."""

    def __init__(self, loader: Iterable[Any], ranks: Ranks, unit: int) -> None:
        super().__init__(loader)
        vars(self).update(_ranks=ranks, _unit=unit)

    def __iter__(self) -> Iterator[Any]:
        first, again = iter(self._loader), self._endlessly()
        while True:
            batch = next(first, _END)
            ((everyone, anyone),) = self._ranks.ranges(int(batch is not _END))
            if not anyone:
                return
            if not everyone:
                batch = next(again, _END) if batch is _END else batch
                if self._ranks.ranges(int(batch is not _END)) != [(1, 1)]:
                    raise _no_batches()
            yield batch
            yield from islice(chain(first, again), self._unit - 1)


def _no_batches() -> ValueError:
    return ValueError(
        "a rank's training loader is empty, or cannot start again, while another rank still has batches: "
        "give every rank data, in a loader that can be iterated more than once"
    )
