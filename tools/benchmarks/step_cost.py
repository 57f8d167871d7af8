"""The time of ``step()`` alone on the shapes of real models, as a multiple of fused AdamW's.

python tools/benchmarks/step_cost.py [MODEL ...] [--device cuda] [--rounds 3]

The gradients are random.
"""

import argparse
import time
from statistics import median

import torch

from torchdqn import AdaDQN

STEPS = 20  # in a round, which so has its share of the curvature's refreshes


def transformer(layers, width, words, places):
    matrices = [(3 * width, width), (width, width), (4 * width, width), (width, 4 * width)]
    layer = [*matrices, *((rows,) for rows, _ in matrices), *[(width,)] * 4]
    return [(words, width), (places, width), (width,), (width,), *layer * layers]


def minilm(width=384):
    matrices = [*[(width, width)] * 4, (4 * width, width), (width, 4 * width)]
    layer = [*matrices, *((rows,) for rows, _ in matrices), *[(width,)] * 4]
    return [(30522, width), (512, width), (2, width), (width, width), *[(width,)] * 3, *layer * 6]


def resnet18():
    kernels = [(64, 3, 7, 7), *[(64, 64, 3, 3)] * 4]
    for width in (128, 256, 512):
        kernels += [(width, width // 2, 3, 3), (width, width // 2, 1, 1), *[(width, width, 3, 3)] * 3]
    return [*kernels, *((kernel[0],) for kernel in 2 * kernels), (1000, 512), (1000,)]


def lora(layers=32, width=4096, narrow=1024, wide=14336, rank=8):
    """Adapters on the seven projections of each layer of a model like Llama 3."""
    projections = [(width, width), (narrow, width)] * 2 + [(wide, width)] * 2 + [(width, wide)]
    return [shape for rows, columns in projections for shape in [(rank, columns), (rows, rank)]] * layers


MODELS = {
    "minilm": minilm(),
    "resnet18": resnet18(),
    "deep": transformer(24, 128, 256, 64),
    "lora": lora(),
    "gpt2": transformer(12, 768, 50257, 1024),
}
OPTIMIZERS = {
    "fused AdamW": lambda weights: torch.optim.AdamW(weights, fused=True),
    "no settings": AdaDQN,
    "adamw_lr": lambda weights: AdaDQN(weights, adamw_lr=1e-4),
}


def timer(shapes, make, device):
    """A function that takes so many steps, and returns the milliseconds of one."""
    weights = [(torch.randn(shape, device=device) / 50).requires_grad_() for shape in shapes]
    for weight in weights:
        weight.grad = torch.randn_like(weight)
    optimizer = make(weights)

    def milliseconds(steps):
        start = time.perf_counter()
        for _ in range(steps):
            optimizer.step()
        weights[0].detach().flatten()[0].item()  # waits for the device
        return 1000 * (time.perf_counter() - start) / steps

    milliseconds(10)
    return milliseconds


def cells(shapes, device, rounds):
    """The optimizers take turns, because a shared machine's speed drifts."""
    timers = [timer(shapes, make, device) for make in OPTIMIZERS.values()]
    peer, *ours = zip(*([each(STEPS) for each in timers] for _ in range(rounds)), strict=True)
    yield f"{median(peer):.1f}"
    for own in ours:
        ratios = [mine / theirs for mine, theirs in zip(own, peer, strict=True)]
        yield f"{median(own):.1f} ({median(ratios):.1f} times, {min(ratios):.1f} to {max(ratios):.1f})"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("models", nargs="*", metavar="|".join(MODELS))
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print(
        f"| ms for a step on {arguments.device} | tensors | {' | '.join(OPTIMIZERS)} |\n" + "| --- " * 5 + "|"
    )
    for name in arguments.models or list(MODELS)[: 3 if arguments.device.type == "cpu" else None]:
        row = " | ".join(cells(MODELS[name], arguments.device, arguments.rounds))
        print(f"| {name} | {len(MODELS[name])} | {row} |", flush=True)
