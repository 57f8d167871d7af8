"""Nodes of several real processes, and a model whose shards are uneven, empty, tied and frozen."""

import logging
import os
from functools import partial
from typing import NamedTuple

import torch
import torch.distributed as dist
from loopback_sites import make_sites
from processes import run_ranks
from torch import nn
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor
from torch.nn.parallel import DistributedDataParallel

from torchdqn._links.sites.files import write_sites

ROWS, WORDS = 12, 101  # the rows of a node's batch, which 1, 2, 3 and 4 processes can share


class Model(nn.Module):
    def __init__(self, seed=0, dtype=torch.float64, width=47):
        super().__init__()
        torch.manual_seed(seed)
        self.words, self.places = nn.Embedding(WORDS, width), nn.Parameter(torch.randn(1, 5, width) / 10)
        self.blocks = nn.Sequential(
            *(nn.Sequential(nn.LayerNorm(width), nn.Linear(width, width), nn.Tanh()) for _ in range(3))
        )
        self.round = nn.Sequential(nn.Linear(width, 32), *(nn.Linear(32, 32) for _ in range(3)))
        self.gate, self.head = nn.Linear(32, 2), nn.Linear(width, WORDS)
        self.head.weight = self.words.weight
        self.blocks[0][1].requires_grad_(False)
        self.to(dtype)

    def forward(self, words):
        hidden = self.blocks(self.words(words) + self.places)
        logits = self.head(hidden * self.gate(self.round(hidden)).softmax(2)[..., :1] / 4)
        return nn.functional.cross_entropy(logits.flatten(0, 1), ((words + 1) % WORDS).flatten())


class Place(NamedTuple):
    """Of one process. A layout is "fsdp", "ddp" or "plain"."""

    node: int = 0
    layout: str = "plain"
    index: int = 0
    count: int = 1
    group: object = None

    def wrapped(self, model, **options):
        if self.layout == "ddp":
            return DistributedDataParallel(model, process_group=self.group)
        if self.layout == "fsdp":
            mesh = DeviceMesh.from_group(self.group or dist.group.WORLD, "cpu")
            for module in (*getattr(model, "blocks", ()), model):
                fully_shard(module, mesh=mesh, **options)
        return model

    def batch(self, step):
        generator = torch.Generator().manual_seed(1000 * self.node + step)
        rows = (torch.randint(60, (ROWS, 5), generator=generator) + 20 * self.node) % WORDS
        return rows.chunk(self.count)[self.index]

    def train(self, model, optimizer, until, scheduler=None):
        while optimizer.stats.steps < until:
            optimizer.zero_grad()
            model(self.batch(optimizer.stats.steps)).backward()
            optimizer.step()
            if scheduler is not None:
                scheduler.step()


class Log(logging.Handler):
    def __init__(self):
        super().__init__()
        self.lines = []
        logging.getLogger("torchdqn").addHandler(self)

    def emit(self, record):
        self.lines.append(record.getMessage())


def weights(model):
    parts = (p.full_tensor() if isinstance(p, DTensor) else p for p in model.parameters())
    return torch.cat([part.detach().flatten().double() for part in parts])


def places(layouts):
    return [
        Place(node, layout, i, count) for node, (layout, count) in enumerate(layouts) for i in range(count)
    ]


def _in_group(work, layouts, rank):
    dist.init_process_group("gloo")
    everyone = places(layouts)
    members = [[r for r, place in enumerate(everyone) if place.node == node] for node in range(len(layouts))]
    groups = [dist.new_group(ranks) for ranks in members]
    result = work(everyone[rank]._replace(group=groups[everyone[rank].node]))
    dist.barrier()
    return result


def run_groups(work, *layouts, **options):
    """``work(place)`` under one launcher, with a process group for each node."""
    return run_ranks(partial(_in_group, work, layouts), len(places(layouts)), **options)


def _at_site(work, layouts, files, ports, rank):
    place = places(layouts)[rank]
    os.environ.update(
        TORCHDQN_SITE=str(files[place.node]),
        RANK=str(place.index),
        WORLD_SIZE=str(place.count),
        MASTER_PORT=str(ports[place.node]),
    )
    if place.layout != "plain":
        dist.init_process_group("gloo")
    return work(place)


def site_files(folder, count):
    return write_sites(make_sites(*[True] * count), folder)


def run_sites(work, files, *layouts, **options):
    """``work(place)`` at sites with a launcher each. Those of the layout "plain" have no process group."""
    stores = [dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False) for _ in layouts]
    ports = [store.port for store in stores]
    return run_ranks(partial(_at_site, work, layouts, files, ports), len(places(layouts)), **options)
