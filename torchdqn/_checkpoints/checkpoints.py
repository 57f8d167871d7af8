"""Saving on every rank, and resuming from the newest state that any of them has."""

import logging
import os
import secrets
from collections.abc import Mapping
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from .._checks import require_count
from .._group.connection import Connection
from .._group.sharing import SourceLostError, gather, hand_out
from .._links.errors import DisagreementError, NetworkError
from .._optim.contract import resuming
from .._optim.contract.optimizer import DecentralizedOptimizer
from .._optim.contract.trainers import node_name
from .._optim.replica.sharding import is_split
from .choice import Holders, choose
from .common_errors import Report, raise_first, report
from .folder import Folder, Label
from .generators import restore_generators
from .names import renamed
from .privacy import Ledger, is_accountant, with_accountant
from .processes import Processes
from .schedulers import catch_up

_log = logging.getLogger("torchdqn")


class Stateful(Protocol):
    def state_dict(self) -> Any: ...
    def load_state_dict(self, state: Any, /) -> Any: ...


class _Found(NamedTuple):
    """What the members have found in their folders."""

    errors: dict[int, Report]
    holders: Holders
    received: dict[str, Any] | None = None  # the state, if it had to travel


class Checkpoints:
    """A file per rank and step in ``directory``, which the ranks need not share.

    ``resume`` and ``save`` must be called on every rank, at the same place in the program. A node of several
    processes has one file, which holds the whole model and loads in any layout.

    Args:
        optimizer: An optimizer of torchdqn, or Opacus's ``DPOptimizer`` round one.
        extra: Further objects with ``state_dict`` and ``load_state_dict``, such as a scheduler, by name.
        keep: How many checkpoints stay.
        identity: Plain values that tell this run from others, such as the data's name. Resuming refuses
            files with other values, as it does those of another model, graph or method.
    """

    def __init__(
        self,
        directory: str | os.PathLike[str],
        model: nn.Module,
        optimizer: Optimizer,
        *,
        extra: Mapping[str, Stateful] | None = None,
        keep: int = 3,
        identity: Mapping[str, Any] | None = None,
    ) -> None:
        self._extra = with_accountant(extra or {}, optimizer)
        optimizer = getattr(optimizer, "original_optimizer", optimizer)
        if not isinstance(optimizer, DecentralizedOptimizer):
            raise TypeError(f"Checkpoints takes an optimizer of torchdqn, not {type(optimizer).__name__}")
        require_count("keep", keep)
        for name, part in {**self._extra, "the model": model}.items():
            if not (hasattr(part, "state_dict") and hasattr(part, "load_state_dict")):
                raise TypeError(f"{name} needs state_dict and load_state_dict, but is {part!r:.80}")
        self._folder = Folder(Path(directory), optimizer, self._identity)
        self._model = model
        self._optimizer = optimizer
        self._name = node_name(optimizer, optimizer.rank)
        self._tolerant = optimizer.settings["on_failure"] == "continue"
        self._keep = keep
        self._given_identity = dict(identity or {})
        self._owns_files = False
        self._is_first = True  # no checkpoint of the run has been saved or loaded
        self._newest: Label | None = None  # this rank's file that was last written, or found at the resume
        accountants = {name: part for name, part in self._extra.items() if is_accountant(part)}
        self._processes = Processes(resuming.team_of(optimizer), model, self._extra)
        self._others: list[dict[str, Any]] | None = None  # the other processes' entries, during a resume
        if accountants and self._processes.team.size > 1:
            raise ValueError("a privacy accountant counts for one process: run Opacus with one for each node")
        self._ledger = Ledger(Path(directory), optimizer.rank, self._name, accountants)
        if accountants:
            optimizer.register_step_pre_hook(lambda *_: self._ledger.record(self._tolerant))

    def resume(self) -> int:
        """Load the newest checkpoint that any rank has. Returns its count of steps, or 0 if there is none.

        A rank that lacks it gets it over the network. A rank that rejoins a running network takes the model
        and the optimizer from there, and returns the network's step.

        Raises:
            ValueError: A folder holds another run's files, or all files are damaged.
        """
        self._processes.reshard()
        return resuming.for_the_node(self._optimizer, "Checkpoints.resume()", self._resume)

    def save(self) -> Path:
        """Write this rank's file, and delete old ones once all ranks have tried. Returns its path.

        Under "continue", a rank that cannot write only warns, provided that another has saved. After a
        ``NetworkError`` or the optimizer's ``close()`` it only writes, and waits for no other node.
        """
        optimizer, team = self._optimizer, self._processes.team
        if optimizer.status == "averaging":
            raise RuntimeError("save() cannot be called inside averaged(): leave the block first")
        is_over = optimizer.status != "ready"
        self._processes.reshard()
        try:
            step = resuming.for_the_node(optimizer, "Checkpoints.save()", self._save)
        except NetworkError as error:
            if not is_over:
                raise
            if any(map(is_split, self._model.state_dict().values())):
                text = (
                    f"{self._name} cannot save without all its shards, so its last checkpoint stays: {error}"
                )
                raise NetworkError(text, error.rank, error.iteration, error.cause) from None
            with team.without_the_others():
                step = self._save() if team.is_first else optimizer.stats.steps
        return self._folder.files.path(step)

    def _resume(self) -> int:
        optimizer, folder = self._optimizer, self._folder
        own: list[Label] = []
        error: Exception | None = None
        try:
            own = folder.own()
        except (ValueError, OSError) as caught:
            error = caught
        seen = [*own, *islice(folder.of_others(after=own[-1].step if own else -1), 1)]
        if seen:
            resuming.offer(optimizer, seen[-1].step, lambda: self._load(seen[-1], self._read(seen[-1])))
        optimizer.connect()
        found = resuming.meeting(optimizer, lambda connection: self._find(connection, seen, error))
        if found is not None:
            raise_first(optimizer, found.errors, error)
            step: int = self._go_on_from(found, own)
        elif error is not None:
            raise error
        else:
            step = optimizer.stats.steps
            self._restore_extra(step, own, {})
        if self._ledger.accountants:
            is_exact = found is not None and bool(own) and found.holders.get(optimizer.rank) == own[-1]
            self._ledger.restore(folder.read(own[-1])["extra"] if own else {}, step, is_exact)
        self._owns_files, self._is_first, self._newest = True, not step, own[-1] if own else None
        self._keep_newer_work()
        self._processes.follow_first(lambda: self._others)
        self._others = None
        return step

    def _save(self) -> int:
        optimizer, files = self._optimizer, self._folder.files
        step: int = optimizer.stats.steps
        if optimizer.status != "ready":
            self._claim_folder()
            if self._newest is None or self._newest[:2] != (step, resuming.origin_of(optimizer)[0]):
                self._write(step)
            return step

        # This meeting also brings ranks that had fewer batches to the same step.
        resuming.meeting(optimizer, _draw_launch)
        step, error = int(optimizer.stats.steps), None
        try:
            self._claim_folder()
            self._write(step)
        except (ValueError, OSError) as caught:
            error = caught
        mine = report(error), self._tolerant and self._owns_files and isinstance(error, OSError)
        self._judge(resuming.meeting(optimizer, lambda link: gather(link.control, mine)), mine, error)
        for old in [other for other in files.steps() if other <= step and error is None][: -self._keep]:
            files.path(old).unlink(missing_ok=True)
        return step

    def _judge(
        self, outcomes: dict[int, Any] | None, mine: tuple[Report, bool], error: Exception | None
    ) -> None:
        """Raise or warn of the errors in a save. Each comes with whether training may go on after it."""
        optimizer = self._optimizer
        another_has_saved = outcomes is None or any(found is None for found, _ in outcomes.values())
        errors = {}
        for rank, (found, is_bearable) in (outcomes or {optimizer.rank: mine}).items():
            if is_bearable and another_has_saved:
                _log.warning(
                    "%s could not save step %d, and trains on, since a restart can take the others' "
                    "checkpoints: %s",
                    *(node_name(optimizer, rank), optimizer.stats.steps, found[1]),
                )
            else:
                errors[rank] = found
        raise_first(optimizer, errors, error)

    def _find(self, connection: Connection, seen: list[Label], error: Exception | None) -> _Found:
        """Choose a state with the other members, and send it if one of them lacks it."""
        folder, control = self._folder, connection.control
        steps = folder.files.steps()
        while True:
            news = gather(control, [report(error), seen, len(steps), folder.directory.is_dir(), _launch()])
            errors, lists, counts, folders, launches = zip(*news.values(), strict=True)
            if any(errors):
                return _Found(dict(zip(news, errors, strict=True)), {})
            labels = {rank: list(map(Label._make, rows)) for rank, rows in zip(news, lists, strict=True)}
            holders = choose(labels, may_go_back=not self._tolerant and all(folders))
            if not any(lists) and max(counts) > 1:  # a single one is a crash in the very first save
                raise DisagreementError(
                    f"no rank has a whole checkpoint in {folder.directory}: restore the damaged files, or "
                    "choose another folder to start afresh"
                )
            connection.origin = max(launches), max((label.step for label in holders.values()), default=0)
            if len(holders) in (0, len(news)):
                return _Found({}, holders)
            label = holders[connection.rank] if connection.rank == min(holders) else None
            try:
                return _Found(
                    {}, holders, hand_out(control, label and self._common_part(label, self._read(label)))
                )
            except SourceLostError:
                _log.warning("%s was lost while it sent its checkpoint", control.name(min(holders)))

    def _common_part(self, label: Label, saved: dict[str, Any]) -> dict[str, Any]:
        """All that leaves a node. The other extra objects and the generators may speak of its data."""
        schedulers = [name for name, part in self._extra.items() if isinstance(part, LRScheduler)]
        return {
            "model": resuming.common_weights(self._optimizer, self._model, saved["model"]),
            "optimizer": resuming.common_part(self._optimizer, saved["optimizer"], label.owner),
            "extra": {name: saved["extra"][name] for name in schedulers},
        }

    def _go_on_from(self, found: _Found, own: list[Label]) -> int:
        if not found.holders:
            if self._folder.files.steps():
                _log.warning("starting afresh: not all ranks can read the first checkpoint")
            return 0
        if found.received is not None or any(label.owner != rank for rank, label in found.holders.items()):
            resuming.stop_method(self._optimizer)
        # Only now, because the first call that needs the others gives all ranks the weights of rank 0.
        label = found.holders.get(self._optimizer.rank)
        if label is None:
            assert found.received is not None
            source, step = min(found.holders), found.holders[min(found.holders)].step
            # A secure sum keeps BatchNorm's statistics at home.
            weights = self._read(own[-1])["model"] if own else self._model.state_dict()
            weights.update(renamed(found.received["model"], weights))
            self._load(None, found.received | {"model": weights})
            _log.warning(
                "%s has %s, and takes step %d from %s",
                self._name,
                f"checkpoints up to step {own[-1].step}" if own else "no checkpoint",
                *(step, node_name(self._optimizer, source)),
            )
            self._restore_extra(step, own, found.received["extra"])
            return step
        saved = self._read(label)
        self._load(label, saved)
        if label in own:
            self._load_extra(saved["extra"])
            restore_generators(saved["generators"])  # never another's, or both would draw the same numbers
            self._others = saved.get("processes", [])
        else:
            self._restore_extra(label.step, own, self._common_part(label, saved)["extra"])
        return label.step

    def _read(self, label: Label) -> dict[str, Any]:
        saved = self._folder.read(label)
        return saved | {"model": renamed(saved["model"], self._model.state_dict())}

    def _load(self, label: Label | None, saved: dict[str, Any]) -> None:
        """The model and the optimizer, from a file with this ``label`` or as they were received."""
        optimizer = self._optimizer
        self._processes.load_model(lambda: saved["model"])
        if label is None:
            resuming.load_common_part(optimizer, saved["optimizer"])
        elif label.portable or label.owner == optimizer.rank:
            optimizer.load_state_dict(saved["optimizer"])
        else:
            resuming.load_common_part(optimizer, self._common_part(label, saved)["optimizer"])

    def _restore_extra(self, step: int, own: list[Label], schedulers: dict[str, Any]) -> None:
        """Without an own file of this ``step``: from the newest before it, but for these ``schedulers``."""
        label = next((label for label in reversed(own) if label.step <= step), None)
        others = self._folder.of_others(after=label.step if label else -1, until=step)
        if self._extra and (other := next(others, None)) is not None and other.portable:
            label = other
        if self._extra and label is not None:
            saved = self._folder.read(label)
            self._load_extra(saved["extra"])
            self._others = [{"extra": entry["extra"]} for entry in saved.get("processes", [])]
        self._load_extra(schedulers)
        saved_at = label.step if label else None
        for name, part in self._extra.items():
            if name in schedulers or is_accountant(part):
                continue
            if step and saved_at != step and not catch_up(part, saved_at, step):
                _log.warning(
                    "%s goes on at step %d, but %r is as it was at step %d: bring it up to date",
                    *(self._name, step, name, saved_at or 0),
                )
            elif label is not None and label not in own and not isinstance(part, LRScheduler):
                owner = node_name(self._optimizer, label.owner)
                _log.warning("%s takes %r from the file of %s in its folder", self._name, name, owner)

    def _load_extra(self, states: dict[str, Any]) -> None:
        for name, part in self._extra.items():
            if name in states and not is_accountant(part):
                part.load_state_dict(states[name])

    def _keep_newer_work(self) -> None:
        """Save this rank's newest file from later saves, if the network has gone on from an earlier step."""
        (launch, start), label = resuming.origin_of(self._optimizer), self._newest
        if label is not None and label.launch != launch and label.step > start:
            try:
                fate = f"It is kept as {self._folder.set_aside(label)}"
            except OSError as error:
                fate = f"Copy it elsewhere, or a later save will replace it ({error})"
            _log.warning(
                "%s has a checkpoint of step %d, but the network went on from step %d without it. %s. A "
                "restart of all ranks takes the checkpoint with the most steps that it can use",
                *(self._name, label.step, start, fate),
            )
            self._newest = None

    def _claim_folder(self) -> None:
        if not self._owns_files and self._folder.files.steps():
            raise FileExistsError(
                f"{self._folder.directory} already holds checkpoints: call resume() before training to go on "
                "from them, or choose another folder"
            )
        self._owns_files = True

    def _identity(self) -> dict[str, Any]:
        state = self._model.state_dict()
        shapes = {f"the model's {name}": list(getattr(value, "shape", ())) for name, value in state.items()}
        return {**self._given_identity, "the list of extra objects": sorted(self._extra), **shapes}

    def _write(self, step: int) -> None:
        self._keep_newer_work()
        content = {"optimizer": self._optimizer.state_dict(), **self._processes.saved()}
        launch = resuming.origin_of(self._optimizer)[0]
        self._newest, self._is_first = self._folder.write(step, launch, self._is_first, content), False


def _launch() -> int:
    return 1 + secrets.randbits(52)


def _draw_launch(connection: Connection) -> None:
    """For a program that saves without having called ``resume()``."""
    if not connection.origin[0]:
        connection.origin = max(gather(connection.control, _launch()).values()), 0
