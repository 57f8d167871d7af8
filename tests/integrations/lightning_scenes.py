"""What each of two processes does with Lightning."""

import gc
import os
from pathlib import Path
from unittest import mock

import lightning
import pytest
import torch
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.callbacks import BaseFinetuning, EarlyStopping, LambdaCallback, ModelCheckpoint
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.trainer.connectors import accelerator_connector
from loopback_sites import eventually
from processes import ROOT
from scenes import flat, gradient_bytes, printed, refusal, tcp_bytes_received
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from torchdqn import AdaDQN, NetworkError
from torchdqn.integrations.lightning import AdaDQNStrategy


class Classifier(lightning.LightningModule):
    def __init__(self, seed=0, width=16, optimizer=AdaDQN):
        super().__init__()
        torch.manual_seed(seed)
        self.body = nn.Sequential(
            nn.Linear(4, width), nn.LayerNorm(width), nn.ReLU(), nn.Linear(width, width)
        )
        self.head = nn.Linear(width, 4)
        self.make_optimizer = optimizer
        self.own = 0.0  # a number that differs between the ranks
        self.seen = []

    def training_step(self, batch):
        inputs, targets, index = batch
        self.seen += index.tolist()
        self.log("own_in_training", self.own, sync_dist=True)
        return nn.functional.cross_entropy(self.head(self.body(inputs)), targets)

    def validation_step(self, batch):
        inputs, targets, _ = batch
        right = self.head(self.body(inputs)).argmax(1) == targets
        self.log("accuracy", right.float().mean(), sync_dist=True)
        self.log("own", self.own, sync_dist=True)
        self.log("most", self.own, sync_dist=True, reduce_fx="max")
        self.log("unsynced", (self.own - 0.5) * self.current_epoch)

    def configure_optimizers(self):
        return self.make_optimizer(p for p in self.parameters() if p.requires_grad)


def rows(count, labels=(0, 1, 2, 3)):
    targets = torch.tensor(labels).repeat(count)[:count]
    noise = torch.randn(count, 4, generator=torch.Generator().manual_seed(count))
    return TensorDataset(torch.eye(4)[targets] + 0.1 * noise, targets, torch.arange(count))


def loader(*arguments):
    return DataLoader(rows(*arguments), batch_size=8)


class Stream(IterableDataset):
    def __init__(self, count):
        self.rows = rows(count)

    def __iter__(self):
        return iter(self.rows)


def make(**arguments):
    defaults = {
        "accelerator": "cpu",
        "strategy": AdaDQNStrategy(),
        "devices": int(os.environ.get("LOCAL_WORLD_SIZE", 1)),
        "max_epochs": 2,
        "enable_checkpointing": any(isinstance(c, ModelCheckpoint) for c in arguments.get("callbacks", ())),
    }
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return lightning.Trainer(**quiet, **defaults | arguments)


def half_precision():
    return MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=256.0))


def gradient_of(model):
    return torch.cat([p.grad.flatten() for p in model.parameters()])


def released_recipe(rank, folder):
    return printed(Path(__file__).with_name("released_lightning.py"))


def released_recipe_with_16_mixed_and_clipping(rank, folder):
    norms = []
    model = Classifier(optimizer=lambda parameters: AdaDQN(parameters, stochastic=True))
    measure = LambdaCallback(on_train_batch_end=lambda *_: norms.append(float(gradient_of(model).norm())))
    plugins = [half_precision(), LightningEnvironment()]
    trainer = make(strategy="auto", devices=1, plugins=plugins, gradient_clip_val=0.01, callbacks=[measure])
    trainer.fit(model, loader(16))
    return norms


def example(rank, folder):
    return printed(ROOT / "examples" / "with_lightning.py")


def train_save_resume(rank, folder, data=None):
    def scheduled(parameters):
        optimizer = AdaDQN(parameters)
        steps = model.trainer.estimated_stepping_batches  # which loads the data before there is an optimizer
        schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.1, total_iters=steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def trainer(directory, *callbacks):
        saving = ModelCheckpoint(directory, "{epoch}", save_top_k=-1)
        return make(
            max_epochs=4, accumulate_grad_batches=2, gradient_clip_val=1.0, callbacks=[saving, *callbacks]
        )

    data, marks = data or loader(192), []
    meter = LambdaCallback(on_train_epoch_end=lambda *_: marks.append(tcp_bytes_received()))
    model = first = Classifier(rank, 384, scheduled)
    first.own = float(rank)
    whole = trainer(folder, meter)
    whole.fit(first, data, loader(32))
    stats = whole.optimizers[0].stats
    result = {
        "ranks": (whole.global_rank, whole.world_size),
        "weights": flat(first),
        "seen": first.seen,
        "metrics": {name: float(value) for name, value in whole.callback_metrics.items()},
        "files": sorted(path.name for path in folder.iterdir()),
        "share counted": stats.bytes_sent / (24 * gradient_bytes(first)),
        "share on the wire": marks[0] and (marks[-1] - marks[0]) / (18 * gradient_bytes(first)),
    }
    model = Classifier(7, 384, scheduled)
    resumed = trainer(folder / "resumed")
    resumed.fit(model, data, loader(32), ckpt_path=folder / "epoch=1.ckpt")
    return result | {
        "resumed": flat(model),
        "batches after resuming": len(model.seen) // 8,
        "steps": [(each.global_step, each.optimizers[0].stats.steps) for each in (whole, resumed)],
        "rates": [each.optimizers[0].param_groups[0]["lr"] for each in (whole, resumed)],
        "accuracy after resuming": resumed.validate(model, loader(32), verbose=False)[0]["accuracy"],
    }


