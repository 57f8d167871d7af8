"""``optimizer.paced(loader)`` on real processes, whose batches take the time that the test says."""

from itertools import count
from unittest import mock

import pytest
import torch
from processes import kill, run_ranks
from torch.utils.data import DataLoader, DistributedSampler

from torchdqn import AdaDQN, Topology, simulate
from torchdqn._optim.contract import pacing

SETTINGS = {
    "shared": {},
    "local steps": {"exchange": "shared", "max_local_steps": 2},
    "gossip": {"exchange": "gossip"},
}


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


def batches_per_step(optimizer, x, seconds):
    """A step for each of the ``seconds`` that a batch takes, under GradScaler and with clipping."""
    feed, scaler, counts = optimizer.paced(count(1)), torch.amp.GradScaler("cpu"), []
    with mock.patch.object(pacing, "perf_counter", Clock()) as clock:
        for duration in seconds:
            optimizer.zero_grad()
            batches = []
            for batch in feed:
                clock.now += duration
                batches.append(batch)
                scaler.scale(batch * x.sum()).backward()
            scaler.unscale_(optimizer)
            norm = torch.nn.utils.clip_grad_norm_([x], 1e4)
            assert float(norm) == pytest.approx(sum(batches) / len(batches))
            scaler.step(optimizer)
            scaler.update()
            counts.append(len(batches))
    return counts


def three_speeds(rank):
    """Rank 2 is slow, and stalls once. Then rank 0 is slow. At last rank 0 is done, and then rank 2 dies."""
    results, x = {}, torch.zeros(1, requires_grad=True)
    seconds = [[1] * 24 + [8] * 20, [2] * 60, [5] * 17 + [45] + [5] * 6 + [1] * 36][rank]
    for name, settings in SETTINGS.items():
        with AdaDQN([x], Topology.path(3), **settings) as optimizer:
            results[name] = batches_per_step(optimizer, x, seconds)
    with AdaDQN([x], Topology.ring(3), on_failure="continue") as optimizer:
        results["loss"] = batches_per_step(optimizer, x, [[1] * 30, [3] * 30, [6] * 12][rank])
        if rank == 2:
            kill()
    return results


def test_each_node_fills_the_slowest_ones_step_as_speeds_and_members_change():
    first, second, _ = run_ranks(three_speeds, 3, casualties=[2])
    for name in SETTINGS:
        assert first[name][14:24] == [5] * 10 and second[name][14:24] == [2] * 10, name
        assert first[name][40:] == [1] * 4 and second[name][40:44] == [4] * 4, name
        assert second[name][54:] == [1] * 6, name
    assert (first["loss"][10], first["loss"][-1], second["loss"][-1]) == (6, 3, 1)


def test_the_loader_starts_again_with_the_next_epoch():
    sampler = DistributedSampler(range(8), 1, 0)
    feed = AdaDQN([torch.zeros(1, requires_grad=True)]).paced(DataLoader(range(8), 4, sampler=sampler))
    rows = [row for _ in range(4) for batch in feed for row in batch.tolist()]
    assert sorted(rows[:8]) == sorted(rows[8:]) == list(range(8))
    assert rows[:8] != rows[8:]


def test_earlier_gradients_keep_their_size_and_a_break_leaves_the_mean():
    x, table = torch.zeros(1, requires_grad=True), torch.nn.Embedding(2, 1, sparse=True)
    optimizer = AdaDQN([x, table.weight])
    feed = optimizer.paced([1.0, 2.0, 6.0])
    with mock.patch.object(pacing.Feed, "_planned", return_value=3):
        for _ in range(2):
            for batch in feed:
                (batch * (x + table(torch.tensor(1)))).backward()
        assert x.grad.item() == pytest.approx(6) and table.weight.grad.to_dense()[1].item() == pytest.approx(
            6
        )
        optimizer.zero_grad()
        for batch in feed:
            (batch * x).backward()
            if batch == 2:
                break
        assert x.grad.item() == 1.5


def test_a_node_of_weight_0_needs_no_batch_and_a_simulation_gets_one():
    def train(rank):
        x = torch.zeros(1, requires_grad=True)
        with AdaDQN([x], weight=rank, local_optimizer=torch.optim.SGD, lr=1.0) as optimizer:
            feed = optimizer.paced([1.0] * rank)
            for _ in range(8):
                optimizer.zero_grad()
                assert len([(batch * x).backward() for batch in feed]) == rank
                optimizer.step()
        return x.item()

    assert simulate(train, Topology.path(2)) == pytest.approx([-8, -8], rel=0.01)


def test_what_cannot_be_paced_is_refused():
    x = torch.zeros(1, requires_grad=True)
    with pytest.raises(ValueError, match="works with full gradients"):
        AdaDQN([x], stochastic=False).paced([1])
    with pytest.raises(TypeError, match="takes a DataLoader"):
        AdaDQN([x]).paced(3)
    feed = AdaDQN([x]).paced(iter([1]))
    assert list(feed) == [1]
    for _ in range(2):
        with pytest.raises(ValueError, match="can be iterated again"):
            list(feed)
