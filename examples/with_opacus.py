"""Differential privacy for each row: every rank clips and noises its own gradients with Opacus.

    torchrun --master-port 29500 --nproc-per-node 3 examples/with_opacus.py --checkpoint-dir checkpoints

Started again, it goes on with the privacy that it has spent. It needs opacus.
"""

import argparse
import secrets
from functools import partial

import torch
from opacus import PrivacyEngine
from opacus.accountants.utils import get_noise_multiplier
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchdqn import AdaDQN, Checkpoints

STEPS, BATCHES, DELTA = 120, 6, 1e-4

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--epsilon", type=float, default=8.0, help=f"the budget for {STEPS} steps")
parser.add_argument("--until", type=int, default=STEPS, help="stop at this step")
parser.add_argument("--checkpoint-dir", default="runs/with_opacus")
arguments = parser.parse_args()

torch.manual_seed(0)
digits = load_digits()
images, labels = torch.tensor(digits.data).float() / 8 - 0.6, torch.tensor(digits.target)
train, test = torch.randperm(len(labels)).split(1440)

model = nn.Linear(64, 10)
optimizer = AdaDQN(model.parameters(), local_optimizer=partial(torch.optim.SGD, lr=1.0))
own = train.tensor_split(optimizer.topology.size)[optimizer.rank]

# The batches and the noise must be secret, and new after a resume. So no checkpoint holds their generator.
generator = torch.Generator().manual_seed(secrets.randbits(63))
rows = TensorDataset(images[own], labels[own])
engine = PrivacyEngine(accountant="rdp")
# Without a DDP wrapper each rank adds its own noise. With one, Opacus would add it on rank 0 only.
private_model, private_optimizer, loader = engine.make_private(
    module=model,
    optimizer=optimizer,
    data_loader=DataLoader(rows, batch_size=-(-len(rows) // BATCHES), generator=generator),
    noise_multiplier=get_noise_multiplier(
        target_epsilon=arguments.epsilon, target_delta=DELTA, sample_rate=1 / BATCHES, steps=STEPS
    ),
    max_grad_norm=1.0,
    noise_generator=generator,
)

checkpoints = Checkpoints(
    arguments.checkpoint_dir, model, private_optimizer, extra={"accountant": engine.accountant}
)
done = checkpoints.resume()
while optimizer.stats.steps < arguments.until:
    for x, y in loader:
        private_optimizer.zero_grad()
        nn.functional.cross_entropy(private_model(x), y).backward()
        private_optimizer.step()
    checkpoints.save()

if optimizer.rank == 0:
    accuracy = (model(images[test]).argmax(1) == labels[test]).float().mean()
    spent = engine.get_epsilon(DELTA)
    print(f"steps {done} to {optimizer.stats.steps}: test accuracy {accuracy:.3f}, epsilon {spent:.2f}")
