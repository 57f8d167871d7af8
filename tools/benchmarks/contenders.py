"""AdaDQN and its peers, each as a function from a model to what to call for a forward pass and a step."""

import importlib.util
import itertools

import torch
import torch.distributed as dist
from torch.distributed.algorithms.ddp_comm_hooks import post_localSGD_hook, powerSGD_hook
from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager
from torch.distributed.optim import PostLocalSGDOptimizer
from torch.nn.parallel import DistributedDataParallel
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from torchdqn import AdaDQN

HAS_DECENT_DP = importlib.util.find_spec("decent_dp") is not None


def plain(parameters, optimizer="sgd", lr=0.03):
    if optimizer == "sgd":
        return torch.optim.SGD(parameters, lr, momentum=0.9)
    return torch.optim.Adam(parameters, lr, fused=optimizer == "fused adam" or None)


def stepper(optimizer):
    def step():
        optimizer.step()
        optimizer.zero_grad()

    return step


def alone(model, **settings):
    return model, stepper(plain(model.parameters(), **settings))


def adadqn(model, **settings):
    return model, stepper(AdaDQN(model.parameters(), **settings))


def ddp(model, **settings):
    return DistributedDataParallel(model), stepper(plain(model.parameters(), **settings))


def power_sgd(model, rank=2, **settings):
    # One bucket: with several, the hook's chained all-reduces can cross each other on gloo.
    wrapped = DistributedDataParallel(model, bucket_cap_mb=10_000)
    state = powerSGD_hook.PowerSGDState(None, matrix_approximation_rank=rank, start_powerSGD_iter=2)
    wrapped.register_comm_hook(state, powerSGD_hook.powerSGD_hook)
    return wrapped, stepper(plain(model.parameters(), **settings))


def post_local_sgd(model, period=10, **settings):
    wrapped = DistributedDataParallel(model)
    state = post_localSGD_hook.PostLocalSGDState(None, None, 0, post_local_gradient_allreduce=False)
    wrapped.register_comm_hook(state, post_localSGD_hook.post_localSGD_hook)
    averager = PeriodicModelAverager(period, warmup_steps=0)
    return wrapped, stepper(PostLocalSGDOptimizer(plain(model.parameters(), **settings), averager))


def diloco(model, period=48, outer_lr=0.7, outer_momentum=0.9, lr=0.002):
    """Local AdamW, then Nesterov momentum on the mean change, in half precision (Douillard, 2023)."""
    inner = stepper(torch.optim.AdamW(model.parameters(), lr, fused=True))
    anchor = parameters_to_vector(model.parameters()).detach()
    outer = torch.optim.SGD([anchor], outer_lr, momentum=outer_momentum, nesterov=True)
    calls = itertools.count(1)

    def step():
        inner()
        if next(calls) % period == 0:
            change = (anchor - parameters_to_vector(model.parameters()).detach()).half()
            dist.all_reduce(change)
            anchor.grad = change.float() / dist.get_world_size()
            outer.step()
            vector_to_parameters(anchor.clone(), model.parameters())

    return model, step


def decent_dp(model, topology="ring", **settings):
    from decent_dp.ddp import DecentralizedDataParallel
    from loguru import logger

    logger.remove()
    wrapped = DecentralizedDataParallel(
        model, lambda named: plain([p for _, p in named], **settings), topology=topology
    )
    return wrapped, lambda: None  # it steps inside backward
