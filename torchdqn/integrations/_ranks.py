"""The few numbers that the ranks of a trainer exchange beside the optimizer's own messages."""

import os
import secrets
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Literal

import torch
import torch.distributed as dist
from torch import Tensor

from .._links.sites import VARIABLE
from .._links.world import World
from .._optim.contract.adadqn import AdaDQN
from .._optim.contract.optimizer import DEFAULT_TIMEOUT

Reduction = Literal["mean", "sum", "max", "min"]


def between_sites() -> bool:
    """Whether this process is a site. Its trainer then runs alone, with its own data and folders."""
    return bool(os.environ.get(VARIABLE))


def shuffling_seed(seed: int) -> int:
    """``seed``, made different at each site, so that sites with equal data do not draw equal batches."""
    # Samplers add the epoch to the seed, so neighbouring seeds would only shift the epochs.
    return seed + 1_000_003 * World.find().rank if between_sites() else seed


class Ranks:
    """Reduces over the trainer's process group. Sites have none, and use links like an optimizer's."""

    def __init__(self, device: torch.device) -> None:
        world = World.find()
        self.size, self._rank = world.size, world.rank
        self._device = device
        self._between_sites = between_sites()
        self._timeout = DEFAULT_TIMEOUT
        self._links: AdaDQN | None = None

    def wait_like(self, optimizers: Iterable[AdaDQN]) -> None:
        """From now on, give another site as much time as these optimizers do. Call it at every site."""
        self.close()
        self._timeout = max((each.settings["timeout"] for each in optimizers), default=self._timeout)

    def reduce(self, values: Tensor, op: Reduction) -> Tensor:
        """``values`` combined over all ranks, with their dtype and device."""
        if self._between_sites:
            if self._links is None:
                nothing = torch.zeros(1, device="cpu", requires_grad=True)
                self._links = AdaDQN([nothing], timeout=self._timeout)
            return self._links.all_reduce(values.detach().cpu(), op).to(values)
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
        if not self._between_sites:
            return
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

    def close(self, error: BaseException | None = None) -> None:
        """End the links between sites. With ``error``, tell the others instead of waiting for them."""
        links, self._links = self._links, None
        if links is not None:
            links.__exit__(None if error is None else type(error), error, None)
