"""Hugging Face Transformers: ``AdaDQNTrainer`` in place of ``Trainer``."""

import contextlib
import functools
import math
import re
import warnings
import zlib
from collections.abc import Iterable, Iterator
from numbers import Real
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor, nn

from .._checkpoints.files import dump, replacing
from .._optim.contract.adadqn import AdaDQN
from .._optim.contract.trainers import add_identity, bind, is_sharded
from ._clipping import CommonClipping
from ._optimizers import abandon, require_adadqn, require_one_model, synchronize
from ._ranks import Ranks, between_sites, shuffling_seed
from ._resuming import Wish, common_checkpoint

try:
    from accelerate.optimizer import AcceleratedOptimizer  # type: ignore[import-untyped]
    from accelerate.utils import save_fsdp_model  # type: ignore[import-untyped]
    from transformers import Trainer, TrainerCallback, TrainerControl, TrainerState, TrainingArguments
    from transformers.trainer import OPTIMIZER_NAME, SCHEDULER_NAME
    from transformers.trainer_utils import EvalLoopOutput, TrainOutput, has_length
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"AdaDQNTrainer needs Transformers and Accelerate ({error}): run pip install transformers accelerate",
        name=error.name,
    ) from error

__all__ = ["AdaDQNTrainer"]

_OWN = re.compile(".*_(time|runtime|per_second)|epoch|.*num_(input_)?tokens(_seen)?")  # metrics of one site
_WRAP = (
    'pass optimizer_cls_and_kwargs=(AdaDQN, {"local_optimizer": functools.partial(YourOptimizer, lr=...)})'
)


