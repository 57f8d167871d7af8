"""The shared exchange off the CPU, and between processors whose arithmetic differs."""

from contextlib import nullcontext
from functools import partial

import pytest
import step_cost
import torch
from mock_device import DEVICE, MockDevice
from processes import run_ranks
from small_models import PAIR
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchdqn import AdaDQN, Topology, simulate
from torchdqn._methods.shared import solvers
from torchdqn._optim.replica.saved_state import record_of

aten = torch.ops.aten
LOCAL_STEPS = {"exchange": "shared", "max_local_steps": 2}


def gpt(depth):
    """With a depth of 12, GPT-2's tensors, narrowed to sides that need padding, which costs most."""
    return step_cost.transformer(depth, 67, 8200, 131)


def lora(depth):
    return step_cost.lora(depth, 131, 67, 259, 4)


def costs(shapes, dtype, settings, rank):
    """The operations and read-backs of the second, third and fourth step."""
    with MockDevice() as device:
        weights = [torch.ones(shape, dtype=dtype).to(DEVICE).requires_grad_() for shape in shapes]
        with AdaDQN(weights, weight_decay=0.1, **settings) as optimizer:
            optimizer.should_stop(False)
            for weight in weights:
                weight.grad = torch.randn(weight.shape, dtype=dtype).to(DEVICE)
            found = []
            for _ in range(4):
                device.reset()
                optimizer.step()
                found.append((device.operations, device.read_backs))
    return found[1:]


@pytest.mark.parametrize(
    ("model", "depth", "dtype", "settings"),
    [
        (gpt, 12, torch.float32, {"lr": torch.tensor(0.1)}),
        (gpt, 12, torch.bfloat16, {"adamw_lr": 0.01}),
        (lora, 32, torch.float32, {"adamw_lr": 0.01}),
        (lora, 32, torch.bfloat16, LOCAL_STEPS),
    ],
)
def test_a_step_takes_at_most_1000_operations_and_a_few_read_backs_at_any_depth(
    model, depth, dtype, settings
):
    """The third step refreshes the curvature."""
    deep, shallow = (simulate(partial(costs, model(n), dtype, settings), PAIR)[0] for n in (depth, 3))
    assert max(operations for operations, _ in deep) <= 1000
    assert 0 < max(reads for _, reads in deep) <= 6 + ("max_local_steps" in settings)
    assert [reads for _, reads in deep] == [reads for _, reads in shallow]
    # The plan may differ in which stacks have momentum.
    assert all(own <= other + 20 for (own, _), (other, _) in zip(deep, shallow, strict=True))


def trained(steps, settings, rank, arithmetic=lambda rank, step: nullcontext(), device="cpu", dtype=None):
    """The weights after each step towards a target that differs by rank, and the last common state."""
    generator = torch.Generator().manual_seed(rank)
    shapes = [(150, 140), (150, 140), (3, 140), (140,)]
    targets = [torch.randn(shape, generator=generator, dtype=dtype).to(device) / 10 for shape in shapes]
    weights, path = [torch.zeros_like(target).requires_grad_() for target in targets], []
    with AdaDQN(weights, **settings) as optimizer:
        for step in range(steps):
            for index, (weight, target) in enumerate(zip(weights, targets, strict=True)):
                weight.grad = None if (index, step) == (1, 2) else weight.detach() - target
            with arithmetic(rank, step):
                optimizer.step()
            path.append(torch.cat([weight.detach().cpu().flatten() for weight in weights]))
        common = record_of(optimizer.state_dict())["engine"]["method"]["common"]
    return torch.stack(path), [leaf for leaf in tree_leaves(common) if isinstance(leaf, torch.Tensor)]


