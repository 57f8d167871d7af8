"""AdaDQN and its peers, each as a function from a model to what to call for a forward pass and a step.

Most take ``schedule``, the number of steps over which the stepsize rises and falls, and ``clip``.
"""

import importlib.util
import itertools

import peer_messages
import torch
from torch.distributed.algorithms.ddp_comm_hooks import post_localSGD_hook, powerSGD_hook
from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager
from torch.distributed.optim import PostLocalSGDOptimizer
from torch.nn.parallel import DistributedDataParallel
from torch.nn.utils import clip_grad_norm_, parameters_to_vector
from torch.optim.lr_scheduler import LambdaLR

from torchdqn import AdaDQN

HAS_DECENT_DP = importlib.util.find_spec("decent_dp") is not None


def rise_and_fall(optimizer, steps):
    """A linear warm-up over the first tenth of the steps, then a linear decay to zero. None for neither."""
    return LambdaLR(optimizer, lambda t: max(0, min(10 * (t + 1), (steps - t) / 0.9)) / steps if steps else 1)


def plain(named_parameters, optimizer="sgd", lr=0.03, momentum=0.9, rest=1.0):
    """One process's optimizers. Muon steps the blocks' matrices, and AdamW all else at ``rest * lr``."""
    parameters = dict(named_parameters)
    if optimizer == "sgd":
        return [torch.optim.SGD(parameters.values(), lr, momentum=momentum)]
    if optimizer == "muon":
        hidden = [parameters.pop(n) for n, p in list(parameters.items()) if "blocks" in n and p.ndim == 2]
        muon = torch.optim.Muon(hidden, lr, 0, momentum, adjust_lr_fn="match_rms_adamw")
        return [muon, *plain(parameters.items(), "adamw", rest * lr)]
    if optimizer == "adamw":
        return [
            torch.optim.AdamW(parameters.values(), lr, (float(momentum), 0.99), weight_decay=0, fused=True)
        ]
    return [torch.optim.Adam(parameters.values(), lr, fused=optimizer == "fused adam" or None)]


def stepper(model, optimizers, schedule=None, clip=None):
    schedulers = [rise_and_fall(optimizer, schedule) for optimizer in optimizers if schedule]

    def step():
        if clip:
            clip_grad_norm_(model.parameters(), clip)
        for each in (*optimizers, *schedulers):
            each.step()
        model.zero_grad()

    return step


def alone(model, schedule=None, clip=None, **settings):
    return model, stepper(model, plain(model.named_parameters(), **settings), schedule, clip)


def adadqn(model, schedule=None, **settings):
    optimizer = AdaDQN(model.parameters(), model=model, **settings)
    optimizer.connect()  # as the peers have, before the clock starts
    return model, stepper(model, [optimizer], schedule)


def ddp(model, **settings):
    return DistributedDataParallel(model), alone(model, **settings)[1]


def power_sgd(model, rank=2, **settings):
    # One bucket: with several, the hook's chained all-reduces can cross each other on gloo.
    wrapped = DistributedDataParallel(model, bucket_cap_mb=10_000)
    state = powerSGD_hook.PowerSGDState(None, matrix_approximation_rank=rank, start_powerSGD_iter=2)
    wrapped.register_comm_hook(state, powerSGD_hook.powerSGD_hook)
    return wrapped, alone(model, **settings)[1]


def post_local_sgd(model, period=10, schedule=None, **settings):
    wrapped = DistributedDataParallel(model)
    state = post_localSGD_hook.PostLocalSGDState(None, None, 0, post_local_gradient_allreduce=False)
    wrapped.register_comm_hook(state, post_localSGD_hook.post_localSGD_hook)
    averager = PeriodicModelAverager(period, warmup_steps=0)
    (inner,) = plain(model.named_parameters(), **settings)
    scheduler, outer = rise_and_fall(inner, schedule), PostLocalSGDOptimizer(inner, averager)
    step = stepper(model, [outer])
    return wrapped, lambda: (step(), scheduler.step())


def diloco(model, period=48, outer_lr=0.7, outer_momentum=0.9, bits=16, optimizer="adamw", **settings):
    """Local AdamW, then Nesterov momentum on the mean change (Douillard and others, 2023).

    With ``optimizer="muon"`` and few bits, this is MuLoCo (arXiv 2505.23725).
    """
    mean = peer_messages.half_mean if bits == 16 else peer_messages.QuantisedMean(bits)
    return _with_outer_step(model, period, mean, outer_lr, outer_momentum, optimizer=optimizer, **settings)


def sparse_loco(model, period=15, entries=128, decay=0.95, outer_lr=1.0, **settings):
    """Local AdamW, then plain SGD on the largest entries of the gathered changes (arXiv 2508.15706)."""
    mean = peer_messages.SparseMean(model, entries, decay, in_two_bits=True)
    return _with_outer_step(model, period, mean, outer_lr, 0, optimizer="adamw", **settings)


def demo(model, entries=32, decay=0.999, lr=0.001, **settings):
    """A step by the sign of the largest cosine components of each rank's momentum (arXiv 2411.19870)."""
    mean = peer_messages.SparseMean(model, entries, decay, cosines=True)
    optimizer = torch.optim.SGD(model.parameters(), lr)

    def replace_gradients(*_):
        gradients = [p.grad for p in model.parameters()]
        _fill(gradients, mean(optimizer.param_groups[0]["lr"] * parameters_to_vector(gradients)).sign())

    optimizer.register_step_pre_hook(replace_gradients)
    return model, stepper(model, [optimizer], **settings)


def decent_dp(model, topology="ring", **settings):
    from decent_dp.ddp import DecentralizedDataParallel
    from loguru import logger

    logger.remove()
    wrapped = DecentralizedDataParallel(model, lambda named: plain(named, **settings)[0], topology=topology)
    return wrapped, lambda: None  # it steps inside backward


def _with_outer_step(model, period, mean, outer_lr, outer_momentum, **settings):
    inner = alone(model, **settings)[1]
    anchor = parameters_to_vector(model.parameters()).detach()
    outer = torch.optim.SGD([anchor], outer_lr, momentum=outer_momentum, nesterov=outer_momentum > 0)
    calls = itertools.count(1)

    def step():
        inner()
        if (call := next(calls)) % period == 0 or call == settings.get("schedule"):
            anchor.grad = mean(anchor - parameters_to_vector(model.parameters()).detach())
            outer.step()
            _fill(list(model.parameters()), anchor)

    return model, step


def _fill(tensors, vector):
    for tensor, part in zip(tensors, vector.split([t.numel() for t in tensors]), strict=True):
        tensor.detach().copy_(part.view_as(tensor))
