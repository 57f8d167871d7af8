"""What TensorBoard finds after a run, and that the run does not notice it."""

import io
import random
import subprocess
import sys
import types

import numpy as np
import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from toys import Bowls

from torchdqn import AdaDQN, Monitor, Topology, simulate
from torchdqn._monitor.picture import draw

BOWLS = Bowls(3)


def read(folder):
    return EventAccumulator(str(folder), size_guidance={"scalars": 0}).Reload()


def series(events, tag):
    return {event.step: event.value for event in events.Scalars(tag)}


def run(log_dir=None, **options):
    def train(rank):
        x = BOWLS.parameter()
        optimizer = AdaDQN.paper([x], None, lr=0.3)
        if log_dir:
            Monitor(optimizer, log_dir, **options)
        history = {}
        for step in range(1, 9):
            optimizer.step(BOWLS.closure(rank, x))
            history[step] = {**optimizer.stats, "optimality_error": optimizer.optimality_error()}
        return history, (x.tolist(), torch.rand(1).item(), np.random.rand(), random.random())

    return simulate(train, Topology.path(3))


def test_each_rank_logs_its_own_stats(tmp_path):
    tags = "loss disagreement tracker_norm local_steps messages_sent messages_skipped bytes_sent"
    for rank, (history, _) in enumerate(run(tmp_path, error_every=1)):
        events = read(tmp_path / f"rank{rank}")
        for tag in [*tags.split(), "optimality_error"]:
            assert series(events, tag) == pytest.approx({step: stats[tag] for step, stats in history.items()})
        for step, stats in history.items():
            assert series(events, f"stop_reason/{stats['stop_reason']}")[step] == 1
        settings = events.Tensors("settings/text_summary")[0].tensor_proto.string_val[0].decode()
        assert "| `lr` | `0.3` |" in settings
    picture = read(tmp_path / "rank0").Images("topology")[0].encoded_image_string
    assert np.array_equal(Image.open(io.BytesIO(picture)), draw(Topology.path(3)))


def test_intervals_and_the_shares_of_stop_reasons(tmp_path):
    history, _ = run(tmp_path, every=4, error_every=3)[0]
    events = read(tmp_path / "rank0")
    assert list(series(events, "loss")) == [4, 8]
    assert list(series(events, "optimality_error")) == [3, 6]
    reasons = [history[step]["stop_reason"] for step in range(5, 9)]
    for reason in reasons:
        assert series(events, f"stop_reason/{reason}")[8] == reasons.count(reason) / 4


def test_logging_changes_no_weight_and_no_generator(tmp_path):
    assert [end for _, end in run(tmp_path, error_every=2)] == [end for _, end in run()]


def test_own_values_and_closing(tmp_path):
    x = BOWLS.parameter()
    optimizer = AdaDQN.paper([x], None, lr=0.3)
    with Monitor(optimizer, tmp_path, every=5) as monitor:
        optimizer.step(BOWLS.closure(0, x))
        monitor.log(accuracy=0.5, size=(x * 0).sum() + 2)
        with pytest.raises(TypeError, match="weights is"):
            monitor.log(weights=x)
    for _ in range(5):
        optimizer.step(BOWLS.closure(0, x))
    events = read(tmp_path / "rank0")
    assert {tag: series(events, tag) for tag in events.Tags()["scalars"]} == {
        "accuracy": {1: 0.5},
        "size": {1: 2},
    }
    with pytest.raises(RuntimeError, match="closed"):
        monitor.log(accuracy=1)


def test_a_program_that_crashes_keeps_its_log(tmp_path):
    program = """
import torch, torchdqn
monitor = torchdqn.Monitor(torchdqn.AdaDQN([torch.zeros(1, requires_grad=True)]), "runs")
monitor.log(answer=42)
raise KeyError
"""
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert done.stderr.endswith("KeyError\n")
    assert series(read(tmp_path / "runs" / "rank0"), "answer") == {0: 42}


@pytest.mark.parametrize("size", [1, 2, 150])
def test_pictures_of_tiny_and_large_graphs_show_nodes(size):
    red, _, blue = draw(Topology.ring(size)).astype(int).transpose(2, 0, 1)
    assert (blue - red > 20).sum() > 500


def test_a_trainers_wrapper_stands_for_its_optimizer(tmp_path):
    weight = torch.ones(2, requires_grad=True)
    optimizer = AdaDQN([weight])
    Monitor(types.SimpleNamespace(optimizer=optimizer), tmp_path)
    weight.sum().backward()
    optimizer.step()
    assert "bytes_sent" in read(tmp_path / "rank0").Tags()["scalars"]


def test_bad_arguments(tmp_path):
    with pytest.raises(TypeError, match="not SGD"):
        Monitor(torch.optim.SGD([BOWLS.parameter()]), tmp_path)
    with pytest.raises(ValueError, match="error_every"):
        Monitor(AdaDQN([BOWLS.parameter()]), tmp_path, error_every=0)


def test_minibatches_count_calls_and_exchanges_apart(tmp_path):
    def train(rank):
        x = BOWLS.parameter()
        optimizer = AdaDQN([x], lr=0.05, max_local_steps=2)
        monitor = Monitor(optimizer, tmp_path)
        for _ in range(4):
            loss = BOWLS.closure(rank, x)()
            optimizer.step()
            monitor.log(loss=loss)
        return loss.item()

    last = simulate(train, Topology.path(3))[1]
    events = read(tmp_path / "rank1")
    assert series(events, "iterations") == {1: 0, 2: 1, 3: 1, 4: 2}
    assert [event.step for event in events.Scalars("loss")] == [1, 2, 3, 4]
    assert series(events, "loss")[4] == pytest.approx(last)
    assert series(events, "disagreement")[4] > 0