def early_stopping(rank, folder):
    """Only rank 0's number stops improving."""
    model = Classifier()
    model.own = float(rank)
    trainer = make(max_epochs=20, callbacks=[EarlyStopping("unsynced", mode="max", patience=2)])
    trainer.fit(model, loader(32), loader(16))
    return trainer.current_epoch, flat(model)


def mixed_precision(rank, folder):
    """Rank 1's gradients are larger. They overflow in its third step; in its fourth a site has no loss."""
    nothing = None if "TORCHDQN_SITE" in os.environ else 1.0  # under a process group, Lightning forbids it

    class Mishaps(Classifier):
        def training_step(self, batch, batch_idx):
            factor = {0: 1.0, 1: 10.0, 2: float("inf"), 3: nothing}.get(batch_idx, 1.0) if rank else 1.0
            loss = super().training_step(batch)
            return factor and factor * loss

        def on_before_optimizer_step(self, optimizer):
            if self.global_step in (1, 2):
                gradients.append(gradient_of(self))

        def on_train_batch_end(self, outputs, batch, batch_idx):
            if batch_idx in (1, 2):
                gradients.append(gradient_of(self))

    model, gradients = Mishaps(), []
    trainer = make(max_epochs=1, plugins=[half_precision()], gradient_clip_val=0.01)
    trainer.fit(model, loader(8 * 6 * trainer.world_size))
    return gradients, trainer.optimizers[0].stats.steps, flat(model)


def uneven_batches(rank, folder):
    results = []
    for data in (rows(16 + 24 * rank), Stream(40 - 24 * rank)):
        model = Classifier()
        trainer = make(use_distributed_sampler=False, callbacks=[ModelCheckpoint(folder)])
        trainer.fit(model, DataLoader(data, batch_size=8), loader(8 + 8 * rank))
        results.append((trainer.global_step, model.seen, flat(model)))
    return results


def unfreezing(rank, folder):
    class Thaw(BaseFinetuning):
        def freeze_before_training(self, module):
            self.freeze(module.body)

        def finetune_function(self, module, epoch, optimizer):
            if epoch == 1:
                frozen.append(flat(module.body))
                self.unfreeze_and_add_param_group(module.body, optimizer)
            elif epoch > 1:  # on resuming, Lightning restores the group but freezes it again
                self.make_trainable(module.body)

    model, frozen = Classifier(seed=rank), []
    make(callbacks=[Thaw(), ModelCheckpoint(folder, "last")]).fit(model, loader(32))
    resumed = Classifier(seed=7)
    make(max_epochs=3, callbacks=[Thaw()]).fit(resumed, loader(32), ckpt_path=folder / "last.ckpt")
    return flat(Classifier(seed=0).body), frozen[0], flat(model.body), flat(resumed.body)


def batch_norm(rank, folder):
    model = Classifier()
    model.body.insert(0, nn.BatchNorm1d(4, momentum=None))
    data = rows(32, (2 * rank, 2 * rank + 1))
    trainer = make(max_epochs=1, use_distributed_sampler=False, callbacks=[ModelCheckpoint(folder, "last")])
    trainer.fit(model, DataLoader(data, batch_size=8))
    saved = torch.load(folder / "last.ckpt")["state_dict"]["body.0.running_mean"]
    return data.tensors[0].mean(0), model.body[0].running_mean, saved


def two_optimizers_by_hand(rank, folder):
    class Manual(Classifier):
        def training_step(self, batch):
            for optimizer in self.optimizers():
                self.toggle_optimizer(optimizer)
                optimizer.zero_grad()
                self.manual_backward(super().training_step(batch))
                self.clip_gradients(optimizer, 1.0)
                optimizer.step()
                self.untoggle_optimizer(optimizer)

        def configure_optimizers(self):
            return AdaDQN(self.body.parameters()), AdaDQN(self.head.parameters())

    model, trainer = Manual(seed=rank), make(max_epochs=6)
    model.automatic_optimization = False
    trainer.fit(model, loader(96), loader(32))
    return float(trainer.callback_metrics["accuracy"]), flat(model)


def refusals(rank, folder):
    def fitting(optimizer=AdaDQN, data=None, **arguments):
        return refusal(make(**arguments).fit, Classifier(optimizer=optimizer), data or loader(16))

    empty = DataLoader(Stream(8 * rank), batch_size=8)
    return {
        "AdamW": fitting(torch.optim.AdamW),
        "gossip": fitting(lambda parameters: AdaDQN(parameters, max_local_steps=4)),
        "full gradients": fitting(lambda parameters: AdaDQN(parameters, stochastic=False)),
        "epochs": fitting(max_epochs=1 + rank),
        "empty": refusal(make().fit, Classifier(), empty),
    }


