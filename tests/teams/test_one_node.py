"""The optimizer's other calls treat a group of processes as one node, and refuse what they cannot do."""

import time
import warnings
from functools import partial

import pytest
import torch
import torch.distributed as dist
from layouts import Log, Model, run_groups, weights
from torch import nn
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor.parallel import RowwiseParallel, parallelize_module
from torch.nn.parallel import DistributedDataParallel

from torchdqn import AdaDQN, Monitor, Topology, simulate

LAYOUTS = ("fsdp", 2), ("plain", 2), ("plain", 1)


def collectives(place, folder):
    with AdaDQN([torch.zeros(1, requires_grad=True)], group=place.group) as optimizer:
        value = 10.0 * place.node + place.index
        reduced = [optimizer.all_reduce(value, op) for op in ("mean", "sum", "min")]
        stops = [
            optimizer.should_stop(wish and (place.node, place.index) == (1, 1)) for wish in (False, True)
        ]
        return reduced, optimizer.all_reduce(torch.tensor([-value]), "min").item(), stops


def batch_norm(place, folder):
    model = place.wrapped(nn.Sequential(nn.Linear(3, 3), nn.BatchNorm1d(3)))
    with AdaDQN(model.parameters(), group=place.group, model=model) as optimizer:
        optimizer.step()
        model[1].running_mean.fill_(10.0 * place.node + place.index)
        with optimizer.averaged():
            inside = model[1].running_mean[0].item()
        return inside, model[1].running_mean[0].item()


def uneven_epochs(place, folder):
    """The sharded node ends early, evaluates, and serves the others' steps in ``averaged()``."""
    model = place.wrapped(Model(seed=place.node + place.index))
    with AdaDQN(model.parameters(), group=place.group) as optimizer, Monitor(optimizer, folder) as monitor:
        place.train(model, optimizer, 5 if place.node else 2)
        monitor.log(loss=1.0)
        with torch.no_grad():
            model(place.batch(0))
            with optimizer.averaged():
                loss = model(torch.arange(10).view(2, 5)).item()
        return loss, optimizer.stats.steps, optimizer.stats.bytes_sent


def written_weights(place, folder):
    """One shard writes to its rows, and one process to its copy. Their stepsizes differ too."""
    model, log = place.wrapped(Model()), Log()
    with AdaDQN(model.parameters(), group=place.group) as optimizer:
        place.train(model, optimizer, 2)
        if place.index == 1:
            optimizer.param_groups[0]["lr"] = 5.0
            bias = model.head.bias.detach()
            (bias.to_local() if place.layout == "fsdp" else bias).add_(1)
        place.train(model, optimizer, 4)
    return weights(model), log.lines


def overflow(place, folder):
    model = place.wrapped(Model())
    with AdaDQN(model.parameters(), group=place.group) as optimizer:
        place.train(model, optimizer, 1)
        (model(place.batch(1)) * (torch.inf if (place.node, place.index) == (1, 1) else 1)).backward()
        optimizer.step()
        return weights(model), optimizer.stats.skipped_steps


def paced(place, folder):
    model, counts = place.wrapped(nn.Linear(3, 3).double()), []
    with AdaDQN(model.parameters(), group=place.group) as optimizer:
        feed = optimizer.paced([torch.ones(2, 3).double()])
        for _ in range(8):
            optimizer.zero_grad()
            counts.append(0)
            for batch in feed:
                time.sleep(0.25 if (place.node, place.index) == (1, 1) else 0.01)
                model(batch).sum().backward()
                counts[-1] += 1
            gradient = model.bias.grad.full_tensor() if place.layout == "fsdp" else model.bias.grad
            torch.testing.assert_close(gradient, torch.full_like(gradient, 2))
            optimizer.step()
    return counts


SCENES = collectives, batch_norm, uneven_epochs, written_weights, overflow, paced


def all_scenes(folder, place):
    return {scene: scene(place, folder) for scene in SCENES}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("logs")


@pytest.fixture(scope="module")
def seen(folder):
    results = run_groups(partial(all_scenes, folder), *LAYOUTS)
    return {scene: [own[scene] for own in results] for scene in SCENES}


def test_a_node_counts_once_in_all_reduce_and_any_process_can_stop_all(seen):
    assert seen[collectives] == [([31 / 3, 31.0, 0.0], -20.0, [False, True])] * 5


def test_averaged_takes_batch_norm_over_processes_and_then_over_nodes(seen):
    assert seen[batch_norm] == [(pytest.approx(31 / 3), own) for own in (0, 1, 10, 11, 20)]


