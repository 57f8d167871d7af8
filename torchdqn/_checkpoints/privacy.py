"""A node's privacy budget under Opacus. It is spent when a gradient leaves, so no resume may take it back."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from .files import dump, replacing, verify
from .generators import generator_states, restore_generators

_FORMAT, _VERSION = "torchdqn privacy ledger", 1
_log = logging.getLogger("torchdqn")


def is_accountant(part: object) -> bool:
    return hasattr(part, "get_epsilon") and hasattr(part, "history")


def with_accountant(extra: Mapping[str, Any], optimizer: object) -> dict[str, Any]:
    """``extra``, and unless that holds one, the accountant that a ``DPOptimizer``'s hook reports to."""
    hook = getattr(optimizer, "step_hook", None)
    if hook is None or any(map(is_accountant, extra.values())):
        return dict(extra)
    for cell in getattr(hook, "__closure__", None) or ():
        if is_accountant(cell.cell_contents) and "accountant" not in extra:
            return {**extra, "accountant": cell.cell_contents}
    raise ValueError(
        "this DPOptimizer's accountant cannot be found, so a resume would reset its privacy budget: pass "
        'extra={"accountant": privacy_engine.accountant}'
    )


class Ledger:
    """A small file that is written before every step, since a crash may come long after the last save.

    It also holds the random generators: the same noise on two different gradients would hide neither.
    """

    def __init__(self, directory: Path, rank: int, name: str, accountants: dict[str, Any]) -> None:
        self.accountants = accountants
        self._path = directory / f"privacy-rank{rank}.pt"
        self._name = name
        self._is_checked = self._is_failing = False

    def record(self, tolerant: bool) -> None:
        """With ``tolerant`` a full disk is only warned of."""
        states = {name: accountant.state_dict() for name, accountant in self.accountants.items()}
        if not self._is_checked and _exceeds(self._read().get("accountants", {}), states):
            raise FileExistsError(
                f"{self._path} counts privacy that this accountant does not: call resume() before training, "
                "or choose another folder"
            )
        self._is_checked = True
        content = {"format": _FORMAT, "version": _VERSION, "accountants": states}
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(self._path, self._path.with_name(f".{self._path.stem}.partial")) as stream:
                dump(content | {"generators": generator_states()}, stream)
            self._is_failing = False
        except OSError as error:
            if not tolerant:
                raise
            if not self._is_failing:
                _log.warning(
                    "%s cannot record its privacy budget, so a restart would count too little: %s",
                    self._name,
                    error,
                )
            self._is_failing = True

    def restore(self, saved: Mapping[str, Any], step: int, is_exact: bool) -> None:
        """Take the most that this node has spent, by the ledger or as ``saved`` in its newest checkpoint.

        The generators stay only if they come from a checkpoint of this very ``step``, as ``is_exact`` says.
        """
        ledger = self._read()
        states = ledger.get("accountants", {})
        for name, accountant in self.accountants.items():
            for state in (saved.get(name), states.get(name)):
                if state is not None and _steps(state) > _steps(accountant.state_dict()):
                    accountant.load_state_dict(state)
        if is_ahead := _exceeds(states, saved):
            _log.warning("%s's privacy budget also counts the steps after its last checkpoint", self._name)
        if ledger and (is_ahead or not is_exact):
            restore_generators(ledger["generators"])
        if step and not any(accountant.history for accountant in self.accountants.values()):
            _log.warning(
                "%s goes on at step %d with an unspent privacy budget, as %s holds no record of its own. If "
                "it has trained on this data before, stop it and restore that folder: its epsilon is too low",
                *(self._name, step, self._path.parent),
            )

    def _read(self) -> dict[str, Any]:
        if not self._path.exists():
            return {}
        try:
            verify(self._path)
            ledger: dict[str, Any] = torch.load(self._path, map_location="cpu", weights_only=True)
            version = ledger["version"]
        except Exception as error:  # damaged bytes can raise anything in the readers
            raise ValueError(
                f"{self._path} is damaged ({type(error).__name__}): restore it, or delete it to go on with "
                "the privacy budget of the last checkpoint, which may be too low"
            ) from None
        if version != _VERSION:
            raise ValueError(f"{self._path} has format version {version}: upgrade torchdqn")
        if ledger["accountants"].keys() != self.accountants.keys():
            raise ValueError(f"{self._path} is of {sorted(ledger['accountants'])}: use that name in extra")
        return ledger


def _steps(state: Mapping[str, Any]) -> int:
    return sum(steps for _, _, steps in state["history"])


def _exceeds(states: Mapping[str, Any], others: Mapping[str, Any]) -> bool:
    return any(_steps(state) > _steps(others.get(name, {"history": []})) for name, state in states.items())
