"""Three sites of unequal size, beside training on their pooled rows; and one that is five times slower.

python tools/benchmarks/unequal_sites.py digits|risk|speeds [--seeds 5] [--steps 600] [--equal]

Each site is a process with a folder of its own, on the loopback interface of the script's network namespace.
In `speeds` a batch's computing is mostly a sleep, so that three sites need no three processors.
"""

import argparse
import contextlib
import copy
import gzip
import multiprocessing
import os
import tempfile
import time
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
import tasks
import torch
import torch._dynamo  # every optimizer imports it; once here is enough for the forked sites
from namespace import enter_own_network
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy
from torch.utils.data import DataLoader

from torchdqn import AdaDQN
from torchdqn._cli.main import main as torchdqn
from torchdqn.problems import load_dataset

SIZES, BATCH = (4000, 200, 1000), 32
RISKS = 0.05, 0.5, 0.1
SECONDS = 0.03, 0.03, 0.15  # for a batch


def at_sites(work):
    """The lists that ``work(rank)`` yields at the three sites."""

    def site(rank):
        os.chdir(folder / "abc"[rank])
        os.environ["TORCHDQN_SITE"] = "site.toml"
        torch.save(list(work(rank)), "results.pt")

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with contextlib.redirect_stdout(None):
            torchdqn(["network", "a=127.0.0.1:7000", "b", "c", "--out", name])
        for each in "abc":
            (folder / each).mkdir()
            (folder / f"{each}.toml").rename(folder / each / "site.toml")
        sites = [multiprocessing.get_context("fork").Process(target=site, args=(r,)) for r in range(3)]
        for process in sites:
            process.start()
        for process in sites:
            process.join()
        return [torch.load(folder / each / "results.pt") for each in "abc"]


def batches(rows, size):
    return DataLoader(rows.tolist(), size, shuffle=True, drop_last=True)


