"""Training programs that save their state, and go on from it. They use public names only.

A sample holds each rank's state, and what the release that wrote it made of that state in a few more steps.
To write the samples that a folder lacks, run ``PYTHONPATH=RELEASE python states.py states_vN``.
"""

import contextlib
import io
import lzma
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import torch

from torchdqn import AdaDQN, DecentralizedOptimizer, NetworkError, Topology, baselines, simulate

COUNTERS = ("steps", "iterations", "gradient_evaluations", "messages_sent", "messages_skipped")


@dataclass(frozen=True)
class Program:
    make: Callable  # the optimizer, from the parameters
    saved_after: int = 7
    more_steps: int = 8
    closure: bool = True
    fails_at: int | None = None  # the step in which the last rank raises
    topology: Topology = field(default_factory=partial(Topology.path, 3))
    shapes: tuple = ((4, 3), (4,), ())
    dtype: torch.dtype = torch.float64


def minibatch(*, optimizer=None, **program):
    return Program(partial(AdaDQN, **optimizer or {}), closure=False, **program)


def baseline(name, lr=0.1, **settings):
    return Program(partial(baselines.create, name, topology=None, lr=lr, **settings))


def gradient_step(surrogate):
    return surrogate.start.x - surrogate.lr * surrogate.start.gradient


SGD = partial(torch.optim.SGD, lr=0.02, momentum=0.9)
OVERLAP = {"max_local_steps": 3, "overlap": True}
PAPER = partial(AdaDQN.paper, topology=None, lr=0.2)
RIA = baselines.RIA(gradient_step, gossip_rounds=2, measure=True)
PROGRAMS = {
    "minibatch": minibatch(),
    "minibatch-pair": minibatch(topology=Topology.path(2), more_steps=12),
    "minibatch-between-exchanges": minibatch(optimizer={"max_local_steps": 4, "trigger_threshold": 1.2}),
    "minibatch-int4": minibatch(optimizer={"compression": "int4", "gossip_rounds": 2, "weight_decay": 0.1}),
    "minibatch-in-flight": minibatch(optimizer=OVERLAP),
    "minibatch-in-flight-int8": minibatch(optimizer={"overlap": True, "compression": "int8"}),
    "minibatch-adamw": minibatch(optimizer={"local_optimizer": partial(torch.optim.AdamW, lr=0.01)}),
    "minibatch-momentum": minibatch(optimizer={"local_optimizer": SGD, "max_local_steps": 2}),
    "minibatch-unstarted": minibatch(saved_after=0),
    "minibatch-failed": minibatch(fails_at=5),
    "minibatch-failed-in-flight": minibatch(optimizer=OVERLAP, fails_at=4, saved_after=12),
    "minibatch-survived": minibatch(optimizer={"on_failure": "continue"}, fails_at=2),
    # Release 0.1.0 keeps state in pieces of 2^18 values and sends eight pieces in a message: this has nine.
    "minibatch-large": minibatch(
        optimizer={"overlap": True},
        saved_after=2,
        more_steps=2,
        topology=Topology.path(2),
        shapes=((1800, 1000), (1, 300_000), (5,)),
        dtype=torch.float32,
    ),
    "full": Program(AdaDQN, saved_after=3, more_steps=3),
    "full-int4": Program(partial(AdaDQN, compression="int4", history=2), saved_after=3, more_steps=3),
    "full-unstarted": Program(AdaDQN, saved_after=0, more_steps=3),
    "full-failed": Program(AdaDQN, fails_at=2, more_steps=3),
    "full-survived": Program(partial(AdaDQN, on_failure="continue"), 4, more_steps=3, fails_at=2),
    "paper": Program(PAPER, saved_after=3, more_steps=3),
    "paper-failed": Program(PAPER, fails_at=2, more_steps=3),
    "detno": baseline("detno"),
    "et-dogt": baseline("et-dogt", trigger_ratio=0.8),
    "detsgrad": baseline("detsgrad", trigger_scale=4.0),
    "lsgt": baseline("lsgt", lr=0.03),
    "gt": baseline("gt"),
    "extra": baseline("extra"),
    "near-dgd+": baseline("near-dgd+"),
    "ria": Program(partial(DecentralizedOptimizer, topology=None, lr=0.2, method=RIA)),
}


def shared(saved_after=7, dtype=torch.float32, matrices=((48, 40),), **optimizer):
    shapes, optimizer = (*matrices, (4,), ()), {"exchange": "shared"} | optimizer
    return minibatch(optimizer=optimizer, saved_after=saved_after, shapes=shapes, dtype=dtype)


