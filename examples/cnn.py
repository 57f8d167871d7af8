"""A CNN with BatchNorm and dropout, where each rank sees only a few of the ten digits.

    torchrun --master-port 29500 --nproc-per-node 4 examples/cnn.py --checkpoint-dir checkpoints

Started again, it resumes from the newest checkpoint that all ranks have.
"""

import argparse

import torch
from sklearn.datasets import load_digits
from torch import nn

from torchdqn import AdaDQN, Checkpoints, Monitor


def make_model(side: int = 8) -> nn.Module:
    def block(inputs: int, outputs: int) -> list[nn.Module]:
        return [nn.Conv2d(inputs, outputs, 3, padding=1), nn.BatchNorm2d(outputs), nn.ReLU(), nn.MaxPool2d(2)]

    head = nn.Linear(16 * (side // 4) ** 2, 10)
    return nn.Sequential(*block(1, 8), *block(8, 16), nn.Flatten(), nn.Dropout(0.2), head)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--log-dir", default="runs/cnn")
    parser.add_argument("--checkpoint-dir")
    arguments = parser.parse_args()

    torch.manual_seed(0)
    model = make_model()
    optimizer = AdaDQN(model.parameters(), model=model)
    monitor = Monitor(optimizer, arguments.log_dir, every=10)

    digits = load_digits()
    images, labels = torch.tensor(digits.images).float()[:, None] / 16, torch.tensor(digits.target)
    train, test = torch.randperm(len(labels)).split(1440)
    own = train[labels[train].argsort(stable=True)].tensor_split(optimizer.topology.size)[optimizer.rank]

    torch.manual_seed(1 + optimizer.rank)
    checkpoints = (
        Checkpoints(arguments.checkpoint_dir, model, optimizer) if arguments.checkpoint_dir else None
    )
    done = checkpoints.resume() if checkpoints else 0
    for step in range(done + 1, arguments.steps + 1):
        batch = own[torch.randint(len(own), (32,))]
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(model(images[batch]), labels[batch])
        loss.backward()
        optimizer.step()
        monitor.log(loss=loss)
        if checkpoints and step % 50 == 0:
            checkpoints.save()

    with optimizer.averaged(), torch.no_grad():
        accuracy = (model.eval()(images[test]).argmax(1) == labels[test]).float().mean()
    monitor.log(accuracy=accuracy)
    if optimizer.rank == 0:
        print(f"steps {done} to {arguments.steps}: test accuracy {accuracy:.3f}")


if __name__ == "__main__":
    main()