def one_rank_raises(rank, folder):
    """It comes last, since it leaves the process group in disorder."""

    def fail(trainer, *_):
        if rank == 1 and trainer.global_step == 1:
            raise KeyError("a fault in the user's code")

    with pytest.raises((KeyError, NetworkError)) as caught:
        make(callbacks=[LambdaCallback(on_before_backward=fail)]).fit(Classifier(), loader(64))
    return caught.type, str(caught.value)


def sites_train_and_resume(rank, folder):
    """Each site has two of the labels, its own number of rows, and its own folder."""
    result = train_save_resume(rank, folder / str(rank), loader(96 - 40 * rank, (2 * rank, 2 * rank + 1)))
    shared = refusal(make(callbacks=[ModelCheckpoint(folder)]).fit, Classifier(), loader(16))
    return result | {"one folder": shared}


def a_site_is_late(rank, folder):
    """Site 1 validates until site 0, which waits in ``sync_dist``, has given up or half a minute is over."""

    def dawdle(trainer, *_):
        if rank == 1 and not trainer.sanity_checking:
            eventually(folder.exists, 30)

    model = Classifier(optimizer=lambda parameters: AdaDQN(parameters, timeout=5))
    trainer = make(max_epochs=1, callbacks=[LambdaCallback(on_validation_batch_start=dawdle)])
    with pytest.raises(NetworkError) as caught:
        trainer.fit(model, loader(8), loader(8))
    folder.mkdir(parents=True, exist_ok=True)
    return str(caught.value)


def forget_the_launcher():
    for name in ("RANK", "WORLD_SIZE", "LOCAL_RANK", "LOCAL_WORLD_SIZE", "TORCHELASTIC_RUN_ID"):
        os.environ.pop(name)


def notebook_and_mac(rank, folder):
    """The steps of one device in each, and what else a Mac does. Its device is the CPU here."""

    def steps(**arguments):
        trainer = make(**arguments)
        trainer.fit(Classifier(), loader(16))
        assert type(trainer.strategy) is AdaDQNStrategy
        return trainer.optimizers[0].stats.steps, type(trainer.accelerator).__name__

    forget_the_launcher()
    with mock.patch.object(accelerator_connector, "_IS_INTERACTIVE", True):
        results = {"notebook": steps()}
    with mock.patch.multiple(
        MPSAccelerator,
        is_available=staticmethod(lambda: True),
        parse_devices=staticmethod(lambda devices: [0]),
        get_parallel_devices=staticmethod(lambda devices: [torch.device("cpu")]),
        setup_device=lambda self, device: None,
    ):
        return results | {
            "mac": steps(accelerator="mps"),
            "ddp": refusal(make, accelerator="auto", strategy=DDPStrategy()),
            "two macs": refusal(make, accelerator="mps", num_nodes=2),
            "cpu processes": make(devices=2).strategy.launcher.num_processes,
        }


def no_search(rank, folder):
    """Neither the heap nor the caller's frame is looked at."""
    trainer = make(plugins=[half_precision()], gradient_clip_val=0.01)
    with (
        mock.patch.object(gc, "get_objects", None),
        mock.patch.object(AdaDQN, "_step_supports_amp_scaling", True),
    ):
        trainer.fit(Classifier(), loader(32))
    return trainer.optimizers[0].stats.steps, trainer.optimizers[0]._step_supports_amp_scaling


def alone(rank, folder):
    forget_the_launcher()
    return train_save_resume(0, folder / str(rank), loader(96)), torch.distributed.is_initialized()


def sites_accumulate_differently(rank, folder):
    """Site 0 takes batches of 8, and site 1 the same rows as 4 batches of 2, or as one of 8."""

    def fit(accumulation, data, interval=2, **arguments):
        model = Classifier(
            optimizer=lambda p: AdaDQN(p, weight=1 + rank, local_optimizer=torch.optim.SGD, lr=0.1)
        )
        model.own = float(rank)
        arguments = {
            "val_check_interval": interval * accumulation,
            "use_distributed_sampler": False,
            **arguments,
        }
        trainer = make(accumulate_grad_batches=accumulation, gradient_clip_val=10.0, **arguments)
        trainer.fit(model, DataLoader(data, batch_size=8 // accumulation), loader(8))
        stats, logged = trainer.optimizers[0].stats, trainer.callback_metrics["own_in_training"]
        return flat(model), (trainer.global_step, stats.steps, stats.gradient_evaluations, float(logged))

    own, count = 1 + 3 * rank, 32 - 8 * rank
    return {
        "runs": [fit(1, rows(count)), fit(own, rows(count)), fit(own, Stream(count))],
        "max_time": refusal(fit, own, rows(count), max_time={"hours": 1}),
        "validation": refusal(fit, own, rows(count), val_check_interval=4),
    }
