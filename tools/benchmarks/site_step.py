"""A default step at 10M parameters on 2 ranks: between sites, over the time that it takes over gloo.

python tools/benchmarks/site_step.py [--repeats 3] [--steps 20] [--width 2048] [--exchange gossip]

Both run on the loopback interface of a network namespace of the script's own, and take turns.
"""

import argparse
import contextlib
import multiprocessing
import os
import statistics
import tempfile
import time
from pathlib import Path

import tasks
import torch
import torch._dynamo  # every optimizer imports it; once here is enough for the forked ranks
import torch.distributed as dist
from namespace import enter_own_network
from race import spread

from torchdqn import AdaDQN
from torchdqn._cli.main import main as torchdqn

WARMUP = 5


def train(rank, transport, folder, arguments, seconds):
    if transport == "sites":
        os.environ["TORCHDQN_SITE"] = str(folder / f"{'ab'[rank]}.toml")
    else:
        dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    torch.manual_seed(0)
    model = tasks.mlp(784, *[arguments.width] * 3, 10)
    optimizer = AdaDQN(model.parameters(), exchange=arguments.exchange)
    torch.manual_seed(1 + rank)
    for step in range(WARMUP + arguments.steps):
        if step == WARMUP:
            start = time.perf_counter()
        torch.nn.functional.cross_entropy(model(torch.randn(32, 784)), torch.randint(10, (32,))).backward()
        optimizer.step()
        optimizer.zero_grad()
    seconds[rank] = time.perf_counter() - start
    optimizer.close()


def milliseconds_per_step(transport, port, arguments):
    context = multiprocessing.get_context("fork")
    seconds = context.Array("d", 2)
    with tempfile.TemporaryDirectory() as folder:
        with contextlib.redirect_stdout(None):
            torchdqn(["network", f"a=127.0.0.1:{port}", "b", "--out", folder])
        ranks = [
            context.Process(target=train, args=(rank, transport, Path(folder), arguments, seconds))
            for rank in range(2)
        ]
        for process in ranks:
            process.start()
        for process in ranks:
            process.join()
    if any(process.exitcode for process in ranks):
        raise RuntimeError(f"the run over {transport} failed")
    return 1000 * max(seconds) / arguments.steps


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--steps", type=int, default=20)
    parser.add_argument("--width", type=int, default=2048, help="of the three hidden layers")
    parser.add_argument("--exchange", choices=["shared", "gossip"])
    arguments = parser.parse_args()
    enter_own_network()
    times = {"gloo": [], "sites": []}
    for repeat in range(arguments.repeats):
        for transport in sorted(times, reverse=repeat % 2):
            times[transport].append(milliseconds_per_step(transport, 7000 + repeat, arguments))
    for transport, values in times.items():
        print(f"{transport}: {spread(values, 1)} ms per step")
    print(f"sites over gloo: {statistics.median(times['sites']) / statistics.median(times['gloo']):.2f}")
