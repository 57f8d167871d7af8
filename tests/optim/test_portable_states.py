"""With the shared exchange, a state or a folder of checkpoints loads on any rank of any world."""

import contextlib
import copy
import shutil
from functools import partial
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from released import states
from small_models import fit, mlp, vector
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from torchdqn import AdaDQN, Checkpoints, NetworkError, Topology, simulate
from torchdqn._optim.replica.saved_state import record_of

TRIO = Topology.path(3)


def train(rank, steps, saved=None, **settings):
    """``saved`` holds what each rank loads. The model is large enough to be compressed."""
    model = mlp(rank, width=48)
    optimizer = AdaDQN(model.parameters(), stochastic=True, **settings)
    if saved is not None:
        model.load_state_dict(saved[rank]["model"])
        optimizer.load_state_dict(saved[rank]["optimizer"])
    loss = fit(model, optimizer, steps, rank % 3)
    state = {"model": copy.deepcopy(model.state_dict()), "optimizer": optimizer.state_dict()}
    return state | {"weights": vector(model), "loss": loss, "steps": optimizer.stats.steps}


def run(steps, topology=TRIO, saved=None, **settings):
    return simulate(partial(train, steps=steps, saved=saved, **settings), topology)


def assert_one_model(results):
    assert all(torch.equal(result["weights"], results[0]["weights"]) for result in results)


@pytest.mark.parametrize(
    "settings",
    [{}, {"exchange": "shared", "max_local_steps": 4}, {"local_optimizer": torch.optim.AdamW}],
    ids=str,
)
def test_own_states_resume_bit_for_bit(settings):
    resumed, straight = run(6, saved=run(7, **settings), **settings), run(13, **settings)
    assert_one_model(resumed + straight)


@pytest.mark.parametrize(("nodes", "source"), [(3, 0), (3, 2), (1, 1), (2, 0), (6, 0)])
def test_one_ranks_state_goes_on_in_any_world(nodes, source, caplog):
    saved = run(6)
    results = run(18, Topology.path(nodes), [saved[source]] * nodes)
    assert_one_model(results)
    assert results[0]["steps"] == 24
    assert results[0]["loss"] < saved[0]["loss"]
    assert not caplog.records


def test_the_curvature_and_momentum_come_along():
    def solver(state):
        return record_of(state)["engine"]["method"]["common"]["solver"]

    def borrow(rank):
        optimizer = AdaDQN(mlp(width=48).parameters())
        optimizer.load_state_dict(saved)
        optimizer.should_stop(False)  # the method takes over the state
        state = record_of(optimizer.state_dict())
        assert not any(residual.any() for residual in state["engine"]["method"]["own"]["residuals"])
        return solver(state)

    saved = run(12)[1]["optimizer"]
    torch.testing.assert_close(simulate(borrow, Topology.path(2)), [solver(saved)] * 2, rtol=0, atol=0)


def as_distributed_checkpoint(saved):
    """What ``torch.distributed.checkpoint`` keeps: ``state`` and the groups, with one value for each key."""
    merged = {key: value for state in saved for key, value in state["state"][0].items()}
    return {"state": {0: merged}, "param_groups": saved[0]["param_groups"]}


@pytest.mark.parametrize("name", ["shared-adamw", "gossip", "full"])
def test_a_distributed_checkpoint_of_version_2_goes_on_as_its_state_dicts_do(name):
    program = states.FOLDERS["states_v2"][name]
    saved = states.read(Path(states.__file__).with_name("states_v2") / f"{name}.pt.xz")["saved"]
    merged = as_distributed_checkpoint([record["optimizer"] for record in saved])
    resumed = states.resume(program, [record | {"optimizer": merged} for record in copy.deepcopy(saved)])
    torch.testing.assert_close(resumed, states.resume(program, saved), rtol=0, atol=0)


def test_running_optimizers_can_all_go_back_to_rank_0s_state():
    saved = run(5)

    def go_back(rank):
        model = mlp(width=48)
        fit(model, optimizer := AdaDQN(model.parameters(), stochastic=True), 8, rank)
        model.load_state_dict(saved[0]["model"])
        optimizer.load_state_dict(saved[0]["optimizer"])
        fit(model, optimizer, 3, rank)
        return {"weights": vector(model)}

    assert_one_model(simulate(go_back, TRIO) + run(3, saved=[saved[0]] * 3))


