"""Saving, resuming and averaging take no room on the device, and a saved state holds each tensor once."""

import io

import pytest
import torch
from mock_device import DEVICE, MockDevice
from small_models import MODES, PAIR, fit, mlp
from torch.utils._pytree import tree_leaves, tree_map_only

from torchdqn import AdaDQN, simulate
from torchdqn._methods import vectors

WIDTH, DEPTH = 32, 16
SETTINGS = [*MODES[:2], {"local_optimizer": torch.optim.AdamW}, {"overlap": True}]


def tensors_of(state):
    return [leaf for leaf in tree_leaves(state) if isinstance(leaf, torch.Tensor)]


def steps(parameters, optimizer, rank, count):
    for step in range(count):
        for parameter in parameters:
            parameter.grad = parameter.detach().mul(99 + rank + step).sin()
        optimizer.step()


def make(settings, dtype):
    values = torch.randn(DEPTH, WIDTH, WIDTH, generator=torch.Generator().manual_seed(0))
    parameters = [value.to(DEVICE, dtype).requires_grad_() for value in values]
    return parameters, AdaDQN(parameters, **settings)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_saving_averaging_and_resuming_need_no_more_of_the_device_than_training(settings, dtype, monkeypatch):
    if "overlap" in settings:  # it decodes the messages in flight, piece by piece
        monkeypatch.setattr(vectors, "PIECE", 64)

    def train(rank):
        with MockDevice() as device:
            parameters, optimizer = make(settings, dtype)
            steps(parameters, optimizer, rank, 3)
            held, peak = device.allocated, device.peak
            device.reset()
            state = optimizer.state_dict()
            with optimizer.averaged():
                pass
            assert device.peak - held <= 3 * DEPTH * WIDTH**2  # a float32 vector takes 4
            assert all(tensor.is_cpu for tensor in tensors_of(state))
            weights = [parameter.detach().cpu() for parameter in parameters]
            steps(parameters, optimizer, rank, 2)
            peak, straight = max(peak, device.peak), [parameter.tolist() for parameter in parameters]
            optimizer.close()

        with MockDevice() as device:
            parameters = [weight.to(DEVICE).requires_grad_() for weight in weights]
            optimizer = AdaDQN(parameters, **settings)
            before = device.allocated
            optimizer.load_state_dict(state)
            assert device.allocated == before
            steps(parameters, optimizer, rank, 2)
            assert device.peak - peak <= 2 * DEPTH * WIDTH**2
            assert [parameter.tolist() for parameter in parameters] == straight
            optimizer.close()

    simulate(train, PAIR)


@pytest.mark.parametrize("mode", MODES, ids=str)
def test_a_state_is_a_compact_copy_that_a_copy_leaf_by_leaf_does_not_grow(mode):
    def size(state):
        torch.save(state, file := io.BytesIO())
        return file.tell()

    model = mlp(width=100)
    fit(model, optimizer := AdaDQN(model.parameters(), **mode), 3)
    state = optimizer.state_dict()
    clone = tree_map_only(torch.Tensor, torch.clone, state)
    assert size(clone) < 1.01 * size(state)
    assert all(tensor.untyped_storage().nbytes() == tensor.nbytes for tensor in tensors_of(state))
    fit(model, optimizer, 2)
    torch.testing.assert_close(tensors_of(state), tensors_of(clone), rtol=0, atol=0)
    optimizer.load_state_dict(clone)
    assert optimizer.stats.steps == 3


@pytest.mark.parametrize("mode", MODES, ids=str)
def test_what_is_written_into_the_weights_inside_averaged_is_undone(mode):
    def train(rank):
        model = mlp()
        fit(model, optimizer := AdaDQN(model.parameters(), **mode), 2, rank)
        before = model[0].weight.tolist()
        with optimizer.averaged():
            model[0].weight.data.zero_()
        assert model[0].weight.tolist() == before

    simulate(train, PAIR)


def test_the_mock_device_sees_memory_operations_and_waits():
    with MockDevice() as device:
        x = torch.tensor([1.0, 2.0], device=DEVICE)
        device.reset()
        assert (x[:1] + x[1:]).item() == 3
        assert (device.operations, device.read_backs, device.allocated, device.peak) == (2, 1, 8, 12)
        assert x.tolist() == torch.empty(2).copy_(x).tolist() == [1, 2]
        assert device.read_backs == 3
        with pytest.raises(AssertionError, match="two devices"):
            x + torch.ones(2)
