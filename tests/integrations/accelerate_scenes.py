"""What each of two processes does with Accelerate."""

import os
from pathlib import Path

import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState
from processes import ROOT
from safetensors.torch import load_file
from scenes import flat, gradient_bytes, printed, tcp_bytes_received
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchdqn import AdaDQN


def released_recipe(rank, folder):
    AcceleratorState._reset_state(reset_partial_state=True)  # it remembers having been a site
    return printed(Path(__file__).with_name("released_accelerate.py"))


def example(rank, folder):
    return printed(ROOT / "examples" / "with_accelerate.py")


def train_save_resume(rank, folder):
    targets = torch.arange(192) % 4
    inputs = torch.eye(4)[targets] + 0.1 * torch.randn(192, 4, generator=torch.Generator().manual_seed(0))
    rows = TensorDataset(inputs, targets)
    if "TORCHDQN_SITE" in os.environ:  # each site has two of the labels, and its own folder
        rows, folder = TensorDataset(*rows[targets % 2 == rank]), folder / str(rank)

    def start(seed):
        accelerator = Accelerator(cpu=True, gradient_accumulation_steps=2)
        torch.manual_seed(seed)
        model = nn.Sequential(nn.Linear(4, 384), nn.ReLU(), nn.Linear(384, 384), nn.ReLU(), nn.Linear(384, 4))
        model = accelerator.prepare_model(model, evaluation_mode=True)
        adadqn = AdaDQN(model.parameters(), model=model)
        schedule = torch.optim.lr_scheduler.StepLR(adadqn, step_size=12, gamma=0.5)
        loader = DataLoader(rows, batch_size=8)
        optimizer, schedule, loader = accelerator.prepare(adadqn, schedule, loader)

        def epochs(count):
            for _ in range(count):
                for x, y in loader:
                    with accelerator.accumulate(model):
                        accelerator.backward(nn.functional.cross_entropy(model(x), y))
                        optimizer.step()
                        schedule.step()
                        optimizer.zero_grad()

        return accelerator, model, adadqn, epochs

    accelerator, model, adadqn, epochs = start(seed=rank)
    epochs(1)
    before = tcp_bytes_received()
    epochs(1)
    share = before and (tcp_bytes_received() - before) / (6 * gradient_bytes(model))
    accelerator.save_state(folder)
    accelerator.wait_for_everyone()
    at_saving = {name: tensor.clone() for name, tensor in model.state_dict().items()}
    epochs(2)

    accelerator, resumed, resumed_adadqn, epochs = start(seed=7)
    accelerator.load_state(folder)
    epochs(2)
    return {
        "saved": (load_file(folder / "model.safetensors"), at_saving),
        "weights": flat(model),
        "resumed": flat(resumed),
        "accuracy": [float((each(inputs).argmax(1) == targets).float().mean()) for each in (model, resumed)],
        "steps": [each.stats.steps for each in (adadqn, resumed_adadqn)],
        "rates": [each.param_groups[0]["lr"] for each in (adadqn, resumed_adadqn)],
        "share on the wire": share,
        "share counted": (adadqn.stats.bytes_sent / (24 * gradient_bytes(model))),
    }