def test_a_sharded_node_that_ends_early_evaluates_the_final_model(seen):
    losses, steps, sent = zip(*seen[uneven_epochs], strict=True)
    assert len(set(losses)) == 1
    assert steps == (5,) * 5
    assert sent[0] == sent[1] > 0


def test_a_node_writes_one_log(seen, folder):
    assert sorted(path.parent.name for path in folder.glob("*/*")) == ["rank0", "rank1", "rank2"]


def test_what_one_process_does_to_its_weights_or_stepsize_does_not_part_them(seen):
    ends, logs = zip(*seen[written_weights], strict=True)
    assert all(torch.equal(end, ends[0]) for end in ends)
    assert 0.4 < (ends[0] - weights(Model()))[-101:].mean() < 0.6  # the lowest rank's second shard has won
    assert any("its processes' weights differ" in line for line in logs[2])
    assert any("the ranks' weights differ" in line for line in logs[0])
    assert logs[1] == logs[3] == []


def test_an_overflow_in_one_process_drops_its_nodes_gradient(seen):
    ends, skipped = zip(*seen[overflow], strict=True)
    assert skipped == (0, 0, 1, 1, 0)
    assert all(torch.equal(end, ends[0]) and end.isfinite().all() for end in ends)


def test_a_nodes_processes_take_equally_many_batches_at_the_pace_of_the_slowest(seen):
    sharded, other_shard, slow_node, slow, single = seen[paced]
    assert sharded == other_shard
    assert slow_node == slow == [1] * 8
    assert min(sharded[-1], single[-1]) > 1


def stepped(model, place, **settings):
    with AdaDQN(model.parameters(), **{"group": place.group} | settings) as optimizer:
        for parameter in model.parameters():
            parameter.grad = torch.ones_like(parameter)
        optimizer.step()


def tensor_parallel(place):
    mesh = DeviceMesh.from_group(place.group, "cpu")
    stepped(parallelize_module(nn.Linear(4, 4), mesh, RowwiseParallel()), place)


def marked(name, place):
    vars((model := nn.Linear(4, 4)).weight)[name] = True
    stepped(model, place)


def other_calls(place):
    with AdaDQN([torch.zeros(1, requires_grad=True)], group=place.group) as optimizer:
        optimizer.should_stop(False) if place.index else optimizer.step()


def with_closure(place):
    AdaDQN([torch.zeros(1, requires_grad=True)], group=place.group).step(lambda: 0.0)


def failing_process(place):
    with AdaDQN([torch.zeros(1, requires_grad=True)], group=place.group) as optimizer:
        optimizer.step()
        if place.index:
            raise KeyError("no such column")
        optimizer.step()


REFUSED = {
    'cannot use exchange="gossip"': lambda place: stepped(nn.Linear(4, 4), place, max_local_steps=5),
    "cannot use full gradients": with_closure,
    "start one process for each node": lambda place: stepped(nn.Linear(4, 4), place, stochastic=False),
    "tensor parallelism": tensor_parallel,
    "(FSDP1) is not supported": partial(marked, "_is_flat_param"),
    "DeepSpeed is not supported": partial(marked, "ds_id"),
    'group=mesh.get_group("shard")': lambda place: stepped(fully_shard(nn.Linear(4, 4)), place, group=None),
    "differ in weight": lambda place: stepped(nn.Linear(4, 4), place, weight=1 + place.index),
    "differ in the number of parameters": lambda place: stepped(nn.Linear(4, 4 + place.index), place),
    "process 0 step() and process 1 should_stop()": other_calls,
    "KeyError('no such column')": failing_process,
    "group must be a process group": lambda place: stepped(nn.Linear(4, 4), place, group=[0, 1]),
}


def refusals(place):
    errors = {}
    for words, scene in REFUSED.items():
        try:
            scene(place)
        except Exception as error:
            errors[words] = f"{error} {error!r}"
        dist.barrier()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        stepped(DistributedDataParallel(nn.Linear(4, 4)), place)
    return errors, [str(warning.message) for warning in caught if "torchdqn" in warning.filename]


@pytest.fixture(scope="module")
def refused():
    return run_groups(refusals, ("plain", 2))


@pytest.mark.parametrize("words", REFUSED)
def test_every_process_gets_an_error_that_says(refused, words):
    assert all(words in errors[words] for errors, _ in refused)


def test_ddp_within_a_node_needs_no_warning_also_after_those_errors(refused):
    assert [caught for _, caught in refused] == [[], []]


def test_a_simulated_node_takes_no_group():
    with pytest.raises(ValueError, match="leave group out"):
        simulate(lambda _: AdaDQN([torch.zeros(1, requires_grad=True)], group=object()), Topology.ring(2))
