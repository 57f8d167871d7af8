"""The models and data on which the minibatch benchmarks train."""

import gzip
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from bfloat16 import emulate_if_slow
from torch import Tensor, nn

ROOT = Path(__file__).resolve().parents[2]
DATA = ROOT.parent / "shared" / "data"


@dataclass(frozen=True)
class Task:
    make_model: Callable[[], nn.Module]
    loss: Callable[[nn.Module, Tensor], Tensor]  # on these training rows
    score: Callable[[nn.Module], float]  # on the test rows
    order: Tensor  # the training rows; each node gets one block of them
    batch: int = 32
    best: Callable = max  # of several scores
    quick_score: Callable[[nn.Module], float] | None = None  # on fewer rows, for the points of a curve

    def batches(self, nodes: int, steps: int, seed: int) -> Tensor:
        """The rows for each step and node."""
        blocks = self.order[: len(self.order) // nodes * nodes].view(nodes, -1)
        generator = torch.Generator().manual_seed(seed)
        picks = torch.randint(blocks.shape[1], (steps, nodes, self.batch), generator=generator)
        return blocks.expand(steps, -1, -1).gather(2, picks)

    def evaluate(self, model: nn.Module, quick: bool = False) -> float:
        with torch.no_grad():
            score = ((quick and self.quick_score) or self.score)(model.eval())
        model.train()
        return score


def mlp(*widths: int) -> nn.Module:
    layers = [layer for a, b in pairwise(widths) for layer in (nn.Linear(a, b), nn.ReLU())]
    return nn.Sequential(nn.Flatten(), *layers[:-1])


def mnist(folder: Path, make_model: Callable[[], nn.Module], skewed: bool, pool: int = 2) -> Task:
    """MNIST's 10000 test images, shuffled once: 8000 to train and 2000 to test. The score is in percent."""

    def read(name: str, header: int) -> Tensor:
        return torch.tensor(
            np.frombuffer(gzip.decompress((folder / name).read_bytes()), np.uint8, offset=header)
        )

    shuffle = torch.randperm(10000, generator=torch.Generator().manual_seed(0))
    images = read("t10k-images-idx3-ubyte.gz", 16).view(-1, 1, 28, 28)[shuffle].float()
    labels = read("t10k-labels-idx1-ubyte.gz", 8)[shuffle].long()
    images = nn.functional.avg_pool2d(images, pool)
    images = (images - images[:8000].mean()) / images[:8000].std()
    return Task(
        make_model,
        lambda model, rows: nn.functional.cross_entropy(model(images[rows]), labels[rows]),
        lambda model: 100 * float((model(images[8000:]).argmax(1) == labels[8000:]).float().mean()),
        labels[:8000].argsort(stable=True) if skewed else torch.arange(8000),
    )


def example(name: str):
    sys.path.insert(0, str(ROOT / "examples"))
    return __import__(name)


class Recurrent(nn.Module):
    """An LSTM over characters."""

    def __init__(self) -> None:
        super().__init__()
        self.embedding = nn.Embedding(128, 32)
        self.lstm, self.head = nn.LSTM(32, 96, batch_first=True), nn.Linear(96, 128)

    def forward(self, windows: Tensor) -> Tensor:
        hidden, _ = self.lstm(self.embedding(windows[:, :-1]))
        return nn.functional.cross_entropy(self.head(hidden).flatten(0, 1), windows[:, 1:].flatten())


class ResNet(nn.Module):
    """Two residual blocks with GroupNorm."""

    def __init__(self) -> None:
        super().__init__()

        def layer(inputs: int, outputs: int, stride: int = 1) -> nn.Module:
            return nn.Sequential(
                nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False), nn.GroupNorm(4, outputs)
            )

        self.entries = nn.ModuleList([layer(1, 16, 2), layer(16, 48, 2)])
        self.blocks = nn.ModuleList(nn.Sequential(layer(w, w), nn.ReLU(), layer(w, w)) for w in (16, 48))
        self.head = nn.Linear(48, 10)

    def forward(self, x: Tensor) -> Tensor:
        for entry, block in zip(self.entries, self.blocks, strict=True):
            x = entry(x).relu()
            x = (x + block(x)).relu()
        return self.head(x.mean((2, 3)))


class Mixer(nn.Module):
    """An MLP-Mixer (Tolstikhin and others, 2021) of two blocks, on 16 patches."""

    def __init__(self) -> None:
        super().__init__()

        def mixing(width: int, hidden: int) -> nn.Module:
            return nn.Sequential(nn.Linear(width, hidden), nn.GELU(), nn.Linear(hidden, width))

        self.patches, self.head = nn.Conv2d(1, 80, 7, 7), nn.Linear(80, 10)
        self.norms = nn.ModuleList(nn.LayerNorm(80) for _ in range(5))
        self.mixings = nn.ModuleList(m for _ in range(2) for m in (mixing(16, 32), mixing(80, 160)))

    def forward(self, x: Tensor) -> Tensor:
        x = self.patches(x).flatten(2).mT
        for index, mixing in enumerate(self.mixings):
            normed = self.norms[index](x)
            x = x + (mixing(normed) if index % 2 else mixing(normed.mT).mT)
        return self.head(self.norms[-1](x).mean(1))


