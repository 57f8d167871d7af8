"""Finished runs, kept so that none is paid for twice, and a search over settings that uses them."""

import json
import math
import multiprocessing
import sys
import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import torch

from torchdqn import AdaDQN, Topology, simulate

RESULTS = Path(__file__).with_name("results")
VERSION = 1


def stored(table, key, measure, is_ours):
    """The result that ``results/TABLE.jsonl`` holds for ``key``; else ``measure()``, which is added to it."""
    path = RESULTS / f"{table}.jsonl"
    key = json.loads(json.dumps(key | {"step": fingerprint()} if is_ours else key))
    for line in path.read_text().splitlines() if path.exists() else []:
        record = json.loads(line)
        if (record["version"], record["key"]) == (VERSION, key):
            return record["result"]
    line = json.dumps({"version": VERSION, "key": key, "result": measure()})
    RESULTS.mkdir(exist_ok=True)
    with path.open("a") as file:
        file.write(line + "\n")
    print(" ", line[:400], file=sys.stderr, flush=True)
    return json.loads(line)["result"]


@cache
def fingerprint():
    """Part of the key of our own runs. It changes with the step's arithmetic, and so with the processor."""
    # In another process: a rank that is forked while a simulation's threads end can hang inside MKL.
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(_fingerprint).result()


def _fingerprint():
    def train(rank):
        generator, value = torch.Generator().manual_seed(rank), 0
        kinds = {}, {"adamw_lr": 0.01}, {"exchange": "shared", "max_local_steps": 3}
        for rows, settings in [(90, {}), *((900, settings) for settings in kinds)]:
            table = torch.nn.Embedding.from_pretrained(torch.full((10, 90), 2.0), freeze=False)
            weights = [
                table.weight,
                *(torch.zeros(shape, requires_grad=True) for shape in [(rows, 600), (90,)]),
            ]
            with AdaDQN(weights, **settings) as optimizer:
                for _ in range(24):
                    for weight in weights:
                        weight.grad = torch.rand(weight.shape, generator=generator) - 0.5
                    optimizer.step()
            for weight in weights:
                value = zlib.crc32(weight.detach().numpy(), value)
        return value

    return f"{simulate(train, Topology.ring(2))[0]:08x}"


class Ladder:
    """The values that one setting may take, in order, and where the search begins."""

    def __init__(self, values, start):
        self.values, self.start = list(values), list(values).index(start)

    @classmethod
    def around(cls, start, ratio=2.0):
        """So long that no search reaches its ends."""
        return cls([float(f"{start * ratio**power:.3g}") for power in range(-12, 13)], start)


def search(cost, ladders):
    """The settings from which no single move to a neighbouring value lowers ``cost``.

    So the best is at an end of a ladder only where the setting has no further value, as a momentum of 0.
    """

    def settings(places):
        return {name: ladder.values[places[name]] for name, ladder in ladders.items()}

    def cost_at(places):
        value = cost(settings(places))
        return value if math.isfinite(value) else math.inf

    best, previous = {name: ladder.start for name, ladder in ladders.items()}, None
    while best != previous:
        previous = best
        for name, ladder in ladders.items():
            for move in (1, -1):
                while best[name] + move in range(len(ladder.values)):
                    if cost_at(tried := best | {name: best[name] + move}) >= cost_at(best):
                        break
                    best = tried
    return settings(best)
