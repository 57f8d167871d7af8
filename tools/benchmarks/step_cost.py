"""The time of ``step()`` alone on the shapes of real models, as a multiple of fused AdamW's.

python tools/benchmarks/step_cost.py [MODEL ...] [--device cuda] [--steps 40]

The gradients are random, and the mean includes the refreshes of the curvature.
"""

import argparse
import time

import torch

from torchdqn import AdaDQN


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


def milliseconds(shapes, make, device, steps):
    weights = [(torch.randn(shape, device=device) / 50).requires_grad_() for shape in shapes]
    for weight in weights:
        weight.grad = torch.randn_like(weight)
    optimizer = make(weights)
    for count in (10, steps):
        start = time.perf_counter()
        for _ in range(count):
            optimizer.step()
        weights[0].detach().flatten()[0].item()  # waits for the device
    return 1000 * (time.perf_counter() - start) / steps


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("models", nargs="*", metavar="|".join(MODELS))
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--steps", type=int, default=40)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print(
        f"| ms for a step on {arguments.device} | tensors | {' | '.join(OPTIMIZERS)} |\n" + "| --- " * 5 + "|"
    )
    for name in arguments.models or list(MODELS)[: 3 if arguments.device.type == "cpu" else None]:
        shapes = MODELS[name]
        peer, *ours = (
            milliseconds(shapes, make, arguments.device, arguments.steps) for make in OPTIMIZERS.values()
        )
        cells = " | ".join(f"{own:.1f} ({own / peer:.1f} times)" for own in ours)
        print(f"| {name} | {len(shapes)} | {peer:.1f} | {cells} |", flush=True)
