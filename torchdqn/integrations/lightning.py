"""Lightning: ``Trainer(strategy=AdaDQNStrategy())``, with ``AdaDQN(self.parameters())`` as the optimizer."""

import math
import os
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from .._optim.contract.adadqn import AdaDQN
from .._optim.contract.trainers import bind, let_scaler_skip
from ._clipping import CommonClipping
from ._loaders import evened
from ._optimizers import abandon, require_adadqn, require_one_model, synchronize
from ._ranks import Ranks, Reduction, between_sites, shuffling_seed

try:
    from lightning.pytorch import LightningModule, Trainer
    from lightning.pytorch.accelerators import MPSAccelerator
    from lightning.pytorch.callbacks import Timer
    from lightning.pytorch.strategies import DDPStrategy, Strategy
    from lightning.pytorch.trainer.states import TrainerFn, TrainerStatus

    from ._apple_silicon import AllowedOnMPS
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"AdaDQNStrategy needs Lightning ({error}): run pip install lightning", name=error.name
    ) from error

__all__ = ["AdaDQNStrategy"]

_REDUCTIONS: dict[str, Reduction] = {"mean": "mean", "avg": "mean", "sum": "sum", "max": "max", "min": "min"}


class AdaDQNStrategy(DDPStrategy, metaclass=AllowedOnMPS):
    """``DDPStrategy`` without the DDP wrapper: the gradients travel through ``AdaDQN`` alone.

    It takes ``DDPStrategy``'s arguments; those that configure the wrapper have no effect. Launching, the
    split of the data, metrics and checkpoints are Lightning's own. Between sites, each site runs a trainer
    of its own devices on its own data, and ``sync_dist`` reduces over the sites during ``fit``.
    """

    _ranks: Ranks | None = None  # during fit
    _accumulation_differs = False  # between the sites, which then meet only in the last batch of each step
    _size = 1.0  # this site's processes, as a multiple of the sites' mean

    @property
    def distributed_sampler_kwargs(self) -> dict[str, Any]:
        seed = shuffling_seed(int(os.environ.get("PL_GLOBAL_SEED", 0)))
        return {**super().distributed_sampler_kwargs, "seed": seed}

    def set_world_ranks(self) -> None:
        if isinstance(self.accelerator, MPSAccelerator) and self.num_nodes > 1:
            raise ValueError(
                'Lightning runs only one process on MPS: pass accelerator="cpu", or make each Mac a site'
            )
        super().set_world_ranks()

    def _configure_launcher(self) -> None:
        # One process has no others to start, and a notebook refuses the launcher that would start them.
        if self._start_method != "popen" or max(self.world_size, self.num_nodes * self.num_processes) > 1:
            super()._configure_launcher()

    def setup_distributed(self) -> None:
        # One process needs no process group, whose store would listen on a port.
        if self.world_size > 1:
            super().setup_distributed()

    def setup(self, trainer: Trainer) -> None:
        if trainer.state.fn == TrainerFn.FITTING:
            self._open_ranks()
        if self.world_size > 1:
            super().setup(trainer)
        else:
            Strategy.setup(self, trainer)
        if self._ranks is not None:
            self._begin_fit(trainer, self._ranks)

    def configure_ddp(self) -> None:
        """Leave the module unwrapped."""

    def _setup_model(self, model: nn.Module) -> nn.Module:  # type: ignore[override]
        return model

    def setup_optimizers(self, trainer: Trainer) -> None:
        earlier = self._adadqns()
        super().setup_optimizers(trainer)
        for optimizer in earlier:
            if optimizer not in self.optimizers:
                optimizer.close()
        for given in self.optimizers:
            cure = "return torchdqn.AdaDQN(self.parameters()) from configure_optimizers"
            optimizer = require_adadqn(given, cure)
            bind(optimizer, self._module)
            # Lightning refuses to clip the gradients of an optimizer that handles overflows itself.
            let_scaler_skip(optimizer, True)

    def on_train_start(self) -> None:
        for optimizer in self._adadqns():  # only now has a checkpoint been loaded into them
            require_one_model(optimizer)
        if self._ranks is not None and self._accumulation_differs:
            _require_equal_steps(self._module.trainer, self._ranks)

    def process_dataloader(self, dataloader: Any) -> Any:
        if self._ranks is not None and self._ranks.size > 1 and self._module.trainer.training:
            unit = self._module.trainer.accumulate_grad_batches if self._accumulation_differs else 1
            return evened(dataloader, self._ranks, unit)
        return dataloader

    def optimizer_step(
        self, optimizer: Optimizer, closure: Callable[[], Any], model: nn.Module | None = None, **kwargs: Any
    ) -> Any:
        scaler = getattr(self.precision_plugin, "scaler", None)
        if scaler is None or not isinstance(optimizer, AdaDQN):
            return super().optimizer_step(optimizer, closure, model, **kwargs)
        steps, scale = optimizer.stats.steps, scaler.get_scale()
        result = super().optimizer_step(optimizer, closure, model, **kwargs)
        if optimizer.stats.steps == steps:
            # The scaler skips the step after an overflow, and Lightning if training_step returned None, as a
            # site's may. The other ranks wait for this one's part in the exchange all the same.
            overflowed = scaler.get_scale() < scale
            if not overflowed:
                optimizer.zero_grad()
            vars(optimizer)["found_inf"] = overflowed
            try:
                optimizer.step()
            finally:
                del vars(optimizer)["found_inf"]
        return result

    def on_validation_start(self) -> None:
        self._synchronize()

    def on_train_end(self) -> None:
        self._synchronize()

    def lightning_module_state_dict(self) -> dict[str, Any]:
        # Sites may save at different times, and a rank that has failed saves alone.
        is_running = self._module.trainer.state.status == TrainerStatus.RUNNING
        if self.world_size > 1 and is_running and not between_sites():
            self._synchronize()
        return super().lightning_module_state_dict()

    def reduce(self, tensor: Tensor, group: Any = None, reduce_op: Any = "mean") -> Tensor:
        if self._sites is None or not isinstance(tensor, Tensor):
            return super().reduce(tensor, group, reduce_op)
        name = str(getattr(reduce_op, "name", reduce_op or "sum")).lower()
        if name not in _REDUCTIONS:
            raise ValueError(f"between sites, reduce_op is one of {', '.join(_REDUCTIONS)}, not {reduce_op}")
        if self.world_size > 1:
            tensor = super().reduce(tensor.clone(), group, reduce_op)
        if _REDUCTIONS[name] == "mean" and self._size != 1:  # over processes, so that each row counts alike
            tensor = tensor * self._size
        return self._sites.reduce(tensor, _REDUCTIONS[name])

    def reduce_boolean_decision(self, decision: bool, all: bool = True) -> bool:
        if self._sites is None:
            return super().reduce_boolean_decision(decision, all)
        ((every, some),) = self._sites.ranges(int(decision))
        return bool(every if all else some)

    def broadcast(self, obj: Any, src: int = 0) -> Any:
        # Lightning broadcasts decisions, such as the end of max_time, and folders, which are a site's own.
        if self._sites is not None and isinstance(obj, bool):
            return self.reduce_boolean_decision(obj and self.global_rank == src, all=False)
        return super().broadcast(obj, src)

    def on_exception(self, exception: BaseException) -> None:
        if self._ranks is not None:
            self._ranks.close(exception)
            for optimizer in self.optimizers:
                abandon(optimizer, exception)

    def teardown(self) -> None:
        if self._ranks is not None:
            self._ranks.close()
            self._ranks = None
            vars(self.precision_plugin).pop("clip_grad_by_norm", None)
        for optimizer in self._adadqns():
            let_scaler_skip(optimizer, False)
        super().teardown()

    @property
    def _module(self) -> LightningModule:
        assert self.lightning_module is not None
        return self.lightning_module

    @property
    def _sites(self) -> Ranks | None:
        if self._ranks is None or not between_sites():
            return None
        trainer = self._module.trainer
        is_apart = self._accumulation_differs and trainer.training and trainer.fit_loop._should_accumulate()
        return None if is_apart else self._ranks

    def _adadqns(self) -> list[AdaDQN]:
        return [optimizer for optimizer in self.optimizers if isinstance(optimizer, AdaDQN)]

    def _open_ranks(self) -> None:
        ranks = Ranks(self.root_device)
        if ranks.processes != self.world_size:
            raise ValueError(
                f"{ranks.processes} ranks were launched, but Lightning counts {self.world_size}: set "
                "devices and num_nodes to match the launcher, and pass no LightningEnvironment in plugins"
            )
        self._ranks = ranks

    def _begin_fit(self, trainer: Trainer, ranks: Ranks) -> None:
        ranks.wait_like(self._adadqns())
        limits = "max_epochs", "max_steps", "check_val_every_n_epoch"
        plan = {name: getattr(trainer, name) or 0 for name in limits}
        if between_sites():
            (fewest, most), (smallest, largest) = ranks.ranges(
                trainer.accumulate_grad_batches, self.world_size
            )
            self._accumulation_differs, self._size = fewest != most, 1.0
            if smallest != largest:
                own = torch.tensor(float(self.world_size), device="cpu")
                self._size = float(own / ranks.reduce(own, "mean"))
        else:  # Lightning itself meets the other processes in every batch
            plan["accumulate_grad_batches"] = trainer.accumulate_grad_batches
        plan["whether they validate"] = int(trainer.enable_validation)
        plan["whether they clip"] = int(bool(trainer.gradient_clip_val))
        ranks.require_equal(
            plan, "give every rank's Trainer the same arguments, and all or none validation data"
        )
        ranks.require_own_folder(getattr(trainer.checkpoint_callback, "dirpath", None))
        self._synchronize()
        clippings: dict[Optimizer, CommonClipping] = {
            optimizer: CommonClipping(ranks, optimizer) for optimizer in self._adadqns()
        }

        def clip_grad_by_norm(optimizer: Optimizer, clip_val: float) -> None:
            unwrapped = getattr(optimizer, "optimizer", optimizer)  # manual optimization passes a wrapper
            clippings[unwrapped].clip(self.precision_plugin.main_params(unwrapped), clip_val)

        # Clipping belongs to the precision plugin, which may be any of Lightning's or the user's own.
        vars(self.precision_plugin)["clip_grad_by_norm"] = clip_grad_by_norm

    def _synchronize(self) -> None:
        if self._ranks is not None and self._ranks.size > 1:
            for optimizer in self._adadqns():
                synchronize(optimizer, self._module)


def _require_equal_steps(trainer: Trainer, ranks: Ranks) -> None:
    """Lightning counts these in batches, but sites that accumulate differently must meet at one step."""
    unit, batches, interval = (
        trainer.accumulate_grad_batches,
        trainer.num_training_batches,
        trainer.val_check_batch,
    )
    if not trainer.enable_validation or interval in (None, batches, math.inf):
        interval = 0
    timers = (timer for timer in trainer.callbacks if isinstance(timer, Timer))  # type: ignore[attr-defined]
    is_timed = any(timer._interval == "step" and timer._duration is not None for timer in timers)
    if ranks.ranges(int(is_timed or bool(interval % unit))) != [(0, 0)]:
        raise ValueError(
            "the sites differ in accumulate_grad_batches, so they can validate and stop only after a whole "
            'step: make val_check_interval a multiple of it, and use Timer(interval="epoch") for max_time'
        )
    ranks.require_equal(
        {
            "the steps in an epoch": 0 if batches == math.inf else math.ceil(batches / unit),
            "the steps between validations": int(interval // unit),
        },
        "give limit_train_batches and val_check_interval in proportion to accumulate_grad_batches",
    )