# Version 2 added the shared exchange, and gave the other methods' states a new layout.
SHARED_PROGRAMS = {
    "shared": shared(matrices=[(96, 80)]),  # large enough for int4 and a low rank
    "shared-alike": shared(saved_after=21, matrices=[(40, 44)] * 7),  # equal shapes, unequal ranks
    "shared-adamw-lr": shared(adamw_lr=0.01, weight_decay=0.1),
    "shared-adamw": shared(local_optimizer=partial(torch.optim.AdamW, lr=0.01)),
    "shared-local-steps": shared(saved_after=12, max_local_steps=4, compression="int8"),
    "shared-bf16": shared(dtype=torch.bfloat16),
}
OTHER_PROGRAMS = {
    "gossip": minibatch(optimizer={"exchange": "gossip"}),
    "gossip-adamw-lr": minibatch(optimizer={"exchange": "gossip", "adamw_lr": 0.01}),
    "gossip-in-flight": minibatch(optimizer=OVERLAP | {"compression": "int8"}),
    **{name: PROGRAMS[name] for name in ("full", "full-int4", "paper", "et-dogt")},
}
# Version 3 added the weight, the secure sum's grids and more of the shared exchange's state.
WEIGHTED_PROGRAMS = {
    "shared-secure": shared(matrices=[(96, 80)], secure_sum=True, weight=2),
    "shared-local-steps": shared(saved_after=12, max_local_steps=4, adamw_lr=0.01),
    "shared-bf16": SHARED_PROGRAMS["shared-bf16"],
    "gossip": minibatch(optimizer={"exchange": "gossip", "weight": 2}),
    "full": Program(partial(AdaDQN, weight=2), saved_after=3, more_steps=3),
}
FOLDERS = {
    "states_v1": PROGRAMS,
    "states_v2": SHARED_PROGRAMS | OTHER_PROGRAMS,
    "states_v3": WEIGHTED_PROGRAMS,
}


class CrashError(Exception):
    pass


def pattern(shape, dtype, phase):
    """Values that repeat, so that a large state compresses to little."""
    count = torch.Size(shape).numel()
    period = (torch.arange(16, dtype=dtype) * 1.7 + phase).sin()
    return period.repeat(count // 16 + 1)[:count].view(shape).clone()


def backward(weights, rank, noise):
    """This rank's loss. It also sets the gradients."""
    loss = 0
    for weight in weights:
        error = weight.detach() - pattern(weight.shape, weight.dtype, 2 * rank + 1 + noise)
        curvature = 1.5 + pattern(weight.shape, weight.dtype, rank / 2)
        weight.grad = curvature * (error + error**3 / 4)
        loss += (curvature * (error**2 / 2 + error**4 / 16)).sum()
    return loss


def train(rank, program, saved=None):
    """Without ``saved``, this rank's state; with it, its weights and counters some steps later."""
    weights = [pattern(shape, program.dtype, rank).requires_grad_() for shape in program.shapes]
    optimizer = program.make(weights)
    stop, fails_at = program.saved_after, program.fails_at if rank == program.topology.size - 1 else None
    if saved is not None:
        for weight, values in zip(weights, saved[rank]["weights"], strict=True):
            weight.data.copy_(values)
        optimizer.load_state_dict(saved[rank]["optimizer"])
        stop, fails_at = max(state["steps"] for state in saved) + program.more_steps, None

    def closure():
        if optimizer.stats.steps == fails_at:
            raise CrashError
        return backward(weights, rank, 0 if program.closure else optimizer.stats.steps % 3 / 5)

    def result():
        record = {name: optimizer.stats[name] for name in COUNTERS}
        if saved is None:
            record["optimizer"] = optimizer.state_dict()
        return record | {"weights": [weight.detach().clone() for weight in weights]}

    with contextlib.suppress(*(() if saved else (CrashError, NetworkError))), optimizer:
        while optimizer.stats.steps < stop:
            if program.closure:
                optimizer.step(closure)
            else:
                closure()
                optimizer.step()
        return result()
    return result()


def resume(program, saved):
    return simulate(partial(train, program=program, saved=saved), program.topology)


def read(path):
    return torch.load(io.BytesIO(lzma.decompress(path.read_bytes())), weights_only=True)


def write(path, program):
    saved = simulate(partial(train, program=program), program.topology)
    file = io.BytesIO()
    torch.save({"saved": saved, "later": resume(program, saved)}, file)
    path.write_bytes(lzma.compress(file.getvalue()))


if __name__ == "__main__":
    for name, program in FOLDERS[Path(sys.argv[1]).name].items():
        if not (path := Path(sys.argv[1]) / f"{name}.pt.xz").exists():
            write(path, program)
