"""Accelerate without its DDP wrapper: prepare the model in evaluation mode, which only places it.

torchrun --master-port 29500 --nproc-per-node 2 examples/with_accelerate.py
"""

import torch
from accelerate import Accelerator
from torch import nn

from torchdqn import AdaDQN

accelerator = Accelerator(cpu=True, gradient_accumulation_steps=2)
model = accelerator.prepare_model(nn.Linear(2, 1, bias=False), evaluation_mode=True)
optimizer = accelerator.prepare(AdaDQN(model.parameters(), model=model))
rank = accelerator.process_index

for _ in range(600):
    # Rank r sees only feature r % 2, so no rank could learn the weights (1, -1) by itself.
    inputs = torch.randn(16, 1) * torch.eye(2)[rank % 2]
    with accelerator.accumulate(model):
        accelerator.backward(nn.functional.mse_loss(model(inputs).squeeze(1), inputs[:, 0] - inputs[:, 1]))
        optimizer.step()
        optimizer.zero_grad()

print(f"rank {rank}: weights {model.weight[0, 0]:.1f} {model.weight[0, 1]:.1f}", flush=True)
