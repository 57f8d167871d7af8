"""Sites of several processes beside sites of one: the language model's loss and bytes, and a shard's memory.

python tools/benchmarks/site_layouts.py [language] [memory] [--data-dir DIR]

It needs Linux with unshare and iproute2.
"""

import argparse
import contextlib
import multiprocessing
import os
import re
import tempfile
import zlib
from functools import partial
from pathlib import Path

import tasks
import torch
import torch._dynamo  # every optimizer imports it; once here is enough for the forked processes
import torch.distributed as dist
from namespace import enter_own_network
from search import stored
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor
from torch.nn.parallel import DistributedDataParallel

from torchdqn import AdaDQN
from torchdqn._cli.main import main as torchdqn

STEPS = 500
LAYOUTS = {
    "one process each": [("whole", 1)] * 3,
    "2 sharded processes, 2 under DDP, and 1": [("sharded", 2), ("ddp", 2), ("whole", 1)],
}


def launch(work, layouts):
    """``work(node, wrap)`` in each process of each node, which is a site if there are several."""

    def process(node, index, layout, count):
        os.environ.update(RANK=str(index), WORLD_SIZE=str(count), MASTER_ADDR="127.0.0.1")
        os.environ.update(MASTER_PORT=str(29500 + node))
        if len(layouts) > 1:
            os.environ["TORCHDQN_SITE"] = f"{folder}/s{node}.toml"
        dist.init_process_group("gloo")
        torch.save(work(node, partial(wrapped, layout)), f"{folder}/{node}.{index}.pt")
        dist.barrier()

    with tempfile.TemporaryDirectory() as folder:
        if len(layouts) > 1:
            with contextlib.redirect_stdout(None):
                sites = [f"s{node}=127.0.0.1:{7000 + node}" for node in range(len(layouts))]
                torchdqn(["network", *sites, "--out", folder])
        places = [(node, i, *layout) for node, layout in enumerate(layouts) for i in range(layout[1])]
        processes = [multiprocessing.get_context("fork").Process(target=process, args=p) for p in places]
        for each in processes:
            each.start()
        for each in processes:
            each.join()
        return [torch.load(f"{folder}/{node}.{index}.pt") for node, index, *_ in places]


def wrapped(layout, model):
    for module in (*model.blocks, model) if layout == "sharded" else ():
        fully_shard(module)
    return DistributedDataParallel(model) if layout == "ddp" else model


def language(folder):
    task = tasks.shakespeare(folder)
    batches = task.batches(3, STEPS, seed=0)

    def train(node, wrap):
        torch.manual_seed(0)
        model = wrap(task.make_model())
        with AdaDQN(model.parameters(), model=model) as optimizer:
            for rows in batches[:, node].chunk(dist.get_world_size(), dim=1)[dist.get_rank()]:
                optimizer.zero_grad()
                task.loss(model, rows).backward()
                optimizer.step()
            sent = optimizer.stats.bytes_sent, optimizer.stats.control_bytes_sent
        whole = [(p.full_tensor() if isinstance(p, DTensor) else p).detach() for p in model.parameters()]
        return torch.nn.utils.parameters_to_vector(whole), sent if dist.get_rank() == 0 else (0, 0)

    def measure(layouts):
        ends, sent = zip(*launch(train, layouts), strict=True)
        torch.nn.utils.vector_to_parameters(ends[0], (model := task.make_model()).parameters())
        sets = len({zlib.crc32(end.numpy()) for end in ends})
        return round(task.evaluate(model), 4), sets, *map(sum, zip(*sent, strict=True))

    print("| sites | loss | sets of weights | bytes of training | other bytes |\n" + "| --- " * 5 + "|")
    for name, layouts in LAYOUTS.items():
        cells = stored("site_layouts", {"layouts": layouts}, partial(measure, layouts), True)
        print(f"| {name} | {' | '.join(f'{cell:,}' for cell in cells)} |", flush=True)


def megabytes(name):
    return int(re.search(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def memory(_):
    """What the optimizer adds to a process's memory, between two steps and at the peak of the run."""

    def train(settings, node, wrap):
        model, sizes = wrap(tasks.GPT(768, 14)), []
        optimizer = AdaDQN(model.parameters(), model=model, group=dist.group.WORLD, **settings)
        for steps in (False, True):
            Path("/proc/self/clear_refs").write_text("5")  # resets the peak
            for _ in range(2):
                model.zero_grad()
                model(torch.randint(65, (1, 65))).backward()
                if steps:
                    optimizer.step()
            sizes.append(torch.tensor([megabytes("VmRSS"), megabytes("VmHWM")]))
        return sizes[1] - sizes[0]

    print("| MB for 99M parameters | one process | the largest of 4 shards | share |\n" + "| --- " * 4 + "|")
    for settings in ({}, {"adamw_lr": 1e-4}):
        whole, shard = (
            torch.stack(launch(partial(train, settings), [layout])).amax(dim=0).tolist()
            for layout in (("whole", 1), ("sharded", 4))
        )
        for kind, one, four in zip(("between steps", "at the peak"), whole, shard, strict=True):
            print(
                f"| {settings or 'no settings'}, {kind} | {one:.0f} | {four:.0f} | {four / one:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    studies = {study.__name__: study for study in (language, memory)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="*", metavar="|".join(studies), default=list(studies))
    parser.add_argument("--data-dir", type=Path, default=tasks.DATA)
    arguments = parser.parse_args()
    if "memory" in arguments.studies:  # or the allocator would keep freed blocks, and hide what is in use
        os.environ["MALLOC_MMAP_THRESHOLD_"] = "65536"
    enter_own_network()
    tasks.emulate_if_slow()
    for study in arguments.studies:
        studies[study](arguments.data_dir)
