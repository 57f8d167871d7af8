"""The Accelerate recipe of release 0.1.0, which must keep working."""

import torch
from accelerate import Accelerator
from torch import nn

from torchdqn import AdaDQN

accelerator = Accelerator(cpu=True, gradient_accumulation_steps=2)
model = accelerator.prepare_model(nn.Linear(2, 1, bias=False), evaluation_mode=True)
adadqn = AdaDQN(model.parameters())
optimizer = accelerator.prepare(adadqn)

for _ in range(600):
    # Rank r sees only feature r % 2, so no rank could learn the weights (1, -1) by itself.
    inputs = torch.randn(16, 1) * torch.eye(2)[adadqn.rank % 2]
    with accelerator.accumulate(model):
        accelerator.backward(nn.functional.mse_loss(model(inputs).squeeze(1), inputs[:, 0] - inputs[:, 1]))
        optimizer.step()
        optimizer.zero_grad()

with adadqn.averaged():
    print(f"rank {adadqn.rank}: weights {model.weight[0, 0]:.1f} {model.weight[0, 1]:.1f}", flush=True)
