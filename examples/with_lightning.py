"""Lightning with AdaDQNStrategy. Lightning starts the second process itself.

python examples/with_lightning.py
"""

import lightning
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchdqn import AdaDQN
from torchdqn.integrations.lightning import AdaDQNStrategy


class Regression(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(2, 1, bias=False)

    def train_dataloader(self):
        # Rank r sees only feature r % 2, so no rank could learn the weights (1, -1) by itself.
        inputs = torch.randn(320, 1) * torch.eye(2)[self.global_rank % 2]
        return DataLoader(TensorDataset(inputs, inputs[:, 0] - inputs[:, 1]), batch_size=16)

    def training_step(self, batch):
        inputs, targets = batch
        return nn.functional.mse_loss(self.layer(inputs).squeeze(1), targets)

    def configure_optimizers(self):
        return AdaDQN(self.parameters())


if __name__ == "__main__":
    model = Regression()
    trainer = lightning.Trainer(
        strategy=AdaDQNStrategy(),
        accelerator="cpu",
        devices=2,
        max_epochs=15,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    trainer.fit(model)
    first, second = model.layer.weight[0].tolist()
    print(f"rank {trainer.global_rank}: weights {first:.1f} {second:.1f}", flush=True)
