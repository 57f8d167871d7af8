"""What the manual promises of minibatches, on a model that is large enough to be compressed."""

import contextlib
import copy
from functools import partial

import pytest
import torch
from small_models import PAIR, mlp, vector

from torchdqn import AdaDQN, NetworkError, Topology, simulate

TRIO = Topology.ring(3)
SHARED = {
    "default": {},
    "local-steps": {"exchange": "shared", "max_local_steps": 4, "adamw_lr": 0.01, "weight_decay": 0.1},
    "AdamW": {"local_optimizer": partial(torch.optim.AdamW, lr=0.01)},
}
each_shared = pytest.mark.parametrize("settings", SHARED.values(), ids=SHARED)
each_exchange = pytest.mark.parametrize(
    "settings", [*SHARED.values(), {"exchange": "gossip"}], ids=[*SHARED, "gossip"]
)


class LeftError(Exception):
    pass


def loss_of(model, seed):
    inputs = torch.randn(16, 48, generator=torch.Generator().manual_seed(seed))
    return (model(inputs.to(model[0].weight)) - inputs[:, :1]).square().mean()


def has_learnt(model):
    return loss_of(model, -1) < loss_of(mlp(width=48), -1) / 3


def step(model, optimizer, factor=1.0):
    optimizer.zero_grad()
    (factor * loss_of(model, 1000 * optimizer.rank + optimizer.stats.steps)).backward()
    optimizer.step()


def make(settings, dtype=torch.float32, **more):
    model = mlp(width=48).to(dtype)
    return model, AdaDQN(model.parameters(), model=model, **settings, **more)


def assert_one_model(models, settings):
    if settings.get("exchange") != "gossip":
        assert all(torch.equal(vector(model), vector(models[0])) for model in models)


@each_exchange
def test_stats_has_every_documented_key_from_the_first_step(settings):
    def train(rank):
        model, optimizer = make(settings, stochastic=True)
        losses = []
        for number in range(1, 10):
            losses.append(optimizer.step(lambda: (loss := loss_of(model, rank), loss.backward())[0]))
            stats = optimizer.stats
            assert stats.steps == stats.gradient_evaluations == number
            assert stats.loss == losses[-1].item()
        return stats

    for stats in simulate(train, TRIO):
        assert stats.keys() >= {"disagreement", "tracker_norm", "stop_reason", "drift", "gossip_rounds"}
        assert 9 / settings.get("max_local_steps", 1) <= stats.iterations <= 9
        assert 1 <= stats.local_steps <= settings.get("max_local_steps", 1)
        assert stats.messages_sent + stats.messages_skipped >= stats.iterations
        assert stats.bytes_sent > 0 < stats.control_bytes_sent
        assert (stats.skipped_steps, stats.lost_ranks, stats.wait_seconds) == (0, [], 0)


@each_exchange
def test_a_gradient_that_is_not_finite_is_skipped_and_counted(settings, caplog):
    def train(rank):
        model, optimizer = make(settings)
        for number in range(40):
            bad = number == 0 or (rank == 1 and number in (7, 8))
            step(model, optimizer, [torch.nan, torch.inf][number % 2] if bad else 1.0)
        assert has_learnt(model)
        assert optimizer.stats.skipped_steps == (3 if rank else 1)
        return model

    assert_one_model(simulate(train, PAIR), settings)
    assert "inf or NaN" in caplog.text


@each_shared
def test_gradscaler_changes_nothing_but_the_step_that_overflows(settings):
    def train(rank, scaled):
        model, optimizer = make(settings)
        scaler = torch.amp.GradScaler("cpu", enabled=scaled, growth_interval=3 + rank)
        for number in range(14):
            optimizer.zero_grad()
            overflow = torch.inf if (rank, number) == (1, 5) else 1.0
            scaler.scale(overflow * loss_of(model, 100 * rank + number)).backward()
            scaler.step(optimizer)
            scaler.update()
        return vector(model), optimizer.stats.iterations

    torch.testing.assert_close(*(simulate(partial(train, scaled=scaled), PAIR) for scaled in (True, False)))


@each_exchange
def test_uneven_batches_under_a_scheduler_end_in_one_model(settings):
    def train(rank):
        model, optimizer = make(settings)
        scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.99)
        with optimizer:
            for _ in range(2):
                for _ in range([5, 15, 13][rank]):
                    step(model, optimizer)
                    scheduler.step()
                with optimizer.averaged():
                    average = copy.deepcopy(model)
        assert optimizer.stats.steps == 30
        assert has_learnt(average)
        return model

    assert_one_model(simulate(train, TRIO), settings)