@pytest.mark.parametrize("settings", [{"weight_decay": 0.1}, LOCAL_STEPS | {"adamw_lr": 0.01}], ids=str)
def test_a_cpu_and_another_device_step_as_two_cpus_do(settings):
    def train(devices, rank):
        with MockDevice() if devices[rank] == DEVICE else nullcontext():
            return trained(9, settings, rank, device=devices[rank], dtype=torch.float64)

    found, expected = (simulate(partial(train, [first, "cpu"]), PAIR) for first in (DEVICE, "cpu"))
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-9)


class TF32(TorchDispatchMode):
    """Products round their operands to 11 bits: always, or as a GPU does where torch allows it."""

    def __init__(self, always):
        super().__init__()
        self._always = always

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        is_product = operation.overloadpacket in (aten.mm, aten.bmm, aten.addmm_, aten.baddbmm_)
        if is_product and (self._always or torch.backends.cuda.matmul.allow_tf32):
            rounded = (((arg.view(torch.int32) + 0x1000) & ~0x1FFF).view(arg.dtype) for arg in args[-2:])
            args = (*args[:-2], *rounded)
        return operation(*args, **(kwargs or {}))


@pytest.mark.parametrize("api", ["common", "allow_tf32", "fp32_precision"])
def test_a_rank_that_allows_tf32_holds_the_same_bits_and_keeps_its_setting(api):
    if api == "fp32_precision" and not hasattr(torch.backends.mkldnn, "matmul"):
        pytest.skip("torch has this setting from 2.9 on")
    assert run_ranks(partial(with_tf32, api), 2)[0] == [True, True]


def with_tf32(api, rank):
    matmul = torch.backends.cuda.matmul
    if rank and api == "common":
        torch.set_float32_matmul_precision("high")
    elif rank:
        setattr(matmul, api, api == "allow_tf32" or "tf32")
    path, _ = trained(4, {}, rank, lambda *_: TF32(always=False))
    is_kept = matmul.fp32_precision == "tf32" if api == "fp32_precision" else matmul.allow_tf32
    with AdaDQN([torch.zeros(1, requires_grad=True)]) as optimizer:
        spread = optimizer.all_reduce(path, "max") - optimizer.all_reduce(path, "min")
        return [not spread.any(), optimizer.all_reduce(float(is_kept), "sum") == 1]


def test_a_rank_whose_products_are_coarser_stays_with_the_others_and_learns_as_much():
    def coarse(rank, step):
        return TF32(always=True) if rank else nullcontext()

    (first, _), (second, _) = simulate(partial(trained, 100, {}, arithmetic=coarse), PAIR)
    exact, _ = simulate(partial(trained, 100, {}), PAIR)[0]
    assert 0 < (first - second).norm(dim=1).max() < 0.01 * first[-1].norm()
    assert (first[-1] - exact[-1]).norm() < 0.15 * exact[-1].norm()


class OtherRounding(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation.overloadpacket is aten.linalg_cholesky_ex:
            factor, info = operation(args[0].double(), *args[1:], **(kwargs or {}))
            return factor.float(), info
        return operation(*args, **(kwargs or {}))


def round_differently(rank):
    return trained(100, {}, rank, lambda *_: OtherRounding() if rank else nullcontext())[0].numpy()


def test_processors_that_round_differently_stay_together():
    first, second = run_ranks(round_differently, 2)
    assert 0 < abs(first - second).max() < 1e-3 * abs(first).max()


def test_a_repair_mends_the_bases_the_momentum_and_the_curvature_too(caplog, monkeypatch):
    def coarse_once(rank, step):
        return TF32(always=True) if (rank, step) == (1, 3) else nullcontext()

    monkeypatch.setattr(solvers, "REFRESH_INTERVAL", 4)
    first, second, _ = simulate(partial(trained, 7, {}, arithmetic=coarse_once), Topology.path(3))
    assert (first[0] != second[0]).any(dim=1).tolist() == [step == 3 for step in range(7)]
    torch.testing.assert_close(first[1], second[1], rtol=0, atol=0)
    assert caplog.text.count("weights differ") == 3
