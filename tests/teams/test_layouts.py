"""A node of several processes trains as one process would on all their rows."""

from contextlib import nullcontext
from functools import partial
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from layouts import Log, Model, Place, run_groups, weights
from mock_device import DEVICE, MockDevice
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchdqn import AdaDQN, Topology, simulate
from torchdqn._methods.shared import stacks

LAYOUTS = ("fsdp", 3), ("plain", 2), ("ddp", 2), ("plain", 1)
SETTINGS = {
    "default": {"weight_decay": 0.01},
    "adamw_lr": {"adamw_lr": 0.01, "weight_decay": 0.1},
    # The trigger would differ: without DDP it sees the processes' own norms.
    "local steps": {"exchange": "shared", "max_local_steps": 3, "trigger_threshold": 0},
    "local_optimizer": {"local_optimizer": partial(torch.optim.Adafactor, lr=0.01)},
    "secure_sum": {"secure_sum": True},
    "tiles": {},
}


def trained(place, name, dtype=torch.float64, **options):
    with pytest.MonkeyPatch.context() as patch:
        if name == "tiles":
            patch.setattr(stacks, "CPU_TILE", 1500)
        if name == "one tile":  # as on a GPU
            patch.setattr(stacks, "is_tiled", lambda _: False)
        model = place.wrapped(Model(dtype=dtype), **options)
        settings = {"group": place.group, "model": model, "weight": 1 + place.node, **SETTINGS.get(name, {})}
        with AdaDQN(model.parameters(), **settings) as optimizer:
            place.train(model, optimizer, 6)
            return weights(model), optimizer.stats.bytes_sent, optimizer.rank, optimizer.topology.size


def every_setting(place):
    log = Log()
    results = {name: trained(place, name) for name in SETTINGS}
    results["float32"] = trained(place, "tiles", torch.float32)
    results["bfloat16"] = trained(place, "adamw_lr", torch.bfloat16)
    mixed = {"mp_policy": MixedPrecisionPolicy(torch.bfloat16)} if place.layout == "fsdp" else {}
    results["mixed"] = trained(place, "default", torch.float32, **mixed)
    lines = list(log.lines)
    results["one tile"] = trained(place, "one tile")  # which may round by the layout, and is then repaired
    return place.node, results, lines


@pytest.fixture(scope="module")
def runs():
    return run_groups(every_setting, *LAYOUTS)


@pytest.mark.parametrize("name", [*SETTINGS, "one tile"])
def test_any_layout_takes_the_steps_of_single_processes_and_sends_their_bytes(runs, name):
    single = simulate(lambda rank: trained(Place(rank), name), Topology.expander(len(LAYOUTS)))
    assert (single[0][0] - weights(Model())).abs().max() > 0.01
    for node, results, _ in runs:
        found, sent, rank, nodes = results[name]
        torch.testing.assert_close(found, single[node][0], rtol=0, atol=1e-7)
        assert (rank, nodes) == (node, len(LAYOUTS))
        assert name == "one tile" or sent == single[node][1]


@pytest.mark.parametrize("name", [*SETTINGS, "float32", "bfloat16", "mixed"])
def test_all_processes_of_all_nodes_hold_the_same_bits(runs, name):
    assert all(torch.equal(results[name][0], runs[0][1][name][0]) for _, results, _ in runs)


def test_no_repair_and_no_other_warning_is_needed_for_that(runs):
    assert [line for *_, lines in runs for line in lines if "has waited" not in line] == []


def partly_sharded(place):
    """HSDP, with a whole matrix among sharded ones of its shape, and a layer that is unfrozen in mid-run."""
    model = Model(seed=place.index // 2)
    if place.count > 1:
        mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("copies", "shards"))
        fully_shard(model, mesh=mesh, ignored_params={model.blocks[1][1].weight, model.gate.bias})
    with AdaDQN(model.parameters(), group=place.group, weight_decay=0.01) as optimizer:
        optimizer.should_stop(False)  # the second copy takes the first one's weights
        place.train(model, optimizer, 3)
        model.blocks[0][1].requires_grad_(True)
        place.train(model, optimizer, 6)
    return weights(model)


def test_hsdp_with_some_whole_parameters_trains_as_one_process():
    for found in run_groups(partly_sharded, ("fsdp", 4)):
        torch.testing.assert_close(found, partly_sharded(Place()), rtol=0, atol=1e-7)


class Allocations(TorchDispatchMode):
    largest = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        for leaf in tree_leaves(result):
            if type(leaf) is torch.Tensor and leaf.is_floating_point():
                self.largest = max(self.largest, leaf.numel())
        return result


def footprint(place):
    """On a GPU's path: the largest tensor in a step, the values summed in the group, and the state's size."""
    stacks.is_tiled, summed, all_reduce = lambda _: False, [], dist.all_reduce
    model = place.wrapped(nn.Sequential(*(nn.Linear(512, 512) for _ in range(4))))
    optimizer = AdaDQN(model.parameters(), group=place.group)
    model(torch.randn(4, 512)).sum().backward()
    optimizer.step()
    dist.all_reduce = lambda tensor, **options: summed.append(tensor.numel()) or all_reduce(tensor, **options)
    with Allocations() as allocations:
        optimizer.step()
    state = tree_leaves(optimizer._replica.engine.method.state_dict())
    held = (getattr(leaf, "values", None) if type(leaf) is not torch.Tensor else leaf for leaf in state)
    return allocations.largest, sum(summed), sum(part.numel() for part in held if part is not None)


def test_a_shard_holds_its_share_and_sums_only_thin_factors():
    whole = 4 * 512 * 513
    for largest, summed, state in run_groups(footprint, ("fsdp", 4)):
        assert largest < whole / 3
        assert 0 < summed < whole / 8
        assert whole / 2 < state < 0.3 * 3 * whole  # a residual, a momentum, and as much again of curvature


def with_a_group_for_the_device(place):
    """Like NCCL's, it takes nothing from the CPU. Returns the ends on the device and on the CPU."""
    taken, ends = [], []

    def on_the_device(collective):
        def call(tensor, *arguments, **options):
            taken.append(tensor.device)
            collective(staged := tensor.cpu(), *arguments, **options)
            tensor.copy_(staged)

        return call

    nccl = {name: on_the_device(getattr(dist, name)) for name in ("all_reduce", "broadcast")}
    for device in (DEVICE, "cpu"):
        generator = torch.Generator().manual_seed(2 * place.node + place.index)
        with (
            mock.patch.multiple(dist, get_backend_config=lambda _: f"{DEVICE}:nccl", **nccl),
            MockDevice() if device == DEVICE else nullcontext(),
        ):
            x = torch.randn(150, 140, generator=generator, dtype=torch.float64).to(device).requires_grad_()
            with AdaDQN([x], group=place.group) as optimizer:
                for _ in range(4):
                    x.grad = torch.randn(x.shape, generator=generator, dtype=x.dtype).to(device)
                    optimizer.step()
                with optimizer.averaged():
                    ends.append(x.detach().cpu().clone())
    return set(taken), ends


def test_the_group_gets_only_tensors_on_its_device_and_offloaded_ones_go_round_it():
    results = run_groups(with_a_group_for_the_device, ("plain", 2), ("plain", 1))
    assert [taken for taken, _ in results] == [{DEVICE}, {DEVICE}, set()]
    for _, (on_device, offloaded) in results:
        torch.testing.assert_close(on_device, offloaded, rtol=0, atol=1e-9)