class AdaDQNTrainer(Trainer):
    """``Trainer`` with ``AdaDQN`` in place of DDP and AdamW. It takes ``Trainer``'s arguments.

    ``learning_rate`` becomes ``adamw_lr``. Other settings of the optimizer go in
    ``optimizer_cls_and_kwargs=(AdaDQN, {...})``. To combine it with another subclass of ``Trainer``, put it
    first: ``class Mine(AdaDQNTrainer, Seq2SeqTrainer)``.
    """

    _run: "_Run | None" = None  # during train
    _made: AdaDQN | None = None  # the latest optimizer that this trainer made

    def create_accelerator_and_postprocess(self) -> None:
        _require_supported(self.args.fsdp, self.args.deepspeed or self.args.parallelism_config)
        super().create_accelerator_and_postprocess()
        # The configuration of accelerate launch can ask for these too.
        is_fsdp_1 = self.is_fsdp_enabled and not self.accelerator.is_fsdp2
        _require_supported(self.is_fsdp_enabled, self.is_deepspeed_enabled or is_fsdp_1)
        accelerator = self.accelerator
        if between_sites():
            seed = self.args.seed if self.args.data_seed is None else self.args.data_seed
            accelerator.dataloader_config.data_seed = shuffling_seed(seed)
        # Trainer has no hook for either. In evaluation mode, Accelerate does all but wrap the model in DDP.
        self._clip_own_gradient = accelerator.clip_grad_norm_
        vars(accelerator).update(
            prepare_model=functools.partial(accelerator.prepare_model, evaluation_mode=True),
            clip_grad_norm_=self._clip,
        )

    def create_optimizer(self, *args: Any, **kwargs: Any) -> torch.optim.Optimizer:
        if self.optimizer is not None:
            return self.optimizer
        if self._made is not None:  # with model_init, each call of train makes a new one
            self._made.close()
        given = self.optimizer_cls_and_kwargs
        settings = {"exchange": "shared", "timeout": self.args.ddp_timeout, **self._settings()}
        # Trainer reads a key "model" as the parameters, so the model goes in by bind.
        settings.pop("model", None)
        self.optimizer_cls_and_kwargs = AdaDQN, settings
        try:
            self._made = require_adadqn(super().create_optimizer(*args, **kwargs), _WRAP)
        finally:
            self.optimizer_cls_and_kwargs = given
        return self._made

    def train(self, resume_from_checkpoint: Wish = None, *args: Any, **kwargs: Any) -> TrainOutput:
        settings = getattr(
            _unwrapped(self.optimizer), "settings", (self.optimizer_cls_and_kwargs or ({},))[-1]
        )
        ranks = Ranks(self.args.device, settings.get("timeout", self.args.ddp_timeout))
        if ranks.processes != self.args.world_size:
            raise ValueError(
                f"{ranks.processes} ranks were launched, but Trainer counts {self.args.world_size}, so all "
                "would read the same batches and write the same files: without a GPU, pass use_cpu=True to "
                "TrainingArguments"
            )
        self._run = _Run(ranks)
        self.add_callback(self._run)  # last, to see what the other callbacks have decided
        self.callback_handler.callbacks.insert(0, self._run.metrics)  # before those that read the logs
        try:
            checkpoint: Any = common_checkpoint(ranks, str(self.args.output_dir), resume_from_checkpoint)
            output: TrainOutput = super().train(checkpoint, *args, **kwargs)
        except BaseException as error:
            ranks.close(error)
            abandon(_unwrapped(self.optimizer), error)
            raise
        finally:
            self.remove_callback(self._run)
            self.remove_callback(self._run.metrics)
            self._run = None
        ranks.close()
        return output

    def training_step(self, model: nn.Module, inputs: Any, num_items_in_batch: Any = None) -> Tensor:
        """Where sites accumulate differently, make sure that each ends with the mean over its batches.

        ``Trainer`` leaves that to any model whose ``forward`` takes ``**kwargs``, but BERT's classifier and
        others ignore the count of items, and a site would weigh as many times as it has batches. With the
        count of an average batch, both kinds of model give the sum.
        """
        is_left_to_model = (
            self.model_accepts_loss_kwargs
            and num_items_in_batch is not None
            and self.compute_loss_func is None
            and getattr(self, "loss_is_scaled_for_ga", None) is None
        )
        if not (is_left_to_model and self._run is not None and self._run.accumulation_differs):
            return super().training_step(model, inputs, num_items_in_batch)
        batches, backward = self.current_gradient_accumulation_steps, self.accelerator.backward
        vars(self.accelerator)["backward"] = lambda loss, **options: backward(loss / batches, **options)
        try:
            return super().training_step(model, inputs, num_items_in_batch / batches) / batches
        finally:
            vars(self.accelerator)["backward"] = backward

    def evaluate(self, *args: Any, **kwargs: Any) -> dict[str, float]:
        with contextlib.nullcontext() if self._run is None else self._run.metrics.evaluating():
            return super().evaluate(*args, **kwargs)

    def evaluation_loop(self, *args: Any, **kwargs: Any) -> EvalLoopOutput:
        output: EvalLoopOutput = super().evaluation_loop(*args, **kwargs)
        if self._run is not None and between_sites() and output.metrics is not None:
            self._run.metrics.share(output.metrics, output.num_samples or 0)
        return output

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        if "loss" in logs and isinstance(optimizer := _unwrapped(self.optimizer), AdaDQN):
            logs["bytes_sent"] = optimizer.stats.bytes_sent
        super().log(logs, *args, **kwargs)

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        if _is_sharded(self.optimizer):
            return self._save_whole_state(output_dir)
        super()._save_optimizer_and_scheduler(output_dir)
        # Rank 0's state would do for all. With its own, which holds what it has yet to send, a rank resumes
        # bit for bit.
        if self.args.process_index > 0:
            path = self._own_state(output_dir)
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path, path.with_suffix(".partial")) as stream:
                dump(_unwrapped(self.optimizer).state_dict(), stream)
        return None

    def _save_whole_state(self, output_dir: str) -> None:
        """In the files of an unsharded run, so that it loads in any layout."""
        if self.is_fsdp_enabled:
            plugin = self.accelerator.state.fsdp_plugin
            save_fsdp_model(plugin, self.accelerator, self.model, output_dir, adapter_only=True)
        assert self.lr_scheduler is not None
        parts = {OPTIMIZER_NAME: _unwrapped(self.optimizer), SCHEDULER_NAME: self.lr_scheduler}
        for name, state in [(name, part.state_dict()) for name, part in parts.items()]:
            if self.args.should_save:
                torch.save(state, Path(output_dir, name))

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        if _is_sharded(self.optimizer):
            if checkpoint is not None and Path(checkpoint, OPTIMIZER_NAME).is_file():
                for name, part in {OPTIMIZER_NAME: self.optimizer, SCHEDULER_NAME: self.lr_scheduler}.items():
                    state = torch.load(Path(checkpoint, name), "cpu", weights_only=True, mmap=True)
                    _unwrapped(part).load_state_dict(state)
            return
        super()._load_optimizer_and_scheduler(checkpoint)
        if checkpoint is not None and (path := self._own_state(checkpoint)).is_file():
            _unwrapped(self.optimizer).load_state_dict(torch.load(path, "cpu", weights_only=True))

    def _own_state(self, checkpoint: str) -> Path:
        return Path(checkpoint, f"optimizer_rank{self.args.process_index}_of_{self.args.world_size}.pt")

    def _clip_grad_norm(self, model: nn.Module) -> Any:
        """``Trainer`` would clip a partly sharded model by itself, and so each site by its own norm."""
        return self._clip(model.parameters(), self.args.max_grad_norm)

    def _clip(self, parameters: Iterable[Tensor], max_norm: float, norm_type: float = 2.0) -> Any:
        if self._run is None or math.isinf(max_norm):  # with inf, Trainer only measures
            return self._clip_own_gradient(parameters, max_norm, norm_type)
        self.accelerator.unscale_gradients()
        return self._run.clipping.clip(parameters, max_norm, norm_type)

    def _settings(self) -> dict[str, Any]:
        """The arguments of ``AdaDQN`` that stand for the optimizer that ``Trainer`` would have made."""
        args, given = self.args, self.optimizer_cls_and_kwargs
        if given is not None and given[0] is AdaDQN:
            sized = given[1].keys() & {"lr", "adamw_lr", "local_optimizer"}
            return given[1] if sized else {"adamw_lr": args.learning_rate, **given[1]}
        if given is None and re.match("(paged_)?adamw", getattr(args.optim, "value", args.optim)):
            for name in ("adam_beta1", "adam_beta2", "adam_epsilon"):
                if getattr(args, name) != getattr(TrainingArguments, name):
                    warnings.warn(
                        f"{name} has no effect on AdaDQN's built-in step; to run AdamW itself, {_WRAP}",
                        stacklevel=2,
                    )
            return {"adamw_lr": args.learning_rate}
        kind, options = given or self.get_optimizer_cls_and_kwargs(args, cast(Any, self.model))
        # Others want hooks in the model, or calls of their own from the trainer.
        if (
            not kind.__module__.startswith(("torch.optim", "transformers.optimization"))
            or "params" in options
        ):
            raise ValueError(
                f"AdaDQNTrainer cannot run {kind.__name__} by itself: leave optim and "
                f"optimizer_cls_and_kwargs out, or, if it needs only its step() called, {_WRAP}"
            )
        return {"local_optimizer": functools.partial(kind, **options)}


