"""A process's copy of the model's tensors, and making them equal to the other nodes'."""

from collections.abc import Callable

from torch import Tensor, nn
from torch.optim import Optimizer

from ..._group.connection import Connection
from ..._group.network import Network
from ..._group.shards import Held
from ..._group.team import Team, together
from ..._links.world import World
from ..._methods.pieces import parts_of
from ..._methods.share import Share
from ..network.equalising import equalise
from .agreement import require_alike
from .averaging import average
from .flat import FlatParameters, all_parameters
from .modules import ModelTensors
from .sharding import held


class ModelCopy:
    def __init__(
        self,
        optimizer: Optimizer,
        model: nn.Module | None,
        weight: float | None,
        world: World,
        is_secure: bool,
    ) -> None:
        self.world, self.team = world, Team.of(world)
        self.share = Share(weight)
        self.is_secure = is_secure  # BatchNorm's statistics then leave this rank only under masks
        self.model_tensors = ModelTensors(model)
        self.flat: FlatParameters
        self.averaged_model: nn.Module | None = None  # as this process has passed it to ``averaged()``
        self._optimizer = optimizer
        self._undo_average: Callable[[], None] = lambda: None
        self.team.enrol(self)

    def reshard(self) -> None:
        self.model_tensors.reshard(self._parameters())

    @together
    def read(self) -> None:
        """Take over what the user has done to the model since the last call."""
        self.flat.read()

    @together
    def release(self) -> None:
        """The program is ending: go on serving the others, whatever has become of the model."""
        self.flat.release()

    @together
    def average(self, connection: Connection, control: Network) -> None:
        """Put the network's average into the model, until ``restore``."""
        model = self.averaged_model
        statistics = self._statistics(connection, model)
        if model is None and self.team.is_first and len(control.membership.members) > 1:
            self.model_tensors.warn_of_layers_left_out()
        self._undo_average = average(control, self.flat, statistics, self.share.weight)

    @together
    def restore(self) -> None:
        undo, self._undo_average, self.averaged_model = self._undo_average, lambda: None, None
        self.reshard()
        undo()

    @together
    def _equalise(self, connection: Connection, control: Network, with_buffers: bool) -> bool:
        """Take the lowest rank's model. True if a gradient computed before is now out of date."""
        flat, model = self.flat, self.model_tensors
        others = [*flat.frozen, *model.other_parameters(self._parameters())]
        others += model.other_buffers() if with_buffers else []
        anywhere, here = equalise(control, flat.shards, [*parts_of(flat.x, flat.slots), *map(held, others)])
        if anywhere:
            flat.write()
        if with_buffers and not self.is_secure and (anywhere or model.model is not None):
            equalise(control, flat.shards, self._statistics(connection, None))
        return here

    @together
    def _equalise_frozen(self, control: Network) -> bool:
        others = self.model_tensors.other_parameters(self._parameters())
        frozen = self.flat.frozen + [p for p in others if not p.requires_grad]
        return equalise(control, self.flat.shards, list(map(held, frozen)))[1]

    @together
    def _equalise_new(self, control: Network, old: list[int]) -> bool:
        flat = self.flat
        slots = [slot for slot, number in zip(flat.slots, flat.numbers, strict=True) if number not in old]
        changed = equalise(control, flat.shards, parts_of(flat.x, slots))[1]
        flat.write()
        return changed

    def _parameters(self) -> list[Tensor]:
        return all_parameters(self._optimizer.param_groups)

    def _statistics(self, connection: Connection, model: nn.Module | None) -> list[Tensor]:
        """The normalisation layers' running statistics, once it is sure that all ranks have the same."""
        statistics = self.model_tensors.statistics(self._parameters(), model)
        sizes = {"the sizes of BatchNorm layers": [buffer.numel() for buffer in statistics[::2]]}
        require_alike(self.team, sizes)
        self.team.first(lambda: connection.compare(sizes))
        return statistics

    def _others(self) -> list[Held]:
        """The model's tensors besides the vector."""
        parameters, model = self._parameters(), self.model_tensors
        others = [
            *model.other_parameters(parameters),
            *model.other_buffers(),
            *([] if self.is_secure else model.statistics(parameters)),
        ]
        return [held(tensor) for tensor in (*self.flat.frozen, *others)]
