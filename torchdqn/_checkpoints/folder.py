"""The checkpoints that one rank can see, and whether they are whole and belong to its run."""

import logging
import os
import shutil
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._optim.contract.optimizer import DecentralizedOptimizer
from .._optim.contract.resuming import is_portable
from .files import RankFiles, ranks_by_step, verify
from .names import unwrapped

VERSION = 1
_FORMAT = "torchdqn checkpoint"
_log = logging.getLogger("torchdqn")


class Label(NamedTuple):
    """What resuming must know of a file before it chooses one."""

    step: int
    launch: int  # drawn anew at each start: files of one step fit together only if it is equal
    owner: int
    first: bool  # no checkpoint of the run came before it
    complete: bool  # it was saved on the present graph, with all ranks there
    portable: bool  # any rank can go on from it without a loss


class Folder:
    """``identity`` gives the values that a file of this run holds."""

    def __init__(
        self, directory: Path, optimizer: DecentralizedOptimizer, identity: Callable[[], dict[str, Any]]
    ) -> None:
        self.directory = directory
        self.files = RankFiles(directory, optimizer.rank)
        self._optimizer = optimizer
        self._identity = identity

    def write(self, step: int, launch: int, first: bool, content: dict[str, Any]) -> Label:
        optimizer = self._optimizer
        complete = optimizer.status != "failed" and not optimizer.stats.lost_ranks
        header = {"format": _FORMAT, "version": VERSION, "launch": launch, "first": first}
        header |= {"complete_on": self._graph() if complete else None, "identity": self._identity()}
        self.files.write(step, header | content)
        return Label(step, launch, optimizer.rank, first, complete, portable=False)

    def read(self, label: Label) -> dict[str, Any]:
        saved: dict[str, Any] = RankFiles(self.directory, label.owner).read(label.step)
        return saved

    def own(self) -> list[Label]:
        """This rank's whole files, oldest first. Raises ``ValueError`` if one belongs to another run."""
        return [label for step in self.files.steps() if (label := self._inspect(self.files, step))]

    def of_others(self, after: int, until: float = float("inf")) -> Iterator[Label]:
        """The other ranks' files of these steps that would load here, newest first."""
        for step, ranks in reversed(ranks_by_step(self.directory).items()):
            for rank in ranks if after < step <= until else ():
                try:
                    if rank != self.files.rank and (
                        label := self._inspect(RankFiles(self.directory, rank), step)
                    ):
                        yield label
                except ValueError:  # a part of its identity may be its own
                    continue

    def set_aside(self, label: Label) -> Path:
        """Give an own file a second name, under which no later save replaces or deletes it."""
        source = self.files.path(label.step)
        target = self.directory / f"set-aside-{label.launch:x}" / source.name
        if not target.exists():
            target.parent.mkdir(exist_ok=True)
            try:
                os.link(source, target)
            except OSError:  # not every file system has hard links
                shutil.copyfile(source, scratch := target.with_suffix(".partial"))
                scratch.replace(target)
        return target

    def _graph(self) -> int:
        return zlib.crc32(np.array(self._optimizer.topology.edges, "<i4").tobytes())

    def _inspect(self, files: RankFiles, step: int) -> Label | None:
        """A file's label, or None if it is damaged. Raises if it is sound, but not this run's."""
        path = files.path(step)
        try:
            verify(path)
            saved = files.read(step)
        except MemoryError:
            raise
        except Exception as error:  # damaged bytes can raise anything in the readers
            if files is self.files:
                _log.warning("skipping %s, which is damaged or unreadable (%s)", path, type(error).__name__)
            return None
        if not isinstance(saved, dict) or saved.get("format") != _FORMAT:
            raise ValueError(f"{path} is not a checkpoint of torchdqn: choose another folder")
        if saved["version"] != VERSION:
            raise ValueError(
                f"{path} has format version {saved['version']}, but this release reads version {VERSION}: "
                "upgrade torchdqn"
            )
        theirs, mine = (
            {unwrapped(key) if isinstance(key, str) else key: value for key, value in identity.items()}
            for identity in (saved["identity"], self._identity())
        )
        try:
            for key in {**theirs, **mine}:
                if theirs.get(key) != mine.get(key):
                    raise ValueError(
                        f"{key} is {theirs.get(key)!s:.200} there and {mine.get(key)!s:.200} here"
                    )
            portable = is_portable(self._optimizer, saved["optimizer"], files.rank)
        except ValueError as error:
            raise ValueError(
                f"{path} belongs to another run: {error}. To start afresh, choose another folder"
            ) from None
        complete = saved.get("complete_on") == self._graph()
        return Label(step, saved["launch"], files.rank, saved["first"], complete, portable)