class _Run(TrainerCallback):
    """One call of ``train``: checks that the ranks fit together, and keeps their models equal."""

    clipping: CommonClipping
    accumulation_differs = False

    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks
        self.metrics = _SharedMetrics(ranks)

    def on_train_begin(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        self._model: nn.Module = kwargs["model"]
        self._optimizer = require_adadqn(_unwrapped(kwargs["optimizer"]), f"leave it out, or {_WRAP}")
        bind(self._optimizer, self._model)
        add_identity(self._optimizer, _identity(self._model, kwargs.get("processing_class")))
        require_one_model(self._optimizer)
        self.ranks.wait_like([self._optimizer])
        self.clipping = CommonClipping(self.ranks, self._optimizer)
        self.ranks.require_equal(
            {"the step that they resume from": state.global_step},
            "resume all from the same checkpoint, as resume_from_checkpoint=True does",
        )
        self.ranks.require_equal(
            _plan(args, state, kwargs["train_dataloader"]),
            "give all the same arguments. If their data, batch size or accumulation differ, set max_steps, "
            "and evaluate, save and log by steps instead of epochs",
        )
        ((fewest, most),) = self.ranks.ranges(args.gradient_accumulation_steps)
        self.accumulation_differs = fewest != most
        self.ranks.require_own_folder(None if args.save_strategy == "no" else args.output_dir)
        self._synchronize()

    def on_step_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        if control.should_evaluate or control.should_save or control.should_training_stop:
            self._synchronize()

    on_epoch_end = on_step_end

    def _synchronize(self) -> None:
        self.clipping.restart()
        if self.ranks.size > 1:
            synchronize(self._optimizer, self._model)


class _SharedMetrics(TrainerCallback):
    """Equal metrics make the sites stop together, and choose the same best checkpoint."""

    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks
        self._is_evaluating = False
        self._unlogged: tuple[set[str], int] | None = None  # the names last shared, and this site's rows

    @contextlib.contextmanager
    def evaluating(self) -> Iterator[None]:
        before, self._is_evaluating = self._is_evaluating, True
        try:
            yield
        finally:
            self._is_evaluating, self._unlogged = before, None

    def share(self, metrics: dict[str, float], rows: int) -> None:
        metrics.update(_means(self._ranks, metrics, rows))
        self._unlogged = (set(metrics), rows) if self._is_evaluating else None

    def on_log(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        """Subclasses such as TRL's add metrics of their own only as they log the evaluation."""
        logs = kwargs["logs"]
        if self._unlogged is not None and not self._unlogged[0].isdisjoint(logs):
            (shared, rows), self._unlogged = self._unlogged, None
            means = _means(self._ranks, {name: logs[name] for name in logs.keys() - shared}, rows)
            logs.update(means)
            state.log_history[-1].update(means)


def _identity(model: nn.Module, processor: Any) -> dict[str, Any]:
    """What gives the model's inputs and outputs their meaning."""
    config, tokenizer = getattr(model, "config", None), getattr(processor, "tokenizer", processor)
    labels, numbers = (getattr(config, name, None) or {} for name in ("id2label", "label2id"))
    identity = {"labels": labels}
    if any(labels.get(number) != name for name, number in numbers.items()):
        identity["label2id"] = numbers
    with contextlib.suppress(AttributeError, NotImplementedError):
        identity["vocabulary"] = tokenizer.get_vocab()
    return identity


def _plan(args: TrainingArguments, state: TrainerState, loader: Any) -> dict[str, int]:
    """What decides when a rank waits for the others."""
    epoch = math.ceil(len(loader) / args.gradient_accumulation_steps) if has_length(loader) else 0
    events = {
        "evaluations": (args.eval_strategy, state.eval_steps),
        "checkpoints": (args.save_strategy, state.save_steps),
    }
    if not between_sites():
        events["logs"] = args.logging_strategy, state.logging_steps
    plan = {"the number of steps": state.max_steps, "whether they clip": int(bool(args.max_grad_norm))}
    for name, (strategy, steps) in events.items():
        plan[f"the steps between {name}"] = (
            int(steps) if strategy == "steps" else epoch * (strategy == "epoch")
        )
    return plan


def _means(ranks: Ranks, metrics: dict[str, float], rows: int) -> dict[str, float]:
    """The mean of each metric over the sites, weighted by their ``rows``."""
    names = sorted(name for name in metrics if isinstance(metrics[name], Real) and not _OWN.fullmatch(name))
    ranks.require_equal(
        {"the checksum of their metrics' names": zlib.crc32(" ".join(names).encode())},
        f"compute the same metrics at every site (here: {', '.join(names)})",
    )
    values = torch.tensor([1.0, *(metrics[name] for name in names)], dtype=torch.float64, device="cpu")
    sums = ranks.reduce(rows * values, "sum")
    return dict(zip(names, (sums[1:] / sums[0]).tolist(), strict=True))


def _unwrapped(optimizer: Any) -> Any:
    while isinstance(optimizer, AcceleratedOptimizer):
        optimizer = optimizer.optimizer
    return optimizer


def _is_sharded(optimizer: Any) -> bool:
    return isinstance(optimizer := _unwrapped(optimizer), AdaDQN) and is_sharded(optimizer)


def _require_supported(fsdp: object, others: object) -> None:
    if others:
        raise ValueError(
            "AdaDQNTrainer cannot be combined with DeepSpeed, FSDP1 or parallelism_config: to shard the "
            'model within a site, use FSDP2, with fsdp=True and fsdp_config={"version": 2}'
        )
    if fsdp and not between_sites():
        raise ValueError(
            "AdaDQNTrainer cannot be combined with FSDP over all its ranks, which would leave nothing for it "
            "to send: make each machine a site with TORCHDQN_SITE, leave fsdp out, or use Trainer"
        )