class Experts(nn.Module):
    """Sixteen MLPs, and a router that sends each image to one of them."""

    def __init__(self) -> None:
        super().__init__()
        self.router, self.experts = mlp(196, 16), nn.ModuleList(mlp(196, 32, 10) for _ in range(16))

    def forward(self, x: Tensor) -> Tensor:
        weight, choice = self.router(x).softmax(1).max(1, keepdim=True)
        return sum(weight * (choice == index) * expert(x) for index, expert in enumerate(self.experts))


def language(make_model: Callable[[], nn.Module] | None = None) -> Task:
    """The text of the transformer example, by default with its model. The score is the test loss."""
    transformer = example("transformer")
    train, test = transformer.load_windows()
    return Task(
        make_model or transformer.Transformer,
        lambda model, rows: model(train[rows]),
        lambda model: float(model(test)),
        torch.arange(len(train)),
        batch=8,
        best=min,
    )


class GPT(nn.Module):
    """Two blocks of width 256 over 65 characters: 1.6M parameters. It computes in bfloat16, as GPUs do."""

    CONTEXT = 64

    def __init__(self, width: int = 256, layers: int = 2) -> None:
        super().__init__()
        self.tokens, self.positions = nn.Embedding(65, width), nn.Embedding(self.CONTEXT, width)
        self.blocks = nn.ModuleList(_Block(width) for _ in range(layers))
        self.norm, self.head = nn.LayerNorm(width), nn.Linear(width, 65, bias=False)
        for name, parameter in self.named_parameters():
            if parameter.ndim == 2:
                nn.init.normal_(parameter, std=0.02 / (2 * layers) ** 0.5 if "_out" in name else 0.02)

    def forward(self, windows: Tensor) -> Tensor:
        with torch.autocast("cpu", torch.bfloat16):
            hidden = self.tokens(windows[:, :-1]) + self.positions.weight
            for block in self.blocks:
                hidden = block(hidden)
            logits = self.head(self.norm(hidden))
        return nn.functional.cross_entropy(logits.float().flatten(0, 1), windows[:, 1:].flatten())


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        linear = partial(nn.Linear, bias=False)
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(2))
        self.attention_in, self.attention_out = linear(width, 3 * width), linear(width, width)
        self.mlp_in, self.mlp_out = linear(width, 4 * width), linear(4 * width, width)

    def forward(self, x: Tensor) -> Tensor:
        heads = self.attention_in(self.norms[0](x)).unflatten(2, (3, 4, -1)).permute(2, 0, 3, 1, 4)
        with torch.autocast("cpu", enabled=False):  # its backward pass is slow in bfloat16
            attended = nn.functional.scaled_dot_product_attention(*heads.float(), is_causal=True)
        x = x + self.attention_out(attended.transpose(1, 2).flatten(2))
        return x + self.mlp_out(nn.functional.gelu(self.mlp_in(self.norms[1](x))))


def shakespeare(folder: Path, make_model: Callable[[], nn.Module] = GPT) -> Task:
    """Tiny Shakespeare by characters. The score is the loss on the last tenth."""
    emulate_if_slow()
    text = np.frombuffer(gzip.decompress((folder / "tinyshakespeare.txt.gz").read_bytes()), np.uint8)
    characters = torch.tensor(np.unique(text, return_inverse=True)[1])
    cut, length = len(text) * 9 // 10, GPT.CONTEXT + 1
    train, test = characters[:cut].unfold(0, length, 1), characters[cut:].unfold(0, length, length)

    def score(windows: Tensor, model: nn.Module) -> float:
        return sum(float(model(part)) * len(part) for part in windows.split(16)) / len(windows)

    return Task(
        make_model,
        lambda model, rows: model(train[rows]),
        partial(score, test),
        torch.arange(len(train)),
        batch=4,
        best=min,
        quick_score=partial(score, test[::8]),
    )


def banking(folder: Path) -> Task:
    """MiniLM-L6 with a new head, on Banking77 (Casanueva and others) split by intent."""
    import pandas as pd
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    name = "sentence-transformers/all-MiniLM-L6-v2"
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    train, test = (pd.read_csv(folder / f"banking77-{part}.csv.gz") for part in ("train", "test"))
    table = pd.concat([train, test])
    labels = torch.tensor(pd.factorize(table.iloc[:, 1], sort=True)[0])
    texts = tokenizer(
        list(table.iloc[:, 0]), padding=True, truncation=True, max_length=32, return_tensors="pt"
    )
    lengths = texts.attention_mask.sum(1)

    def logits(model: nn.Module, rows: Tensor) -> Tensor:
        inputs = {key: value[rows, : lengths[rows].max()] for key, value in texts.items()}
        return model(**inputs).logits

    def score(model: nn.Module) -> float:
        rows = len(train) + lengths[len(train) :].argsort()
        answers = torch.cat([logits(model, part).argmax(1) for part in rows.split(128)])
        return 100 * float((answers == labels[rows]).float().mean())

    return Task(
        lambda: transformers.AutoModelForSequenceClassification.from_pretrained(name, num_labels=77).train(),
        lambda model, rows: nn.functional.cross_entropy(logits(model, rows), labels[rows]),
        score,
        labels[: len(train)].argsort(stable=True),
        batch=8,
    )
