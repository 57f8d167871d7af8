"""What users do to a model around its training: freezing, unfreezing, converting, and changing modes."""

import copy
import gc
from functools import partial

import pytest
import torch
from small_models import MINIBATCH_MODES, MODES, PAIR, fit, mlp, vector
from torch import nn

from torchdqn import AdaDQN, Checkpoints, simulate

ADAMW = partial(torch.optim.AdamW, lr=0.01)


def fine_tune(make, how, rank=0, seed=0):
    model = mlp(seed)
    model[0].requires_grad_(False)
    optimizer = make(model.parameters() if how == "unfreeze" else model[2].parameters())
    fit(model, optimizer, 4, rank)
    before = vector(model[0])
    model[0].requires_grad_()
    if how == "add":
        optimizer.add_param_group({"params": model[0].parameters()})
    return model, optimizer, before


@pytest.mark.parametrize("how", ["unfreeze", "add"])
@pytest.mark.parametrize("mode", MINIBATCH_MODES, ids=str)
def test_layers_that_join_in_mid_run_train_as_with_the_plain_optimizer(mode, how):
    def run(make):
        model, optimizer, _ = fine_tune(make, how)
        fit(model, optimizer, 5)
        return vector(model)

    for result in simulate(lambda _: run(partial(AdaDQN, local_optimizer=ADAMW, **mode)), PAIR):
        torch.testing.assert_close(result, run(ADAMW))


@pytest.mark.parametrize("how", ["unfreeze", "add"])
@pytest.mark.parametrize("mode", [*MODES, {"max_local_steps": 3, "overlap": True}], ids=str)
def test_layers_that_join_become_equal_and_learn(mode, how):
    def train(rank):
        model, optimizer, before = fine_tune(partial(AdaDQN, **{"stochastic": True} | mode), how, rank, rank)
        first = fit(model, optimizer, 1, rank)
        assert fit(model, optimizer, 40, rank) < first / 2
        assert optimizer.stats.steps == 45
        return before, vector(model[0])

    (start, one), (_, other) = simulate(train, PAIR)
    assert (one - other).norm() <= (0 if mode.get("exchange") == "shared" else 0.2 * (one - start).norm())
    assert not torch.equal(one, start)


@pytest.mark.parametrize("mode", MODES, ids=str)
@pytest.mark.parametrize("saved_after", [0, 2])
def test_a_state_saved_around_unfreezing_resumes_bit_for_bit(mode, saved_after):
    def train(rank):
        model, optimizer, _ = fine_tune(partial(AdaDQN, **mode), "unfreeze", rank)
        fit(model, optimizer, saved_after, rank)
        again, state = copy.deepcopy(model), optimizer.state_dict()
        fit(model, optimizer, 4, rank)
        resumed = AdaDQN(again.parameters(), **mode)
        resumed.load_state_dict(state)
        fit(again, resumed, 4, rank)
        assert torch.equal(vector(again), vector(model))

    simulate(train, PAIR)


def test_ranks_that_unfreeze_different_layers_are_refused():
    def train(rank):
        model = mlp()
        model[0].requires_grad_(False)
        fit(model, optimizer := AdaDQN(model.parameters(), stochastic=True), 1)
        (model[0].bias if rank else model[0].weight).requires_grad_()
        fit(model, optimizer, 1)

    with pytest.raises(ValueError, match="which parameters are frozen"):
        simulate(train, PAIR)


@pytest.mark.parametrize("mode", MODES, ids=str)
def test_with_model_all_frozen_layers_and_buffers_start_as_rank_0s(mode, monkeypatch):
    def make(rank):
        model = mlp(rank)
        model[0].requires_grad_(False)
        model.register_buffer("mask", torch.rand(9) < 0.5)
        model.register_buffer("cache", torch.zeros(rank + 1))
        return model

    def train(rank):
        model = make(rank)
        fit(model, AdaDQN(model[2].parameters(), model=model, **mode), 2, rank)
        return model

    monkeypatch.setattr(gc, "get_objects", None)
    for rank, model in enumerate(simulate(train, PAIR)):
        assert torch.equal(vector(model[0]), vector(make(0)[0]))
        assert torch.equal(model.mask, make(0).mask)
        assert len(model.cache) == rank + 1


def test_only_tensors_that_differ_travel_at_the_start():
    def train(rank):
        model = mlp(width=100)
        model[2].bias.data += rank
        optimizer = AdaDQN(model.parameters(), model=model)
        optimizer.should_stop(False)
        return vector(model), optimizer.stats.control_bytes_sent

    for weights, sent in simulate(train, PAIR):
        assert torch.equal(weights, vector(mlp(width=100)))
        assert sent < weights.nbytes / 4


