"""The curves that TensorBoard opens on."""

import pytest
import torch
from test_monitor import read, series

from torchdqn import AdaDQN, Monitor, Topology, simulate
from torchdqn._monitor import overview


def test_the_overview_comes_first_and_repeats_loss_and_accuracy(tmp_path):
    def train(rank):
        x = torch.ones(50, 20, requires_grad=True)
        optimizer = AdaDQN([x, torch.ones(999)])
        monitor = Monitor(optimizer, tmp_path, every=2)
        sent = {}
        for step in range(1, 7):
            optimizer.zero_grad()
            (x - rank).square().sum().backward()
            optimizer.step()
            monitor.log(loss=1 / step, accuracy=step / 8, a_tag_of_the_user=0)
            sent[step] = optimizer.stats.bytes_sent
        return sent

    sent = simulate(train, Topology.ring(4))[2]
    events = read(tmp_path / "rank2")
    loss, accuracy, share, waiting, alive = sorted(events.Tags()["scalars"])[:5]
    assert series(events, loss) == series(events, "loss") == pytest.approx({s: 1 / s for s in sent})
    assert series(events, accuracy) == series(events, "accuracy") == {s: s / 8 for s in sent}
    ring_all_reduce = 2 * 3 * (4000 / 4)  # two passes of three messages, each a quarter of the gradient
    assert series(events, share) == pytest.approx(
        {s: 100 * sent[s] / (s * ring_all_reduce) for s in (2, 4, 6)}
    )
    assert all(0 <= value <= 100 for value in series(events, waiting).values())
    assert series(events, alive) == {2: 4, 4: 4, 6: 4}


def test_one_node_has_no_all_reduce_to_compare_with(tmp_path):
    x = torch.ones(3, requires_grad=True)
    optimizer = AdaDQN([x])
    Monitor(optimizer, tmp_path)
    x.sum().backward()
    optimizer.step()
    events = read(tmp_path / "rank0")
    assert overview.BYTES not in events.Tags()["scalars"]
    assert series(events, overview.ALIVE) == {1: 1}
