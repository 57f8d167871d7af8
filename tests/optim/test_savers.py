"""The usual savers treat the model and the optimizer as they treat Adam's."""

import copy
import io
from functools import partial

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from processes import run_ranks
from small_models import MODES, fit, mlp, vector
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict

from torchdqn import AdaDQN

pytestmark = pytest.mark.parametrize("mode", MODES, ids=str)


def trained(mode, steps=3, seed=0, rank=0):
    model = mlp(seed, width=40)
    optimizer = AdaDQN(model.parameters(), **mode)
    fit(model, optimizer, steps, rank)
    return model, optimizer


def test_torch_save_of_one_layer_writes_that_layer(mode):
    def size(layer):
        torch.save(layer.state_dict(), file := io.BytesIO())
        return file.tell()

    assert size(trained(mode)[0][2]) == size(mlp(width=40)[2])


def test_safetensors_and_accelerate_keep_every_tensor(mode, tmp_path):
    safetensors, accelerate = map(pytest.importorskip, ("safetensors.torch", "accelerate.utils"))
    model = trained(mode)[0]
    safetensors.save_model(model, tmp_path / "a")
    accelerate.save(model.state_dict(), tmp_path / "b", safe_serialization=True)
    for name in "ab":
        torch.testing.assert_close(safetensors.load_file(tmp_path / name), model.state_dict(), rtol=0, atol=0)


def save_and_resume(folder, mode, rank=0, options=None):
    """The weights of a run that goes on after saving, and of one that starts from the files."""

    def state_of(model, optimizer):
        steps = optimizer.stats.steps
        weights, state = get_state_dict(model, optimizer, options=options)
        assert optimizer.stats.steps == steps
        return {f"model {rank}": weights, "optimizer": state}

    model, optimizer = trained(mode, rank=rank)
    dcp.save(state_of(model, optimizer), checkpoint_id=folder)
    fit(model, optimizer, 3, rank)
    optimizer.close()
    again, optimizer = trained(mode, steps=0, seed=1)
    dcp.load(state := state_of(again, optimizer), checkpoint_id=folder)
    weights, state = state.values()
    set_state_dict(again, optimizer, model_state_dict=weights, optim_state_dict=state)
    fit(again, optimizer, 3, rank)
    optimizer.close()
    return vector(model).tolist(), vector(again).tolist(), optimizer.stats.steps


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("options", [None, StateDictOptions(full_state_dict=True, cpu_offload=True)])
def test_a_distributed_checkpoint_resumes_bit_for_bit(mode, options, tmp_path):
    straight, resumed, steps = save_and_resume(tmp_path, mode, options=options)
    assert (resumed, steps) == (straight, 6)


def on_a_process_group(rank, folder, mode):
    if not dist.is_initialized():
        dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    return save_and_resume(folder / "checkpoint", mode, rank)


def test_also_when_two_processes_write_one_folder(mode, tmp_path):
    for straight, resumed, steps in run_ranks(partial(on_a_process_group, folder=tmp_path, mode=mode), 2):
        assert (resumed, steps) == (straight, 6)


def test_hooks_see_and_can_replace_the_whole_state(mode):
    (model, optimizer), seen = trained(mode), []
    optimizer.register_state_dict_post_hook(lambda _, state: {"wrapped": state}, prepend=True)
    state, again = optimizer.state_dict(), copy.deepcopy(model)
    assert state.keys() == {"wrapped"}
    other = AdaDQN(again.parameters(), **mode)
    other.register_load_state_dict_pre_hook(lambda _, state: state["wrapped"])
    other.register_load_state_dict_post_hook(lambda loaded: seen.append(loaded.stats.steps), prepend=True)
    other.load_state_dict(state)
    assert seen == [3]
    assert fit(again, other, 3) == fit(model, optimizer, 3)