def train(model, loss, rows, size, steps, **settings):
    """With a linear decay. One batch in each step, so that the pooled run sees as many rows."""
    with AdaDQN(model.parameters(), **settings) as optimizer:
        schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)

        def closure():
            optimizer.zero_grad()
            value = loss(rows[torch.randint(len(rows), (size,))] if settings["stochastic"] else rows)
            value.backward()
            return value

        for _ in range(steps if settings["stochastic"] else steps // 10):
            optimizer.step(closure)
            schedule.step()
        with optimizer.averaged():
            return copy.deepcopy(model)


def beside_pooled(make_model, loss, score, parts, methods, arguments):
    def runs(rank, rows, size, weights):
        for seed in range(arguments.seeds):
            for method, settings in methods.items():
                for label, weight in weights.items():
                    torch.manual_seed(seed)
                    model = make_model()
                    torch.manual_seed(100 * seed + rank)
                    model = train(
                        model,
                        partial(loss, model),
                        rows,
                        size,
                        arguments.steps,
                        weight=weight,
                        compression=arguments.compression,
                        **settings,
                    )
                    with torch.no_grad():
                        yield f"{method}, {label}", score(model)

    def site(rank):
        weights = {"no weight": None} if arguments.equal else {"weight=rows": len(parts[rank])}
        return runs(rank, parts[rank], arguments.batches[rank], weights)

    report(at_sites(site)[0])
    report(runs(3, torch.cat(parts), sum(arguments.batches), {"pooled": None}))


def report(results):
    table = defaultdict(lambda: defaultdict(list))
    for label, figures in results:
        for name, value in figures.items():
            table[label][name].append(value)
    for label, figures in sorted(table.items()):
        cells = (
            f"{n} {np.mean(v):.4g} ± {np.std(v, ddof=1) / len(v) ** 0.5:.2g}" for n, v in figures.items()
        )
        print(f"{label}: {', '.join(cells)}", flush=True)


def mnist():
    def read(name, header):
        data = gzip.decompress((tasks.DATA / f"t10k-{name}-ubyte.gz").read_bytes())
        return torch.tensor(np.frombuffer(data, np.uint8, offset=header))

    images = nn.functional.avg_pool2d(read("images-idx3", 16).view(-1, 1, 28, 28).float(), 2)
    order = torch.randperm(len(images), generator=torch.Generator().manual_seed(0))
    return ((images - images.mean()) / images.std())[order], read("labels-idx1", 8).long()[order]


def digits(arguments):
    """The small site has only nines, and the others have none. All other rows are the test."""
    images, labels = mnist()
    nines, others = (torch.nonzero(mask).flatten() for mask in (labels == 9, labels != 9))
    parts = others[: SIZES[0]], nines[: SIZES[1]], others[SIZES[0] :][: SIZES[2]]
    test = torch.cat([nines[SIZES[1] :], others[SIZES[0] + SIZES[2] :]])

    def score(model):
        right = 100 * (model(images[test]).argmax(1) == labels[test]).float()
        return {"accuracy": float(right.mean()), "on nines": float(right[labels[test] == 9].mean())}

    def loss(model, rows):
        return cross_entropy(model(images[rows]), labels[rows])

    methods = {name: {"exchange": name, "stochastic": True} for name in arguments.exchanges}
    beside_pooled(partial(tasks.mlp, 196, 128, 10), loss, score, parts, methods, arguments)


def risk(arguments):
    """Rows of a9a, drawn so that the sites have the ``RISKS``."""
    data = load_dataset(tasks.DATA / "a9a.bz2")
    features, positive = torch.tensor(data.features.toarray()).float(), torch.tensor(data.labels > 0)
    ill = [round(size * risk) for size, risk in zip(SIZES, RISKS, strict=True)]
    well = [size - count for size, count in zip(SIZES, ill, strict=True)]
    kinds = [torch.nonzero(m).flatten()[: sum(n)].split(n) for m, n in ((positive, ill), (~positive, well))]
    parts = [torch.cat(pair) for pair in zip(*kinds, strict=True)]
    print(f"the pooled rows have a risk of {sum(ill) / sum(SIZES):.4f}")

    def score(model):
        return {"predicted risk": float(model(features[torch.cat(parts)]).sigmoid().mean())}

    def loss(model, rows):
        return binary_cross_entropy_with_logits(model(features[rows])[:, 0], positive[rows].float())

    methods = {name: {"exchange": name, "stochastic": True} for name in arguments.exchanges}
    methods["full gradients"] = {"stochastic": False}
    beside_pooled(partial(nn.Linear, features.shape[1], 1), loss, score, parts, methods, arguments)


def speeds(arguments):
    """The clock starts after the first step, which connects. The loss is that of 2000 other rows."""
    images, labels = mnist()

    def run(rank, seed, is_paced):
        torch.manual_seed(seed)
        model = tasks.mlp(196, 128, 10)
        torch.manual_seed(100 * seed + rank)
        loader, start, busy = batches(torch.arange(rank, 8000, 3), BATCH), None, 0.0
        with AdaDQN(model.parameters()) as optimizer:
            feed = optimizer.paced(loader)
            for _ in range(int(1.05 * arguments.seconds / max(SECONDS))):
                optimizer.zero_grad()
                for rows in feed if is_paced else [next(iter(loader))]:
                    begun = time.perf_counter()
                    cross_entropy(model(images[rows]), labels[rows]).backward()
                    time.sleep(max(0, begun + SECONDS[rank] - time.perf_counter()))
                    busy += (time.perf_counter() - begun) * bool(start)
                optimizer.step()
                start = start or time.perf_counter()
                if (elapsed := time.perf_counter() - start) <= arguments.seconds:
                    in_time, steps = copy.deepcopy(model), optimizer.stats.steps
        loss = cross_entropy(in_time(images[8000:]), labels[8000:]).item()
        return {"computing, %": 100 * busy / elapsed, "steps": steps, "test loss": loss}

    def site(rank):
        for seed in range(arguments.seeds):
            for is_paced in (False, True):
                yield f"{'paced' if is_paced else 'unpaced'}, site {'abc'[rank]}", run(rank, seed, is_paced)

    report([result for results in at_sites(site) for result in results])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=["digits", "risk", "speeds"])
    parser.add_argument("--seeds", type=int, default=5, help="at least 2; ± is the standard error over them")
    parser.add_argument("--steps", type=int, default=600, help="with full gradients, a tenth of them")
    parser.add_argument("--exchanges", nargs="+", default=["shared", "gossip"])
    parser.add_argument("--equal", action="store_true", help="leave weight= out")
    parser.add_argument("--batches", type=int, nargs=3, default=[74, 4, 18], help="pooled, their sum")
    parser.add_argument("--compression", choices=["bf16", "int8", "int4"])
    parser.add_argument("--seconds", type=float, default=15, help="of each run in speeds")
    arguments = parser.parse_args()
    enter_own_network()
    torch.set_num_threads(1)
    globals()[arguments.study](arguments)
