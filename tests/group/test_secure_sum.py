"""``secure_sum=True``: the results are right, and no node sees another's part of them."""

import math
import random
from collections import Counter, defaultdict
from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np
import pytest
import scipy.signal
import torch
from loopback_sites import make_sites
from processes import kill, run_ranks, was_restarted
from small_models import vector
from torch import nn

from torchdqn import AdaDQN, Checkpoints, NetworkError, Topology, simulate
from torchdqn._group import fixed_point, masks
from torchdqn._links.links import Channel
from torchdqn._links.local import LocalLinks
from torchdqn._links.simulation import current_node
from torchdqn._methods.shared.message import Layout
from torchdqn._methods.shared.method import SharedExchange

TRIO, STAR = Topology.path(3), Topology.star(4)


def make(width=96, norm=False, secure_sum=True, **settings):
    torch.manual_seed(0)
    layers = [nn.Linear(width, width), *[nn.BatchNorm1d(width)] * norm, nn.Tanh(), nn.Linear(width, 8)]
    model = nn.Sequential(*layers)
    return model, AdaDQN(model.parameters(), model=model, secure_sum=secure_sum, **settings)


def loss_of(model, seed, rows=16):
    inputs = torch.randn(rows, model[0].in_features, generator=torch.Generator().manual_seed(seed))
    return (model(inputs) - inputs[:, :8]).square().mean()


def train(model, optimizer, steps, factor=1.0):
    while optimizer.stats.steps < steps:
        optimizer.zero_grad()
        (factor * loss_of(model, 1000 * optimizer.rank + optimizer.stats.steps)).backward()
        optimizer.step()
    return vector(model)


@pytest.fixture
def received(monkeypatch):
    """Every payload that each simulated node gets, on any channel."""
    payloads, send = defaultdict(list), LocalLinks.send

    def recorded(links, peer, message):
        if message.payload is not None:
            payloads[peer].append((message.channel, message.payload.numpy().copy()))
        send(links, peer, message)

    monkeypatch.setattr(LocalLinks, "send", recorded)
    return payloads


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_fixed_point_sums_are_exact_over_the_whole_range(dtype):
    generator, info = random.Random(0), np.finfo(dtype)
    special = [0, info.max, -info.max, info.smallest_subnormal, math.inf, -math.inf, math.nan]

    def draw():
        exponent = generator.choice([0, generator.randrange(info.minexp, info.maxexp - 1)])
        return generator.choice([generator.uniform(-1, 1) * 2.0**exponent] * 20 + special)

    parts = np.array([[draw() for _ in range(400)] for _ in range(5)], dtype)
    codes = [fixed_point.encode(part) for part in parts]
    total = sum(int.from_bytes(code, "little") for code in codes).to_bytes(len(codes[0]), "little")
    for values, found in zip(parts.T.tolist(), fixed_point.decode(total, parts.dtype, 5), strict=True):
        expected = sum(value for value in values if not math.isfinite(value))
        if not expected:
            exact = sum(map(Fraction, values))
            expected = float(exact) if abs(exact) <= float(info.max) else math.inf if exact > 0 else -math.inf
        np.testing.assert_equal(found, dtype(expected))


