"""A small network, where each rank sees only a few of the ten digits.

torchrun --master-port 29500 --nproc-per-node 4 examples/digits.py
"""

import torch
from sklearn.datasets import load_digits
from torch import nn

from torchdqn import AdaDQN

STEPS = 300

torch.manual_seed(0)
model = nn.Sequential(nn.Linear(64, 256), nn.ReLU(), nn.Linear(256, 256), nn.ReLU(), nn.Linear(256, 10))
optimizer = AdaDQN(model.parameters())
ranks = optimizer.topology.size

digits = load_digits()
images, labels = torch.tensor(digits.data).float() / 16, torch.tensor(digits.target)
train, test = torch.randperm(len(labels)).split(1440)
own = train[labels[train].argsort(stable=True)].tensor_split(ranks)[optimizer.rank]

for batch in own[torch.randint(len(own), (STEPS, 32))]:
    optimizer.zero_grad()
    nn.functional.cross_entropy(model(images[batch]), labels[batch]).backward()
    optimizer.step()

stats = optimizer.stats
sent = ranks * float(optimizer.all_reduce(stats.bytes_sent + stats.control_bytes_sent))
all_reduce = STEPS * 2 * (ranks - 1) * sum(p.nbytes for p in model.parameters())
if optimizer.rank == 0:
    accuracy = (model(images[test]).argmax(1) == labels[test]).float().mean()
    print(f"{ranks} processes, each with its own digits: test accuracy {accuracy:.1%} after {STEPS} steps.")
    if ranks > 1:
        print(
            f"They sent {sent / 1e6:.1f} MB, 1/{all_reduce / sent:.0f} of DDP's {all_reduce / 1e6:.0f} MB.\n"
        )