@each_exchange
def test_the_survivors_of_a_failure_go_on_learning(settings):
    def train(rank):
        model, optimizer = make(settings, on_failure="continue")
        with contextlib.suppress(LeftError), optimizer:
            for number in range(40):
                if (rank, number) == (0, 5):
                    raise LeftError
                step(model, optimizer)
            assert (optimizer.stats.steps, optimizer.stats.lost_ranks) == (40, [0])
            assert has_learnt(model)
            return model

    assert_one_model([model for model in simulate(train, TRIO) if model is not None], settings)


@each_shared
def test_after_a_network_error_the_model_holds_the_last_step_and_the_states_resume(settings):
    def train(rank, saved=None):
        model, optimizer = make(settings)
        if saved:
            model.load_state_dict(saved[rank][0])
            optimizer.load_state_dict(saved[rank][1])
        try:
            with optimizer:
                while optimizer.stats.steps < 40:
                    before = vector(model)
                    if not saved and (rank, optimizer.stats.steps) == (1, 6):
                        raise LeftError
                    step(model, optimizer)
        except (LeftError, NetworkError):
            assert torch.equal(vector(model), before)
            return model.state_dict(), optimizer.state_dict()
        assert has_learnt(model)
        return model

    assert_one_model(simulate(partial(train, saved=simulate(train, TRIO)), TRIO), settings)


@pytest.mark.parametrize(
    ("settings", "dtype"), [*((each, torch.float32) for each in SHARED.values()), ({}, torch.bfloat16)]
)
def test_resuming_after_every_step_changes_no_bit(settings, dtype):
    def train(rank, resumes):
        model, optimizer = make(settings, dtype)
        for _ in range(14):
            step(model, optimizer)
            if resumes:
                weights, state = model.state_dict(), optimizer.state_dict()
                optimizer.close()
                model, optimizer = make(settings, dtype)
                optimizer.load_state_dict(state)
                model.load_state_dict(weights)
        return vector(model), optimizer.stats.bytes_sent, optimizer.stats.iterations

    resumed, straight = (simulate(partial(train, resumes=resumes), PAIR) for resumes in (True, False))
    torch.testing.assert_close(resumed, straight, rtol=0, atol=0)


@each_shared
def test_a_group_at_lr_0_rests_and_learns_once_a_scheduler_raises_it(settings):
    def train(rank):
        model = mlp(width=48)
        optimizer = AdaDQN([{"params": model[i].parameters()} for i in (0, 2)], **settings)
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, [lambda t: 8 <= t < 40, lambda t: 1])
        seen = [vector(model[0])]
        for _ in range(52):
            step(model, optimizer)
            scheduler.step()
            seen.append(vector(model[0]))
        assert torch.equal(seen[0], seen[8])
        assert torch.equal(seen[40], seen[52])
        assert not torch.equal(seen[8], seen[40])
        assert has_learnt(model)
        return model

    assert_one_model(simulate(train, PAIR), settings)


@each_exchange
def test_a_layer_that_is_frozen_in_mid_run_rests_from_the_next_exchange(settings):
    def train(rank):
        model, optimizer = make(settings)
        for _ in range(5):
            step(model, optimizer)
        model[0].requires_grad_(False)
        with optimizer.averaged():
            before = vector(model[0])
        for _ in range(8):
            step(model, optimizer)
        with optimizer.averaged():
            torch.testing.assert_close(vector(model[0]), before)

    simulate(train, PAIR)


@each_shared
def test_averaged_sends_no_weights_that_are_equal_and_changes_no_bit(settings):
    def train(rank, peeks):
        model, optimizer = make(settings)
        for _ in range(9):
            step(model, optimizer)
            if peeks:
                own, sent = vector(model), optimizer.stats.control_bytes_sent
                with optimizer.averaged():
                    assert torch.equal(vector(model), own)
                assert optimizer.stats.control_bytes_sent - sent < own.nbytes / 10
        return vector(model)

    peeked, plain = (simulate(partial(train, peeks=peeks), TRIO) for peeks in (True, False))
    torch.testing.assert_close(peeked, plain, rtol=0, atol=0)
