"""Sites of several processes: their checkpoints, their states in other layouts, and their deaths."""

import json
import os
import shutil
import subprocess
import sys
from functools import partial

import pytest
import torch
import torch.distributed.checkpoint as dcp
from layouts import Log, Model, Place, run_groups, run_sites, site_files, weights
from loopback_sites import eventually
from processes import ROOT, free_port, kill
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from torchdqn import AdaDQN, Checkpoints, NetworkError, Topology, simulate

SETTINGS = {"adamw_lr": 0.01}


class Position:
    """Stands for a loader whose state is each process's own."""

    value = None

    def state_dict(self):
        return {"value": self.value}

    def load_state_dict(self, state):
        self.value = state["value"]


def resumed(folder, until, place):
    model, position = place.wrapped(Model(seed=place.index)), Position()
    position.value = f"fresh {place.index}"
    optimizer = AdaDQN(model.parameters(), model=model, **SETTINGS)
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 2, 0.7)
    extra = {"scheduler": scheduler, "position": position}
    checkpoints = Checkpoints(folder / str(place.node), model, optimizer, extra=extra)
    start, found = checkpoints.resume(), (position.value, torch.rand(()).item())
    with optimizer:
        for step in range(start + 3, until + 1, 3):
            place.train(model, optimizer, step, scheduler)
            position.value = place.index
            torch.manual_seed(place.index)
            checkpoints.save()
    checkpoints.save()
    return weights(model), start, found


def straight_and_stopped(folder, place):
    runs = ("straight", 6), ("stopped", 3), ("stopped", 6)
    return [resumed(folder / name, until, place) for name, until in runs]


@pytest.fixture(scope="module")
def first_runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sites")
    files = site_files(folder, 3)
    return folder, run_sites(
        partial(straight_and_stopped, folder), files, ("fsdp", 2), ("ddp", 2), ("plain", 2)
    )


def test_each_process_resumes_bit_for_bit_with_its_own_objects_and_generators(first_runs):
    folder, results = first_runs
    for rank, (straight, _, (end, start, found)) in enumerate(results):
        assert straight[2][0] == f"fresh {rank % 2}"
        assert torch.equal(end, straight[0])
        assert torch.equal(end, results[0][0][0])
        assert (start, found) == (3, (rank % 2, torch.rand((), generator=torch.manual_seed(rank % 2)).item()))
    assert [path.name for path in sorted(folder.glob("stopped/0/*"))] == [
        "step000000003-rank0.pt",
        "step000000006-rank0.pt",
    ]


def other_layouts(folder, place):
    return resumed(folder / "kept", 9, place), resumed(folder / "lost", 9, place)


def test_checkpoints_go_on_in_other_layouts_and_travel_to_a_site_without_any(first_runs, tmp_path):
    for name in ("kept", "lost", "single kept", "single lost"):
        shutil.copytree(first_runs[0] / "straight", tmp_path / name)
        if "lost" in name:
            shutil.rmtree(tmp_path / name / "1")
    layouts = ("ddp", 2), ("fsdp", 3), ("plain", 1)
    results = run_sites(partial(other_layouts, tmp_path), site_files(tmp_path, 3), *layouts)
    for index, name in enumerate(("single kept", "single lost")):
        expected = simulate(lambda r, name=name: resumed(tmp_path / name, 9, Place(r)), Topology.complete(3))
        assert (expected[0][0] - first_runs[1][0][0][0]).abs().max() > 1e-3
        for own in results:
            assert own[index][1] == 6
            torch.testing.assert_close(own[index][0], expected[0][0], rtol=0, atol=1e-7)


def by_hand(folder, place):
    """Saves at step 3, in bfloat16, so that the master weights count. Returns the weights at step 5."""
    model = place.wrapped(Model(dtype=torch.bfloat16))
    optimizer = AdaDQN(model.parameters(), group=place.group, **SETTINGS)
    place.train(model, optimizer, 3)
    torch.save(optimizer.state_dict(), folder / f"state{place.index}.pt")
    dcp.save(dict(zip("mo", get_state_dict(model, optimizer), strict=True)), checkpoint_id=folder / "dcp")
    place.train(model, optimizer, 5)
    return weights(model)


def from_dcp(folder, place):
    model = place.wrapped(Model(seed=1, dtype=torch.bfloat16))
    optimizer = AdaDQN(model.parameters(), group=place.group, **SETTINGS)
    dcp.load(
        saved := dict(zip("mo", get_state_dict(model, optimizer), strict=True)), checkpoint_id=folder / "dcp"
    )
    set_state_dict(model, optimizer, model_state_dict=saved["m"], optim_state_dict=saved["o"])
    optimizer.should_stop(False)  # the method takes the state over, shard by shard
    state = optimizer.state_dict()
    place.train(model, optimizer, 5)
    return state["state"], weights(model)


