"""The few numbers that the ranks of a trainer exchange beside the optimizer's own messages."""

import contextlib
import functools
import os
import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .._group.barrier import largest_of_all
from .._group.connection import Connection
from .._group.manager import Manager
from .._group.network import REDUCTIONS, require_maskable
from .._group.shards import mean_of
from .._group.team import Team
from .._links.errors import DisagreementError, NetworkError
from .._links.sites import VARIABLE
from .._links.world import World
from .._optim.contract.adadqn import AdaDQN
from .._optim.contract.optimizer import DEFAULT_TIMEOUT
from .._optim.contract.trainers import weight_of

Reduction = Literal["mean", "sum", "max", "min"]
Result = TypeVar("Result")

_CALLS = (*REDUCTIONS, "end")


def between_sites() -> bool:
    """Whether this process is of a site. Its trainer then knows only that site's processes and folders."""
    return bool(os.environ.get(VARIABLE))


def shuffling_seed(seed: int) -> int:
    """``seed``, made different at each site, so that sites with equal data do not draw equal batches."""
    # Samplers add the epoch to the seed, so neighbouring seeds would only shift the epochs.
    return seed + 1_000_003 * World.find().rank if between_sites() else seed


class Ranks:
    """Reduces over the trainer's process group. Sites use their optimizers' wires, and count once each."""

    def __init__(self, device: torch.device, timeout: float = DEFAULT_TIMEOUT) -> None:
        world = World.find()
        self.size, self._rank = world.size, world.rank
        self._device = device
        self._between_sites = between_sites()
        self._timeout = timeout
        self._manager = Manager.of(world)
        self._team = Team.of(world)
        self.processes = (
            self._team.size if self._between_sites else self.size
        )  # that the trainer should count
        self._connection: Connection | None = None  # at a site's first process
        self._has_met = False
        self._optimizers: list[AdaDQN] = []

    def wait_like(self, optimizers: Iterable[AdaDQN]) -> None:
        """From now on, give another site as much time as these optimizers do. Call it at every site."""
        self._optimizers = list(optimizers)
        timeout = max((each.settings["timeout"] for each in self._optimizers), default=self._timeout)
        if self._has_met and self.ranges(int(timeout != self._timeout)) != [(0, 0)]:
            self.close()
        self._timeout = timeout

    def reduce(self, values: Tensor, op: Reduction) -> Tensor:
        """``values`` combined over all ranks, with their dtype and device."""
        if self._between_sites:
            secure = [each for each in self._optimizers if each.settings.get("secure_sum")]
            if secure and values.is_floating_point():
                require_maskable(op)

            def over_sites(parts: list[Tensor]) -> Tensor:
                own = mean_of(parts) if op in ("mean", "sum") else functools.reduce(REDUCTIONS[op], parts)
                with self._meeting(op, values.numel()) as connection:
                    connection.secure, connection.has_data = bool(secure), 0 not in map(weight_of, secure)
                    total = connection.control.reduce(own, REDUCTIONS[op])
                return total / len(connection.membership.members) if op == "mean" else total

            name = f"the trainer's {op} of {values.numel()} values"
            return self._for_the_site(name, over_sites, values.detach().cpu().double()).to(values)
        if self.size == 1:
            return values
        result = values.detach().to(self._device, copy=True)
        dist.all_reduce(
            result, {"max": dist.ReduceOp.MAX, "min": dist.ReduceOp.MIN}.get(op, dist.ReduceOp.SUM)
        )
        return (result / self.size if op == "mean" else result).to(values)

    def ranges(self, *numbers: int) -> list[tuple[int, int]]:
        """The lowest and the highest value that any rank has for each number."""
        both = self.reduce(torch.tensor([[-number, number] for number in numbers], device="cpu"), "max")
        return [(-lowest, highest) for lowest, highest in both.tolist()]

    def require_equal(self, numbers: Mapping[str, int], cure: str) -> None:
        """Raise on every rank, unless all have the same ``numbers``."""
        for name, (lowest, highest) in zip(numbers, self.ranges(*numbers.values()), strict=True):
            if lowest != highest:
                raise ValueError(f"the ranks differ in {name}, from {lowest} to {highest}: {cure}")

    def require_own_folder(self, folder: str | os.PathLike[str] | None) -> None:
        """Raise at every site if two of them, each being its trainer's rank 0, would save into one folder."""
        if self._between_sites:
            self._for_the_site("the trainer's start", lambda _: self._require_own_folder(folder))

    def close(self, error: BaseException | None = None) -> None:
        """End the links between sites. With ``error``, tell the others instead of waiting for them."""

        def end(_: object) -> None:
            if self._connection is not None and not self._connection.closed:
                with self._meeting("end", 0):
                    pass

        try:
            if error is None and self._has_met:
                with contextlib.suppress(NetworkError):  # this site's work is done, whatever the others do
                    self._for_the_site("the trainer's end", end)
        finally:
            connection, self._connection, self._has_met = self._connection, None, False
            if connection is not None:
                connection.close() if error is None else connection.abort(error)
            self._team.release(self, error)

    def _for_the_site(self, name: str, work: Callable[[list[Any]], Result], value: Any = None) -> Result:
        self._has_met = True
        self._team.hold(self)
        return self._team.call(name, work, value, timeout=self._timeout)

    def _require_own_folder(self, folder: str | os.PathLike[str] | None) -> None:
        # Neither paths nor host names tell whether two folders are one, so each site marks its own.
        prefix = f".torchdqn-{self.ranges(secrets.randbits(32))[0][1]}-"
        mark = None if folder is None or "://" in str(folder) else Path(folder, f"{prefix}{self._rank}")
        try:
            if mark is not None:
                mark.parent.mkdir(parents=True, exist_ok=True)
                mark.touch()
            self.ranges(0)  # all marks are there
            ((_, most),) = self.ranges(len(list(mark.parent.glob(f"{prefix}*"))) if mark else 0)
        finally:
            if mark is not None:
                mark.unlink(missing_ok=True)
        if most > 1:
            raise ValueError(
                f"{most} sites would overwrite each other's checkpoints in one folder (here it is {folder}): "
                "give each site its own"
            )

    @contextlib.contextmanager
    def _meeting(self, call: str, size: int) -> Iterator[Connection]:
        """Wait until all sites make this call, serving the optimizers. An error ends the links."""
        if self._connection is None:
            topology, description = self._manager.world.fitted(None), {"using a trainer": True}
            self._connection = self._manager.connect(topology, description, timeout=self._timeout)
            self._connection.count_iterations = lambda: max(
                (optimizer.stats.iterations for optimizer in self._optimizers), default=0
            )
        connection, code = self._connection, size * len(_CALLS) + _CALLS.index(call)
        try:
            with torch.inference_mode(False), torch.no_grad():
                highest, negated = largest_of_all(self._manager, connection, lambda: [code, -code])
                if highest != -negated:
                    raise DisagreementError(
                        "the sites' trainers share different values at this point: give all the same "
                        "arguments and callbacks, and log the same values with sync_dist"
                    )
                yield connection
        except BaseException as error:
            connection.abort(error)
            raise