@pytest.mark.parametrize("frozen_heap", [False, True])
def test_without_model_only_the_optimizers_own_batchnorm_is_averaged(frozen_heap):
    models = [
        nn.Sequential(nn.Linear(1, 1), nn.BatchNorm1d(1), nn.BatchNorm1d(1, affine=False)) for _ in range(4)
    ]
    holder = nn.ModuleList(models)

    def train(rank):
        own, other = holder[rank], holder[2 + rank]
        optimizer = AdaDQN(own.parameters())
        optimizer.should_stop(False)
        layers = [*own[1:], *other[1:]]
        for layer in layers:
            layer.running_mean.fill_(rank + 1)
        with optimizer.averaged():
            return [layer.running_mean.item() for layer in layers]

    try:
        if frozen_heap:
            gc.freeze()
        with pytest.warns(UserWarning, match="pass model="):
            assert simulate(train, PAIR) == [[1.5, 1.5, 1, 1], [1.5, 1.5, 2, 2]]
        assert gc.get_freeze_count() > 1000 or not frozen_heap
    finally:
        gc.unfreeze()


@pytest.mark.parametrize("mode", MODES, ids=str)
@pytest.mark.parametrize("call", ["all_reduce", "averaged", "load", "step"])
def test_a_first_call_under_inference_mode_changes_nothing(mode, call):
    def train(rank, inference):
        model = mlp(rank)
        optimizer = AdaDQN(model.parameters(), **mode)
        if call == "load":
            fit(model, optimizer, 1, rank)
        for parameter in model.parameters():
            parameter.grad = torch.ones_like(parameter)
        with torch.inference_mode(inference):
            if call == "averaged":
                with optimizer.averaged():
                    pass
            elif call == "load":
                optimizer.load_state_dict(optimizer.state_dict())
            elif call == "step" and "exchange" in mode:
                optimizer.step()
            optimizer.all_reduce(torch.ones(1))
        return fit(model, optimizer, 3, rank)

    assert simulate(partial(train, inference=True), PAIR) == simulate(partial(train, inference=False), PAIR)


@pytest.mark.parametrize("mode", [*MODES, {"local_optimizer": ADAMW, "overlap": True}], ids=str)
def test_the_default_device_is_not_used(mode, tmp_path):
    if "local_optimizer" in mode and torch.__version__ < "2.9":
        pytest.skip("this AdamW itself counts its steps on the default device")

    def train(rank, device):
        model = nn.Sequential(mlp(rank, width=40), nn.BatchNorm1d(1))
        with torch.device(device):
            optimizer = AdaDQN(model.parameters(), **mode)
            checkpoints = Checkpoints(tmp_path / device, model, optimizer)
            checkpoints.resume()
            fit(model, optimizer, 2, rank)
            checkpoints.save()
            checkpoints.resume()
            with optimizer, optimizer.averaged():
                return optimizer.all_reduce(vector(model).sum().item())

    assert simulate(partial(train, device="meta"), PAIR) == simulate(partial(train, device="cpu"), PAIR)


@pytest.mark.parametrize("mode", MODES, ids=str)
def test_a_model_that_is_converted_after_training_can_be_averaged_and_closed(mode):
    def train(rank):
        model = mlp()
        with AdaDQN(model.parameters(), **mode) as optimizer:
            fit(model, optimizer, 3, rank)
            own = vector(model.half())
            with optimizer.averaged():
                average = vector(model)
            assert optimizer.all_reduce(1.0) == 1
        assert torch.equal(vector(model), own)
        return own, average

    (one, average), (other, _) = simulate(train, PAIR)
    torch.testing.assert_close(average, (one + other) / 2)


@pytest.mark.parametrize("mode", MINIBATCH_MODES, ids=str)
def test_closing_an_old_optimizer_leaves_the_model_to_the_new_one(mode):
    def train(rank):
        model = mlp()
        fit(model, old := AdaDQN(model.parameters(), **mode), 2, rank)
        fit(model, AdaDQN(model.parameters(), **mode), 2, rank)
        before = vector(model), model[0].weight.data_ptr()
        old.close()
        assert torch.equal(vector(model), before[0])
        assert model[0].weight.data_ptr() == before[1]

    simulate(train, PAIR)


@pytest.mark.parametrize("mode", MODES, ids=str)
@pytest.mark.parametrize("steps_before", [0, 2])
def test_a_model_in_shared_memory_trains_as_before_and_stays_there(mode, steps_before):
    """``torch.multiprocessing`` moves a tensor there whenever it is sent to another process."""

    def train(rank, shared):
        model = mlp(rank)
        fit(model, optimizer := AdaDQN(model.parameters(), **mode), steps_before, rank)
        if shared:
            model.share_memory()
        fit(model, optimizer, 3, rank)
        assert model[0].weight.is_shared() == shared
        return vector(model).tolist()

    assert simulate(partial(train, shared=True), PAIR) == simulate(partial(train, shared=False), PAIR)
