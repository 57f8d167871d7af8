"""Saving on every rank, and resuming from the newest step that all of them have."""

import logging
import math
import os
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import torch
from torch import nn

from .._checks import require_count
from .._links.errors import DisagreementError
from .._optim.optimizer import DecentralizedOptimizer
from .files import Shelf
from .generators import generator_states, restore_generators
from .together import together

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
        self._shelf = Shelf(Path(directory), optimizer.rank)
        self._model = model
        self._optimizer = optimizer
        self._keep = keep
        self._given_identity = dict(identity or {})
        self._launch = 0
        self._owns_files = False
        self._latest: int | None = None  # the step last saved or resumed
        self._complete = -1  # the newest step that all ranks are known to have

    def resume(self) -> int:
        """Load the newest checkpoint that all ranks can read. Returns its count of steps, or 0 if none.

        Raises:
            ValueError: The folder holds another run's files, or a rank has lost its own.
        """
        with together(self._optimizer):
            steps = self._shelf.steps()
            labels = {step: label for step in steps if (label := self._inspect(step)) is not None}
        step = self._newest_in_common(labels)
        if step is None:
            self._require_little_to_lose(steps, labels)
        self._draw_launch()
        self._owns_files = True
        if step is None:
            return 0
        if steps[-1] > step:
            newer = self._shelf.path(steps[-1])
            _log.warning(
                "resuming from step %d: not all ranks can use that of %s, which will go", step, newer
            )
        # Last, because the first call that needs the others gives all ranks the weights of rank 0.
        saved = self._shelf.read(step)
        self._model.load_state_dict(saved["model"])
        self._optimizer.load_state_dict(saved["optimizer"])
        for name, part in self._extra.items():
            part.load_state_dict(saved["extra"][name])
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
            return self._shelf.path(step)

        # This meeting also brings ranks that had fewer batches to the same step.
        self._draw_launch()
        step = optimizer.stats.steps
        with together(optimizer):
            self._claim_folder()
            self._write(step)
        if not optimizer.stats.lost_ranks:
            self._complete = step
        # A lost rank writes no more, so what it last had in common with the others must stay.
        spared = self._complete if optimizer.stats.lost_ranks else -1
        for old in [other for other in self._shelf.steps() if spared < other <= step][: -self._keep]:
            self._shelf.path(old).unlink(missing_ok=True)
        return self._shelf.path(step)

    def _draw_launch(self) -> None:
        self._launch = int(self._optimizer.all_reduce(float(self._launch or secrets.randbits(52)), "max"))

    def _claim_folder(self) -> None:
        if not self._owns_files and self._shelf.steps():
            raise FileExistsError(
                f"{self._shelf.directory} already holds checkpoints: call resume() before training to go on "
                "from them, or choose another folder"
            )
        self._owns_files = True

    def _identity(self) -> dict[str, Any]:
        state = self._model.state_dict()
        shapes = {f"the model's {name}": list(getattr(value, "shape", ())) for name, value in state.items()}
        return {**self._given_identity, "the list of extra objects": sorted(self._extra), **shapes}

    def _write(self, step: int) -> None:
        content = {
            "format": _FORMAT,
            "version": VERSION,
            "launch": self._launch,
            "first": self._latest is None,
            "identity": self._identity(),
            "optimizer": self._optimizer.state_dict(),
            "model": self._model.state_dict(),
            "extra": {name: part.state_dict() for name, part in self._extra.items()},
            "generators": generator_states(),
        }
        self._shelf.write(step, content)
        self._latest = step

    def _inspect(self, step: int) -> _Label | None:
        """A file's label, or None if it is damaged. Raises if it is sound, but not this run's."""
        path = self._shelf.path(step)
        try:
            self._shelf.verify(step)
            saved = self._shelf.read(step)
        except MemoryError:
            raise
        except Exception as error:  # damaged bytes can raise anything in the readers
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
        return _Label(saved["launch"], saved["first"])

    def _newest_in_common(self, labels: dict[int, _Label]) -> int | None:
        bound = math.inf
        while True:
            step = max((step for step in labels if step <= bound), default=-1)
            mine = torch.tensor([step, labels[step].launch if step >= 0 else 0], dtype=torch.float64)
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
            newest = torch.zeros(self._optimizer.topology.size)
            newest[self._optimizer.rank] = max(labels, default=0)
            newest = self._optimizer.all_reduce(newest, "sum")
            behind, ahead = int(newest.argmin()), int(newest.argmax())
            raise DisagreementError(
                f"no checkpoint in {self._shelf.directory} is whole and from one run on all ranks (rank "
                f"{behind} can read up to step {newest[behind]:.0f}, rank {ahead} up to "
                f"{newest[ahead]:.0f}): restore the missing files, or choose another folder to start afresh"
            )
        if steps:
            path = self._shelf.path(steps[0])
            _log.warning("starting afresh: not all ranks can read the step of %s, which will go", path)