def test_a_state_dict_is_whole_on_every_shard_and_loads_in_any_layout(tmp_path):
    ends = run_groups(partial(by_hand, tmp_path), ("fsdp", 2))
    first, second = (torch.load(tmp_path / f"state{i}.pt", weights_only=True)["state"] for i in range(2))

    def tensors(state):
        return [leaf for leaf in torch.utils._pytree.tree_leaves(state) if isinstance(leaf, torch.Tensor)]

    torch.testing.assert_close(tensors(first), tensors(second), rtol=0, atol=0)
    with pytest.warns(UserWarning, match="single process"):
        single = from_dcp(tmp_path, Place())
    for state, end in [single, *run_groups(partial(from_dcp, tmp_path), ("fsdp", 3))]:
        torch.testing.assert_close(tensors(state), tensors(first), rtol=0, atol=0)
        assert (end - ends[0]).norm() < 0.25 * (ends[0] - weights(Model())).norm()


def outliving(folder, on_failure, victim, place):
    model = place.wrapped(Model())
    optimizer = AdaDQN(model.parameters(), model=model, on_failure=on_failure, **SETTINGS)
    checkpoints, log = Checkpoints(folder / str(place.node), model, optimizer), Log()
    optimizer.register_step_pre_hook(
        lambda *_: kill() if (place.node, place.index, optimizer.stats.steps) == (*victim, 3) else None
    )
    try:
        with optimizer:
            place.train(model, optimizer, 6)
    except NetworkError as error:
        try:
            return error, checkpoints.save().exists()
        except NetworkError as refusal:
            return error, str(refusal)
    return weights(model), optimizer.stats.lost_ranks, log.lines


@pytest.mark.parametrize("index", [0, 1])
def test_a_killed_process_takes_its_site_along_and_the_others_go_on(tmp_path, index):
    work, layouts = (
        partial(outliving, tmp_path, "continue", (2, index)),
        [("fsdp", 2), ("plain", 1), ("ddp", 2)],
    )
    results = run_sites(work, site_files(tmp_path, 3), *layouts, casualties=[3 + index])
    assert all(torch.equal(end, results[0][0]) and lost == [2] for end, lost, _ in results[:3])
    error, is_saved = results[4 - index]
    assert f"process {index} of site c (rank 2) closed its connection" in str(error)
    assert is_saved == (index == 1)  # only the first process writes


def test_without_continue_all_sites_raise_and_each_whole_one_saves(tmp_path):
    work = partial(outliving, tmp_path, "raise", (1, 1))
    *whole, (_, refusal), _ = run_sites(work, site_files(tmp_path, 2), *[("fsdp", 2)] * 2, casualties=[3])
    for found, is_saved in whole:
        assert "process 1 of site b (rank 1) closed its connection" in str(found)
        assert (found.rank, is_saved) == (1, True)
    assert "cannot save without all its shards" in refusal


SCRIPT = """
import os, sys, torch
from layouts import Model, Place, weights
from torchdqn import AdaDQN
node, count = int(sys.argv[1]), int(os.environ.get("WORLD_SIZE", 1))
place = Place(node, "fsdp" if count > 1 else "plain", int(os.environ.get("RANK", 0)), count)
if count > 1:
    store, *_ = next(torch.distributed.rendezvous("env://"))
    store = torch.distributed.PrefixStore(os.environ["TORCHELASTIC_RESTART_COUNT"], store)
    torch.distributed.init_process_group("gloo", store=store, rank=place.index, world_size=count)
model = place.wrapped(Model(seed=int(os.environ.get("TORCHELASTIC_RESTART_COUNT", 0))))
optimizer = AdaDQN(model.parameters(), model=model, on_failure="continue", min_ranks=2)
has_rejoined = optimizer.connect()
if place.index == 1 and not has_rejoined:
    place.train(model, optimizer, 3)
    os.kill(os.getpid(), 9)
place.train(model, optimizer, 6)
torch.save([weights(model), has_rejoined], f"end{node}.{place.index}.pt")
if count > 1:
    torch.distributed.destroy_process_group()
"""


def test_max_restarts_brings_a_sharded_site_back_and_the_status_shows_one_node(tmp_path):
    (tmp_path / "train.py").write_text(SCRIPT)
    files = site_files(tmp_path, 2)
    paths = os.pathsep.join(str(ROOT / folder) for folder in ("tests", "tests/teams"))
    common = os.environ | {"PYTHONPATH": paths}
    launcher = "-m", "torch.distributed.run", f"--master-port={free_port()}", "--nproc-per-node=2"
    commands = (
        [sys.executable, "train.py", "0"],
        [sys.executable, *launcher, "--max-restarts=1", "train.py", "1"],
    )
    sites = [
        subprocess.Popen(command, cwd=tmp_path, env=common | {"TORCHDQN_SITE": str(file)})
        for command, file in zip(commands, files, strict=True)
    ]
    try:
        eventually(lambda: any(codes := [site.poll() for site in sites]) or None not in codes, 120)
    finally:
        for site in sites:
            site.terminate()
    assert [site.returncode for site in sites] == [0, 0]
    ends, rejoined = zip(*(torch.load(path) for path in sorted(tmp_path.glob("end*"))), strict=True)
    assert rejoined == (False, True, True)
    assert all(torch.equal(end, ends[0]) for end in ends)
    status = json.loads(files[1].with_suffix(".status").read_text())
    assert (status["node"], status["step"], status["members"]) == ("b", 6, ["a", "b"])