@pytest.mark.parametrize("secure_sum", [True, False])
def test_what_the_root_receives_is_correlated_with_a_message_only_without_masks(
    secure_sum, received, monkeypatch
):
    """The root gets no total, which of course has something of every message in it."""
    messages, inner = [], SharedExchange._sum

    def recorded(self, layout, header, message):
        if current_node().rank:
            blocks = message.view(-1, 64)
            messages.append((blocks / blocks.abs().amax(1, keepdim=True).clamp(min=1e-30)).flatten().numpy())
        return inner(self, layout, header, message)

    monkeypatch.setattr(SharedExchange, "_sum", recorded)
    simulate(lambda rank: train(*make(200, secure_sum=secure_sum), 4), STAR)
    data = np.concatenate([payload for _, payload in received[0]])
    readings = [data, data.view(np.int8), data.view(np.int8) >> 4, data & 15]

    def correlation(reading, message):
        """The largest at any offset, for the first half of a message."""
        a, b = (
            (part - part.mean()) / part.std() for part in (reading * 1.0, message[: len(message) // 2] * 1.0)
        )
        return np.abs(scipy.signal.correlate(a, b, "valid", "fft")).max() / len(b)

    found = [max(correlation(reading, message) for reading in readings) for message in messages]
    assert len(found) == 12
    assert max(found) < 0.12 if secure_sum else min(found) > 0.5


@pytest.mark.parametrize("secure_sum", [True, False])
def test_weights_sums_and_statistics_never_travel_in_the_clear(secure_sum, received):
    def node(rank):
        model, optimizer = make(8, norm=True, secure_sum=secure_sum, weight=1234.567 * (rank + 1))
        train(model, optimizer, 2)
        own = model[1].running_mean.double().clone()
        total = optimizer.all_reduce(math.pi * (rank + 1), "sum")
        with optimizer.averaged():
            return own, total, model[1].running_mean.double().clone()

    results = simulate(node, TRIO)
    for _, total, average in results:
        assert total == pytest.approx(6 * math.pi, 1e-15)
        expected = sum((rank + 1) / 6 * own for rank, (own, _, _) in enumerate(results))
        torch.testing.assert_close(average, expected, rtol=0, atol=1e-7)
    data = b"".join(payload.tobytes() for _, payload in received[1])
    secrets = [1234.567, math.pi, 1234.567 * results[0][0][0].item()]
    assert [np.float64(value).tobytes() in data for value in secrets] == [not secure_sum] * 3


def test_a_message_has_one_length_whichever_tensors_a_node_has_used(received):
    def node(rank):
        model, optimizer = make()
        for step in range(6):
            optimizer.zero_grad()
            loss_of(model, step).backward()
            if rank == 1 + step % 3:
                model[0].zero_grad()
            optimizer.step()

    simulate(node, STAR)
    sizes = [len(payload) for channel, payload in received[0] if channel == Channel.TRAINING]
    assert all(len(set(sizes[start : start + 3])) == 1 for start in range(len(sizes) - 18, len(sizes), 3))


SETTINGS = {
    "default": {},
    "local steps": {"max_local_steps": 3, "weight_decay": 1e-4},
    "AdamW": {"local_optimizer": partial(torch.optim.AdamW, lr=0.01)},
}


@pytest.mark.parametrize("name", SETTINGS)
def test_it_learns_as_the_plain_sum_does_and_resumes_bit_for_bit(name):
    def node(rank, secure_sum):
        settings = {"exchange": "shared", "secure_sum": secure_sum, "weight": [20, 1, 5, 0][rank]}
        model, optimizer = make(**settings, **SETTINGS[name])
        train(model, optimizer, 13)
        saved = {key: value.clone() for key, value in model.state_dict().items()}, optimizer.state_dict()
        end = train(model, optimizer, 24)
        optimizer.close()
        model, optimizer = make(**settings, **SETTINGS[name])
        model.load_state_dict(saved[0]), optimizer.load_state_dict(saved[1])
        assert torch.equal(train(model, optimizer, 24), end)
        return end, loss_of(model, -1, 999).item()

    (weights, losses), (_, plain_losses) = (
        zip(*simulate(partial(node, secure_sum=each), Topology.path(4)), strict=True)
        for each in (True, False)
    )
    assert all(torch.equal(own, weights[0]) for own in weights)
    assert losses[0] < 1.15 * plain_losses[0] < 0.9


def test_it_takes_less_than_twice_the_bytes():
    def node(rank, secure_sum):
        train(*(made := make(400, secure_sum=secure_sum)), 12)
        return made[1].stats.bytes_sent

    masked, plain = (sum(simulate(partial(node, secure_sum=each), TRIO)) for each in (True, False))
    assert plain < masked < 2 * plain


@pytest.mark.parametrize("nodes", [3, 20])
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_steps_add_up_to_the_mean_gradient_at_any_scale(nodes, scale):
    """What a grid clips, as when the gradient grows, is sent later."""
    gradients = scale * torch.randn(12, nodes, 6000, generator=torch.Generator().manual_seed(0))
    gradients *= torch.tensor([1, 1, 9, 0.01, 1, 3] + [1e-9] * 6).view(-1, 1, 1)

    def node(rank):
        x = torch.zeros(6000, requires_grad=True)
        optimizer = AdaDQN([x], local_optimizer=partial(torch.optim.SGD, lr=1), secure_sum=True)
        for x.grad in gradients[:, rank]:
            optimizer.step()
        return x.detach()

    expected = -gradients.double().mean(1).sum(0)
    assert (simulate(node, Topology.star(nodes))[0] - expected).norm() < 1e-3 * expected.norm()


@pytest.mark.parametrize("fault", ["no batch", "overflow"])
@pytest.mark.parametrize("nodes", [3, 4])
def test_no_sum_is_made_of_fewer_than_three_gradients(fault, nodes, caplog, monkeypatch):
    finished, decode = [], fixed_point.decode
    monkeypatch.setattr(fixed_point, "decode", lambda *a: finished.append(1) or decode(*a))

    def node(rank):
        model, optimizer = make(8)
        before, sums = train(model, optimizer, 3), len(finished)
        if rank or fault == "overflow":
            train(model, optimizer, 6, 1.0 if rank else math.inf)
        optimizer.should_stop(False)
        moved, unmasked = not torch.equal(vector(model), before), len(finished) > sums
        optimizer.should_stop(False)
        return moved, unmasked, torch.equal(vector(model), train(model, optimizer, 7))

    assert simulate(node, Topology.path(nodes)) == [(nodes > 3, nodes > 3, False)] * nodes
    assert ("moves no weight, because secure_sum needs 3 nodes with data" in caplog.text) == (nodes == 3)


def test_two_nodes_with_data_are_refused():
    with pytest.raises(ValueError, match="needs 3 nodes, but the world size is 1"):
        make()
    with pytest.raises(NetworkError, match="needs 3 nodes with data, and has 2"):
        simulate(lambda rank: train(*make(8, weight=rank), 1), TRIO)


@pytest.mark.parametrize(
    "settings",
    [
        {"exchange": "gossip"},
        {"stochastic": False},
        {"history": 3},
        {"overlap": True},
        {"trigger_threshold": 1},
    ],
)
def test_what_has_no_sum_to_mask_is_refused(settings):
    with pytest.raises(ValueError, match=f"cannot be combined with {next(iter(settings))}"):
        make(**settings)


def test_a_maximum_and_a_node_without_masks_are_refused():
    with pytest.raises(ValueError, match='cannot hide a "max"'):
        simulate(lambda rank: make(8)[1].all_reduce(1.0, "max"), TRIO)
    with pytest.raises(ValueError, match="differ in secure_sum"):
        simulate(lambda rank: train(*make(8, secure_sum=rank > 0), 1), TRIO)


class Killed(BaseException):
    pass


@pytest.mark.parametrize("seed", range(16))
def test_after_a_loss_no_value_is_summed_again(seed, monkeypatch):
    """Every total that a root has unmasked is recorded. Two of the same values would give a difference."""
    generator, send = random.Random(seed), LocalLinks.send
    victim, left, totals = seed % 4, [math.inf], Counter()

    def faulty(links, peer, message):
        left[0] -= links._node.rank == victim
        if left[0] == 0 and links._node.rank == victim:
            raise Killed
        send(links, peer, message)

    def recorded(name, inner, *arguments):
        result = inner(*arguments)
        if (rank := current_node().rank) != victim and calls[rank] and (name == "encode" or len(result) == 1):
            totals[name, calls[rank]] += 1
        return result

    def node(rank):
        model, optimizer = make(8, on_failure="continue")
        train(model, optimizer, 2)
        left[0], sums = generator.randrange(1, 60), []
        try:
            for calls[rank] in range(3, 9):
                train(model, optimizer, calls[rank])
                sums.append(optimizer.all_reduce(10.0**rank, "sum"))
        except Killed:
            return None
        return sums, vector(model).tolist()

    calls = [0] * 4
    monkeypatch.setattr(LocalLinks, "send", faulty)
    monkeypatch.setattr(fixed_point, "decode", partial(recorded, "decode", fixed_point.decode))
    monkeypatch.setattr(Layout, "encode", lambda *a, inner=Layout.encode: recorded("encode", inner, *a))
    first, *others = filter(None, simulate(node, Topology.complete(4)))
    assert others == [first] * 2
    assert set(first[0]) <= {1111, 1111 - 10**victim}
    assert set(totals.values()) == {1}


def test_a_key_that_a_site_has_not_signed_is_refused():
    sites = make_sites(True, True, True)

    def node(rank, forger):
        optimizer = make(8)[1]
        optimizer.connect()
        secure = optimizer._session.connection.control.secure_sum
        secure._world = replace(secure._world, site=sites[1 if rank == forger else rank])
        return optimizer.all_reduce(rank, "sum")

    assert simulate(partial(node, forger=None), TRIO) == [3] * 3
    with pytest.raises(NetworkError, match="rank 2 has no valid key"):
        simulate(partial(node, forger=2), TRIO)


def dying_and_resuming(folder, rank):
    """Rank 2 dies and returns. Then all go back to a checkpoint. Each stream's masks are written down."""
    cipher = masks.Cipher

    class Recorded:
        def __init__(self, *arguments):
            self.inner = cipher(*arguments).encryptor()

        def encryptor(self):
            return self

        def update(self, zeros):
            with (folder / f"masks{rank}").open("a") as file:
                print((mask := self.inner.update(zeros))[:16].hex(), file=file)
            return mask

    masks.Cipher = Recorded
    for end in (12, 16):
        model, optimizer = make(8, norm=True, on_failure="continue", min_ranks=3, timeout=20)
        checkpoints = Checkpoints(folder / str(rank), model, optimizer)
        with optimizer:
            checkpoints.resume()
            while (steps := optimizer.stats.steps) < end:
                if (rank, steps, was_restarted()) == (2, 6, False):
                    kill()
                train(model, optimizer, steps + 1)
                if optimizer.stats.steps in (4, 9):
                    checkpoints.save()
    return vector(model).tolist(), optimizer.stats.lost_ranks


def test_no_mask_repeats_over_a_death_a_restart_and_a_resume(tmp_path):
    results = run_ranks(partial(dying_and_resuming, tmp_path), 3, restarted=[2])
    assert results == [(results[0][0], [])] * 3
    used = [(tmp_path / f"masks{rank}").read_text().split() for rank in range(3)]
    assert all(len(set(own)) == len(own) > 2 * 19 for own in used)
    assert max(Counter(mask for own in used for mask in own).values()) == 2  # the two ends of a pair
