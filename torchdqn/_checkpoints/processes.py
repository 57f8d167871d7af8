"""What a checkpoint holds of a node's processes besides the optimizer. The first reads and writes for all."""

import io
import logging
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LRScheduler

from .._group.team import Team, together
from .._optim.replica.sharding import held, is_distributed, sharded_modules, shards_of
from .generators import generator_states, restore_generators

_log = logging.getLogger("torchdqn")


class Processes:
    def __init__(self, team: Team, model: nn.Module, extra: Mapping[str, Any]) -> None:
        self.team, self._model, self._extra = team, model, extra
        team.enrol(self)

    def reshard(self) -> None:
        """Reading a sharded model's state does this too, so all processes must before the first reads it."""
        for module in sharded_modules(self._model.modules()):
            module.reshard()

    @together
    def saved(self) -> dict[str, Any]:
        """The file's entries, with the whole model."""
        weights = self._model.state_dict()
        shards = shards_of(self.team, weights.values())
        for name in [name for name, value in weights.items() if is_distributed(value)]:
            weights[name] = shards.joined(held(weights[name]))
        own = {"extra": self._extra_states(), "generators": generator_states()}
        others = self.team.gather(None if self.team.is_first else _packed(own))[1:]
        return {"model": weights, **own} | ({"processes": list(map(_unpacked, others))} if others else {})

    @together
    def load_model(self, weights: Callable[[], dict[str, Any]]) -> None:
        own, saved = self._model.state_dict(), weights() if self.team.is_first else {}
        shards = shards_of(self.team, own.values())
        for name, value in own.items():
            if is_distributed(value):
                shards.fill(held(value), saved.get(name))
            elif self.team.size > 1:
                own[name] = self._from_first(saved.get(name))
        is_whole = self.team.size == 1 and not any(map(is_distributed, own.values()))
        self._model.load_state_dict(saved if is_whole else own)

    @together
    def follow_first(self, saved: Callable[[], list[dict[str, Any]] | None]) -> None:
        """The first has resumed, from a file with these entries of the others, or from none.

        Schedulers are always the first one's, which it may have brought up to date.
        """
        if self.team.size == 1:
            return
        states, entries = self._extra_states(), saved() if self.team.is_first else None
        schedulers = {name: states[name] for name in states if isinstance(self._extra[name], LRScheduler)}
        if entries is None:
            entries = [{"extra": {}}] * (self.team.size - 1)
        elif len(entries) != self.team.size - 1:
            entries = [{"extra": states}] * (self.team.size - 1)
            if names := sorted(states.keys() - schedulers.keys()):
                _log.warning(
                    "the checkpoint is of another number of processes, so all take the first's %s", names
                )
        own, schedulers = _unpacked(
            self.team.scatter(lambda index: _packed([entries[index - 1], schedulers]))
        )
        if not self.team.is_first:
            for name, state in (own["extra"] | schedulers).items():
                self._extra[name].load_state_dict(state)
            if "generators" in own:
                restore_generators(own["generators"])

    def _extra_states(self) -> dict[str, Any]:
        return {name: part.state_dict() for name, part in self._extra.items()}

    def _from_first(self, value: Any) -> Any:
        if self.team.first(lambda: isinstance(value, Tensor)):
            return self.team.first(lambda: value)
        return _unpacked(self.team.first(lambda: _packed(value)))


def _packed(data: Any) -> Tensor:
    """Whatever a checkpoint may hold."""
    torch.save(data, stream := io.BytesIO())
    return torch.frombuffer(bytearray(stream.getbuffer()), dtype=torch.uint8)


def _unpacked(data: Tensor) -> Any:
    return torch.load(io.BytesIO(data.numpy().data), map_location="cpu", weights_only=True)
