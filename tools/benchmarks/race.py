"""One timed training run on real processes."""

import multiprocessing
import os
import resource
import statistics
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import contenders
import torch
import torch._dynamo  # every optimizer imports it; once here is enough for the forked ranks
import torch.distributed as dist
from namespace import bytes_sent
from torch.nn.utils import parameters_to_vector, vector_to_parameters


@dataclass
class Result:
    steps: int
    seconds: float  # until the last rank is done
    cpu_seconds: float  # of all ranks
    bytes: int  # of all ranks, from the interface's counter
    peak_megabytes: float  # of the largest rank, above what it held before it built the model
    scores: dict[int, float]  # by step, of the average of the ranks' weights


def race(name, settings, task, nodes, steps, seed=0, warmup=0, score_every=0, pooled=False):
    """Train with ``contenders.<name>``. The clock never pauses: weights are copied, and scored afterwards.

    With ``pooled``, one process takes all nodes' rows. That is the same for a method that sums gradients.
    """
    ranks = 1 if pooled else nodes
    batches = task.batches(nodes, warmup + steps, seed).view(warmup + steps, ranks, -1)
    with tempfile.TemporaryDirectory() as folder:
        arguments = (ranks, folder, name, settings, task, batches, seed, warmup, score_every)
        context = multiprocessing.get_context("fork")
        processes = [context.Process(target=_rank, args=(rank, *arguments)) for rank in range(ranks)]
        for process in processes:
            process.start()
        for process in processes:
            process.join()
        if any(process.exitcode for process in processes):
            raise RuntimeError(f"{name} {settings} failed")
        seconds, cpu, traffic, peaks, snapshots = zip(
            *(torch.load(Path(folder, str(rank))) for rank in range(ranks)), strict=True
        )
    scores = {}
    for step in snapshots[0]:
        model = task.make_model()
        vector_to_parameters(sum(own[step] for own in snapshots) / ranks, model.parameters())
        scores[step] = task.evaluate(model, quick=step < steps)
    return Result(steps, max(seconds), sum(cpu), max(traffic), max(peaks), scores)


def label(name, settings):
    return " ".join([name, *(f"{key}={value}" for key, value in settings.items())])


def installed(entries):
    return [entry for entry in entries if entry[0] != "decent_dp" or contenders.HAS_DECENT_DP]


def spread(values, digits=0):
    """The median, with the lowest and the highest."""
    low, middle, high = (f"{v:.{digits}f}" for v in (min(values), statistics.median(values), max(values)))
    return middle if low == high else f"{middle} ({low} to {high})"


def _rank(rank, ranks, folder, name, settings, task, batches, seed, warmup, score_every):
    os.environ["LOCAL_WORLD_SIZE"] = str(ranks)
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=ranks)
    memory = _peak_megabytes()
    torch.manual_seed(seed)
    model = task.make_model()
    forward, step = getattr(contenders, name)(model, **settings)
    snapshots = {}
    for index, rows in enumerate(batches[:, rank]):
        if index == warmup:
            dist.barrier()
            start, cpu, traffic = time.perf_counter(), time.process_time(), bytes_sent()
        task.loss(forward, rows).backward()
        step()
        if score_every and (index + 1) % score_every == 0:
            snapshots[index + 1] = parameters_to_vector(model.parameters()).detach()
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
    dist.barrier()
    result = seconds, cpu, bytes_sent() - traffic, _peak_megabytes() - memory, snapshots
    torch.save(result, Path(folder, str(rank)))
    dist.barrier()
    os._exit(0)  # some peers leave transfers open, which would hold up an orderly exit


def _peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
