"""A character-level transformer with tied embeddings, a schedule and clipping.

    torchrun --master-port 29500 --nproc-per-node 4 examples/transformer.py --log-dir runs/transformer

The text is the language reference that ships with Python. Each rank reads its own part of it.
"""

import argparse
from pydoc_data.topics import topics

import torch
from torch import Tensor, nn

from torchdqn import AdaDQN, Monitor

CONTEXT, WIDTH, ALPHABET = 32, 48, 128


class Transformer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embedding = nn.Embedding(ALPHABET, WIDTH)
        self.position = nn.Parameter(torch.zeros(CONTEXT, WIDTH))
        layer = nn.TransformerEncoderLayer(
            WIDTH, 4, 2 * WIDTH, dropout=0.0, batch_first=True, norm_first=True
        )
        self.layers = nn.TransformerEncoder(layer, 2, nn.LayerNorm(WIDTH), enable_nested_tensor=False)
        self.head = nn.Linear(WIDTH, ALPHABET, bias=False)
        self.head.weight = self.embedding.weight
        nn.init.normal_(self.embedding.weight, std=0.05)

    def forward(self, windows: Tensor) -> Tensor:
        """The loss of predicting each window's next characters."""
        mask = nn.Transformer.generate_square_subsequent_mask(CONTEXT)
        hidden = self.layers(self.embedding(windows[:, :-1]) + self.position, mask, is_causal=True)
        return nn.functional.cross_entropy(self.head(hidden).flatten(0, 1), windows[:, 1:].flatten())


def load_windows() -> tuple[Tensor, Tensor]:
    """Windows of text in reading order: for training, and every twentieth for testing."""
    text = " ".join(" ".join(topics.values()).split()).encode("ascii", "ignore")
    windows = torch.tensor(list(text)).unfold(0, CONTEXT + 1, CONTEXT + 1)
    held_out = torch.arange(len(windows)) % 20 == 0
    return windows[~held_out], windows[held_out]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--log-dir", default="runs/transformer")
    arguments = parser.parse_args()

    torch.manual_seed(0)
    model = Transformer()
    optimizer = AdaDQN(model.parameters())
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, arguments.steps)
    monitor = Monitor(optimizer, arguments.log_dir, every=10)

    train, test = load_windows()
    own = train.tensor_split(optimizer.topology.size)[optimizer.rank]
    torch.manual_seed(1 + optimizer.rank)
    for _ in range(arguments.steps):
        optimizer.zero_grad()
        loss = model(own[torch.randint(len(own), (8,))])
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        scheduler.step()
        monitor.log(loss=loss)

    with optimizer.averaged(), torch.no_grad():
        loss = model(test)
    if optimizer.rank == 0:
        print(f"test loss {loss:.3f}")


if __name__ == "__main__":
    main()
