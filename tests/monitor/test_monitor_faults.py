"""Logging never ends the training, and a resumed run's curves go forwards only."""

import shutil
import signal

import pytest
import torch
from tensorboard.backend.event_processing import plugin_event_accumulator
from test_monitor import read

from torchdqn import AdaDQN, Monitor
from torchdqn._monitor import events


def start(log_dir):
    x = torch.ones(3, requires_grad=True)
    optimizer = AdaDQN([x])
    monitor = Monitor(optimizer, log_dir)

    def train(steps, mark=0):
        for _ in range(steps):
            optimizer.zero_grad()
            x.square().sum().backward()
            optimizer.step()
            monitor.log(mark=mark)

    return optimizer, train


def marks(log_dir):
    """The curve as both of TensorBoard's Python loaders show it."""
    curve = [(event.step, event.value) for event in read(log_dir / "rank0").Scalars("mark")]
    served = plugin_event_accumulator.EventAccumulator(str(log_dir / "rank0")).Reload().Tensors("mark")
    assert [event.step for event in served] == [step for step, _ in curve]
    return curve


def test_a_deleted_folder_comes_back_with_its_description(tmp_path):
    _, train = start(tmp_path / "logs")
    train(2)
    shutil.rmtree(tmp_path / "logs")
    train(2)
    assert marks(tmp_path / "logs") == [(3, 0), (4, 0)]
    assert read(tmp_path / "logs" / "rank0").Tags()["images"] == ["topology"]


def test_a_folder_that_cannot_come_back_warns_once(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(events, "_RETRY_SECONDS", 0)
    optimizer, train = start(tmp_path / "logs")
    shutil.rmtree(tmp_path / "logs")
    (tmp_path / "logs").touch()
    train(5)
    assert optimizer.stats.steps == 5
    assert caplog.text.count("cannot write the TensorBoard log") == 1


def test_the_log_goes_on_after_a_write_that_ran_out_of_space(tmp_path, caplog, monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(events, "_RETRY_SECONDS", 0)
    _, train = start(tmp_path)
    train(2)
    (file,) = (tmp_path / "rank0").iterdir()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN
    resource.setrlimit(resource.RLIMIT_FSIZE, (file.stat().st_size + 20, limits[1]))  # tears the next record
    try:
        train(1)
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
        train(3)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "cannot write the TensorBoard log" in caplog.text
    assert len(list((tmp_path / "rank0").iterdir())) <= 2
    train(2)
    steps = [step for step, _ in marks(tmp_path)]
    assert steps[:2] + steps[-2:] == [1, 2, 7, 8]


def test_a_change_of_directory_does_not_move_the_log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    _, train = start("logs")
    monkeypatch.chdir(tmp_path / "logs")
    train(1)
    assert marks(tmp_path / "logs") == [(1, 0)]


@pytest.mark.parametrize("new_program", [True, False])
def test_the_curves_do_not_double_back(tmp_path, new_program):
    optimizer, train = start(tmp_path)
    train(2, mark=1)
    state = optimizer.state_dict()
    train(3, mark=1)
    if new_program:
        optimizer, train = start(tmp_path)
    optimizer.load_state_dict(state)
    train(2, mark=2)
    assert marks(tmp_path) == [(1, 1), (2, 1), (3, 2), (4, 2)]


def test_a_folder_that_cannot_be_made_is_refused_before_training(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(NotADirectoryError):
        start(tmp_path / "file")
