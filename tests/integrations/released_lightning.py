"""The Lightning recipe of release 0.1.0, which must keep working: a single-device Trainer in each process."""

import os

import lightning
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchdqn import AdaDQN


class Regression(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(2, 1, bias=False)

    def training_step(self, batch):
        inputs, targets = batch
        return nn.functional.mse_loss(self.layer(inputs).squeeze(1), targets)

    def configure_optimizers(self):
        # Lightning always passes a closure, which without stochastic=True would mean full gradients.
        return AdaDQN(self.parameters(), stochastic=True)


if __name__ == "__main__":
    # Rank r sees only feature r % 2, so no rank could learn the weights (1, -1) by itself.
    rank = int(os.environ.get("RANK", 0))
    inputs = torch.randn(320, 1) * torch.eye(2)[rank % 2]
    loader = DataLoader(TensorDataset(inputs, inputs[:, 0] - inputs[:, 1]), batch_size=16)

    model = Regression()
    trainer = lightning.Trainer(
        devices=1,
        plugins=[LightningEnvironment()],
        max_epochs=15,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    trainer.fit(model, loader)
    with trainer.optimizers[0].averaged():
        print(
            f"rank {rank}: weights {model.layer.weight[0, 0]:.1f} {model.layer.weight[0, 1]:.1f}", flush=True
        )
