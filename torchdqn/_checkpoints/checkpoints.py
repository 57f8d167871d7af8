"""Saving on every rank, and resuming from the newest step that all of them have."""

import logging
import math
import os
import secrets
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import nn

from .._checks import require_count
from .._links.errors import DisagreementError
from .._optim.contract.optimizer import DecentralizedOptimizer
from .._optim.contract.trainers import node_name
from .common_errors import raising_on_all_ranks
from .files import RankFiles, ranks_by_step
from .generators import generator_states, restore_generators
from .schedulers import catch_up

VERSION = 1
_FORMAT = "torchdqn checkpoint"
_log = logging.getLogger("torchdqn")


class Stateful(Protocol):
    def state_dict(self) -> Any: ...
    def load_state_dict(self, state: Any, /) -> Any: ...


class _Label(NamedTuple):
    """What resuming must know of a file before it chooses one."""

    launch: int  # drawn anew at each start: files of one step fit together only if it is equal
    first: bool  # no checkpoint of the run came before it
    files: RankFiles  # whose it is
    complete: bool  # it was saved on the present graph, with all ranks there


class Checkpoints:
    """A file per rank and step in ``directory``, which the ranks need not share.

    ``resume`` and ``save`` must be called on every rank, at the same place in the program.

    Args:
        extra: Further objects with ``state_dict`` and ``load_state_dict``, such as a scheduler, by name.
        keep: How many checkpoints stay.
        identity: Plain values that tell this run from others, such as the data's name. Resuming refuses
            files with other values, as it does those of another model, graph or method.
    """

    def __init__(
        self,
        directory: str | os.PathLike[str],
        model: nn.Module,
        optimizer: DecentralizedOptimizer,
        *,
        extra: Mapping[str, Stateful] | None = None,
        keep: int = 3,
        identity: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(optimizer, DecentralizedOptimizer):
            raise TypeError(f"Checkpoints takes an optimizer of torchdqn, not {type(optimizer).__name__}")
        require_count("keep", keep)
        self._extra = dict(extra or {})
        for name, part in {**self._extra, "the model": model}.items():
            if not (hasattr(part, "state_dict") and hasattr(part, "load_state_dict")):
                raise TypeError(f"{name} needs state_dict and load_state_dict, but is {part!r:.80}")
        self._files = RankFiles(Path(directory), optimizer.rank)
        self._model = model
        self._optimizer = optimizer
        self._graph = zlib.crc32(np.array(optimizer.topology.edges, "<i4").tobytes())
        self._keep = keep
        self._given_identity = dict(identity or {})
        self._launch = 0
        self._owns_files = False
        self._latest: int | None = None  # the step last saved or resumed
        self._complete = -1  # the newest step that all ranks are known to have

    def resume(self) -> int:
        """Load the newest checkpoint that all ranks can read. Returns its count of steps, or 0 if none.

        With the shared exchange, a rank that has no file takes another rank's. A rank that rejoins a running
        network takes the model and the optimizer from there, and returns the network's step.

        Raises:
            ValueError: The folder holds another run's files, or a rank has lost its own.
        """
        if self._optimizer.connect():
            return self._rejoin()
        with raising_on_all_ranks(self._optimizer):
            steps = self._files.steps()
            labels = {step: label for step in steps if (label := self._inspect(self._files, step))}
        step = self._newest_in_common(labels)
        with raising_on_all_ranks(self._optimizer):
            substitutes = self._substitutes(after=step)
        if (later := self._newest_in_common(substitutes)) is not None:
            step, labels = later, substitutes
        if step is None:
            self._require_little_to_lose(steps, labels | substitutes)
        self._draw_launch()
        self._owns_files = True
        if step is None:
            return 0
        if steps and steps[-1] > step:
            newer = self._files.path(steps[-1])
            _log.warning(
                "resuming from step %d: not all ranks can use that of %s, which will go", step, newer
            )
        # Last, because the first call that needs the others gives all ranks the weights of rank 0.
        saved = labels[step].files.read(step)
        self._model.load_state_dict(saved["model"])
        self._optimizer.load_state_dict(saved["optimizer"])
        self._load_extra(saved)
        if labels[step].files.rank == self._files.rank:  # or two ranks would draw the same numbers
            restore_generators(saved["generators"])
        self._latest = self._complete = step
        return step

    def save(self) -> Path:
        """Write this rank's file, and delete old ones once all ranks have written theirs. Returns its path.

        After a ``NetworkError`` or the optimizer's ``close()`` it only writes, and waits for nobody.
        """
        optimizer = self._optimizer
        if optimizer.status == "averaging":
            raise RuntimeError("save() cannot be called inside averaged(): leave the block first")
        if optimizer.status != "ready":
            self._claim_folder()
            step: int = optimizer.stats.steps
            if step != self._latest:
                self._write(step)
            return self._files.path(step)

        # This meeting also brings ranks that had fewer batches to the same step.
        self._draw_launch()
        step = optimizer.stats.steps
        with raising_on_all_ranks(optimizer):
            self._claim_folder()
            self._write(step)
        if not optimizer.stats.lost_ranks:
            self._complete = step
        # A lost rank writes no more, so what it last had in common with the others must stay.
        spared = self._complete if optimizer.stats.lost_ranks else -1
        for old in [other for other in self._files.steps() if spared < other <= step][: -self._keep]:
            self._files.path(old).unlink(missing_ok=True)
        return self._files.path(step)

    def _rejoin(self) -> int:
        """The network has supplied all but the extra objects, which come from the newest file."""
        step: int = self._optimizer.stats.steps
        self._owns_files, self._latest = True, None
        for old, ranks in reversed(ranks_by_step(self._files.directory).items()):
            if old <= step and (label := self._usable(old, ranks)) is not None:
                self._load_extra(label.files.read(old))
                self._latest = old
                break
        for name, part in self._extra.items():
            if self._latest != step and not catch_up(part, self._latest, step):
                _log.warning(
                    "%s rejoins at step %d, but %r is as it was at step %d: bring it up to date",
                    *(node_name(self._optimizer, self._optimizer.rank), step, name, self._latest or 0),
                )
        return step

    def _load_extra(self, saved: dict[str, Any]) -> None:
        for name, part in self._extra.items():
            part.load_state_dict(saved["extra"][name])

    def _draw_launch(self) -> None:
        self._launch = int(self._optimizer.all_reduce(float(self._launch or secrets.randbits(52)), "max"))

    def _claim_folder(self) -> None:
        if not self._owns_files and self._files.steps():
            raise FileExistsError(
                f"{self._files.directory} already holds checkpoints: call resume() before training to go on "
                "from them, or choose another folder"
            )
        self._owns_files = True

    def _identity(self) -> dict[str, Any]:
        state = self._model.state_dict()
        shapes = {f"the model's {name}": list(getattr(value, "shape", ())) for name, value in state.items()}
        return {**self._given_identity, "the list of extra objects": sorted(self._extra), **shapes}

    def _write(self, step: int) -> None:
        optimizer = self._optimizer
        content = {
            "format": _FORMAT,
            "version": VERSION,
            "launch": self._launch,
            "first": self._latest is None,
            "complete_on": None
            if optimizer.status == "failed" or optimizer.stats.lost_ranks
            else self._graph,
            "identity": self._identity(),
            "optimizer": optimizer.state_dict(),
            "model": self._model.state_dict(),
            "extra": {name: part.state_dict() for name, part in self._extra.items()},
            "generators": generator_states(),
        }
        self._files.write(step, content)
        self._latest = step

    def _substitutes(self, after: int | None) -> dict[int, _Label]:
        """For the steps ``after`` the last that all ranks have, the files of any rank that would load here.

        A save that was merely cut short is left out if there is one before it, which resumes bit for bit.
        """
        newer = {
            s: ranks
            for s, ranks in ranks_by_step(self._files.directory).items()
            if after is None or s > after
        }
        labels = {step: label for step, ranks in newer.items() if (label := self._usable(step, ranks))}
        return {step: label for step, label in labels.items() if after is None or not label.complete}

    def _usable(self, step: int, ranks: list[int]) -> _Label | None:
        """The lowest rank's file of this step that loads here, or this rank's own of the same launch."""

        def label_of(rank: int) -> _Label | None:
            try:
                return self._inspect(RankFiles(self._files.directory, rank), step, quiet=True)
            except ValueError:
                if rank == self._files.rank:
                    raise
                return None

        lowest = next(filter(None, map(label_of, ranks)), None)
        if lowest is None or lowest.files.rank == self._files.rank or self._files.rank not in ranks:
            return lowest
        own = label_of(self._files.rank)
        return own if own is not None and own.launch == lowest.launch else lowest

    def _inspect(self, files: RankFiles, step: int, quiet: bool = False) -> _Label | None:
        """A file's label, or None if it is damaged. Raises if it is sound, but not this run's."""
        path = files.path(step)
        try:
            files.verify(step)
            saved = files.read(step)
        except MemoryError:
            raise
        except Exception as error:  # damaged bytes can raise anything in the readers
            if not quiet:
                _log.warning("skipping %s, which is damaged or unreadable (%s)", path, type(error).__name__)
            return None
        if not isinstance(saved, dict) or saved.get("format") != _FORMAT:
            raise ValueError(f"{path} is not a checkpoint of torchdqn: choose another folder")
        if saved["version"] != VERSION:
            raise ValueError(
                f"{path} has format version {saved['version']}, but this release reads version {VERSION}: "
                "upgrade torchdqn"
            )
        theirs, mine = saved["identity"], self._identity()
        try:
            for key in {**theirs, **mine}:
                if theirs.get(key) != mine.get(key):
                    raise ValueError(
                        f"{key} is {theirs.get(key)!s:.200} there and {mine.get(key)!s:.200} here"
                    )
            self._optimizer.check_state_dict(saved["optimizer"])
        except ValueError as error:
            raise ValueError(
                f"{path} belongs to another run: {error}. To start afresh, choose another folder"
            ) from None
        return _Label(saved["launch"], saved["first"], files, saved.get("complete_on") == self._graph)

    def _newest_in_common(self, labels: dict[int, _Label]) -> int | None:
        bound = math.inf
        while True:
            step = max((step for step in labels if step <= bound), default=-1)
            launch = labels[step].launch if step >= 0 else 0
            mine = torch.tensor([step, launch], dtype=torch.float64, device="cpu")
            highest, negated = self._optimizer.all_reduce(torch.stack([mine, -mine]), "max")
            oldest = -int(negated[0])
            if oldest < 0:
                return None
            if torch.equal(highest, -negated):
                return step
            bound = oldest if highest[0] > oldest else oldest - 1

    def _require_little_to_lose(self, steps: list[int], labels: dict[int, _Label]) -> None:
        """With no step in common, starting afresh is right only after a crash in the very first save."""
        advanced = len(steps) > 1 or not all(label.first for label in labels.values())
        if self._optimizer.all_reduce(float(advanced), "max"):
            newest = torch.zeros(self._optimizer.topology.size, dtype=torch.int64, device="cpu")
            newest[self._optimizer.rank] = max(labels, default=0)
            newest = self._optimizer.all_reduce(newest, "sum")
            behind, ahead = int(newest.argmin()), int(newest.argmax())
            raise DisagreementError(
                f"no checkpoint in {self._files.directory} is whole and from one run on all ranks ("
                f"{node_name(self._optimizer, behind)} can read up to step {newest[behind]:.0f}, "
                f"{node_name(self._optimizer, ahead)} up to "
                f"{newest[ahead]:.0f}): restore the missing files (with the shared exchange, a copy of any "
                "rank's will do), or choose another folder to start afresh"
            )
        if steps:
            path = self._files.path(steps[0])
            _log.warning("starting afresh: not all ranks can read the step of %s, which will go", path)