def test_after_a_failure_all_go_on_from_the_rank_that_got_furthest():
    early, late = run(4), run(5)
    for result in early + late:
        result["optimizer"]["interrupted"] = True
    results = run(4, saved=[early[0], late[1], early[2]])
    assert results[0]["steps"] == 9
    assert_one_model(results + run(4, saved=late))


def test_a_state_decides_the_exchange_unless_that_was_given():
    saved = run(2, exchange="gossip")
    assert run(2, saved=saved)[0]["optimizer"]["choices"]["minibatch"]["exchange"] == "gossip"
    with pytest.raises(ValueError, match='comes from exchange="gossip"'):
        run(2, saved=saved, exchange="shared")
    with pytest.raises(ValueError, match="the rank is 0"):
        run(2, saved=[saved[0]] * 3)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_distributed_checkpoint_goes_on_in_a_larger_world(tmp_path):
    def node(rank, saves):
        model = mlp(rank, width=48)
        optimizer = AdaDQN(model.parameters(), stochastic=True)
        fit(model, optimizer, 5 * saves)
        weights, state = get_state_dict(model, optimizer)
        if saves:
            return dcp.save({"model": weights, "optimizer": state}, checkpoint_id=tmp_path)
        planner = dcp.DefaultLoadPlanner(allow_partial_load=True)
        dcp.load({"model": weights, "optimizer": state}, checkpoint_id=tmp_path, planner=planner)
        set_state_dict(model, optimizer, model_state_dict=weights, optim_state_dict=state)
        fit(model, optimizer, 3, rank)
        return {"weights": vector(model)}

    node(0, saves=True)
    expected = run(3, saved=run(5, Topology.path(1)) * 3)
    assert_one_model(simulate(partial(node, saves=False), TRIO) + expected)


def test_other_groups_are_refused_before_anything_is_loaded():
    model, state = mlp(width=48), run(1, Topology.path(1))[0]["optimizer"]
    optimizer = AdaDQN(model[0].parameters())
    with pytest.raises(ValueError, match="repeat any add_param_group"):
        optimizer.check_state_dict(state)
    optimizer.add_param_group({"params": model[2].parameters()})
    with pytest.raises(ValueError, match=r"groups hold \[4\] tensors there and \[2, 2\] here"):
        optimizer.check_state_dict(state)


def checkpointed(rank, folder, until, apart=False, leaver=None):
    model = mlp(width=48)
    optimizer = AdaDQN(model.parameters(), stochastic=True, on_failure="continue")
    checkpoints = Checkpoints(folder / str(rank) if apart else folder, model, optimizer)
    torch.manual_seed(rank)
    with contextlib.suppress(NetworkError), optimizer:
        for step in range(start := checkpoints.resume(), until):
            if (rank, step) == leaver:
                raise NetworkError("gone", rank, step)
            fit(model, optimizer, 1, rank)
            if step % 2:
                checkpoints.save()
    return {"start": start, "weights": vector(model), "draw": torch.rand(1).item()}


def resume(folder, nodes, until, **options):
    results = simulate(partial(checkpointed, folder=folder, until=until, **options), Topology.path(nodes))
    assert len({result["draw"] for result in results}) == nodes
    return results


def test_a_folder_follows_a_world_that_shrinks_and_grows(tmp_path):
    for turn, nodes in enumerate([3, 2, 3, 5, 1]):
        results = resume(tmp_path, nodes, 2 * turn + 2)
        assert [result["start"] for result in results] == [2 * turn] * nodes
        assert_one_model(results)


def test_the_survivors_work_is_kept_when_all_start_again(tmp_path):
    resume(tmp_path, 3, 8, leaver=(2, 3))
    results = resume(tmp_path, 3, 10)
    assert [result["start"] for result in results] == [8] * 3
    assert_one_model(results)


def test_a_save_that_was_cut_short_still_counts(tmp_path):
    resume(tmp_path, 3, 4)
    (tmp_path / "step000000004-rank1.pt").unlink()
    results = resume(tmp_path, 3, 6)
    assert [result["start"] for result in results] == [4] * 3
    assert_one_model(results)


@pytest.mark.parametrize("copied", [False, True])
def test_a_new_rank_with_its_own_disk_needs_no_file(tmp_path, copied):
    resume(tmp_path, 2, 4, apart=True)
    if copied:
        (tmp_path / "2").mkdir()
        shutil.copy(tmp_path / "1" / "step000000004-rank1.pt", tmp_path / "2")
    assert [result["start"] for result in resume(tmp_path, 3, 6, apart=True)] == [4] * 3
