"""What a GPU would ask of the full-gradient methods, as far as a CPU can show it."""

from contextlib import nullcontext
from functools import partial

import pytest
import torch
from torch.overrides import TorchFunctionMode
from toys import Bowls

from torchdqn import AdaDQN, DecentralizedOptimizer, Topology, baselines, simulate

PATH, BOWLS = Topology.path(3), Bowls(3)
RIA = baselines.RIA(lambda surrogate: surrogate.start.x - 0.1 * surrogate.start.gradient, 1, measure=True)
OPTIMIZERS = {
    "default": AdaDQN,
    "int4": partial(AdaDQN, compression="int4"),
    "ria": partial(DecentralizedOptimizer, lr=0.1, method=RIA),
    **{
        name: partial(baselines.create, name, lr=0.1)
        for name in ("paper", "gta-1", "lsgt", "dgd", "extra", "detno", "et-dogt", "detsgrad")
    },
}


class NoWidening(TorchFunctionMode):
    """MPS has no float64, so none may be made from a float32 tensor unless that was moved to the CPU."""

    def __init__(self):
        super().__init__()
        self.moved = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        words = [word for word in (*args, *(kwargs or {}).values()) if isinstance(word, str)]
        if function is torch.Tensor.cpu or "cpu" in words:
            self.moved.append(result := result.clone() if function is torch.Tensor.cpu else result)
        elif isinstance(result, torch.Tensor) and result.dtype == torch.float64:
            narrow = [arg for arg in args if isinstance(arg, torch.Tensor) and arg.dtype == torch.float32]
            assert all(any(arg is moved for moved in self.moved) for arg in narrow), function
        return result


def train(make_optimizer, mode, rank):
    x = BOWLS.parameter(torch.float32)
    closure = BOWLS.closure(rank, x)
    with mode(), make_optimizer([x], PATH) as optimizer:
        for _ in range(3):
            optimizer.step(closure)
    return x.tolist()


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_no_tensor_follows_the_default_device_or_widens_on_the_parameters_device(name):
    plain = simulate(partial(train, OPTIMIZERS[name], nullcontext), PATH)
    for mode in (partial(torch.device, "meta"), NoWidening):
        assert simulate(partial(train, OPTIMIZERS[name], mode), PATH) == plain


def test_widening_is_noticed():
    with NoWidening():
        torch.ones(2).cpu().double()
        with pytest.raises(AssertionError):
            torch.ones(2).sum(dtype=torch.float64)
