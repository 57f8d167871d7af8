"""The minibatch examples, under the real torchrun."""

import re

import pytest
import torch
import torch.distributed as dist
from processes import ROOT, run_ranks, torchrun

from torchdqn import AdaDQN


def run_example(name, *arguments, cwd):
    run = torchrun(2, ROOT / "examples" / name, *arguments, cwd=cwd)
    assert run.returncode == 0, run.stderr
    assert "DistributedDataParallel" not in run.stderr
    return run.stdout


def test_the_cnn_learns_all_digits_and_resumes(tmp_path):
    arguments = "cnn.py", "--log-dir", "logs", "--checkpoint-dir", "saved", "--steps"
    assert "steps 0 to 60" in run_example(*arguments, 60, cwd=tmp_path)
    accuracy = re.search(r"steps 50 to 150: test accuracy (\S+)", run_example(*arguments, 150, cwd=tmp_path))
    assert float(accuracy[1]) > 0.9
    assert list(tmp_path.glob("logs/rank1/events*"))


def test_the_transformer_beats_letter_frequencies(tmp_path):
    loss = re.search(r"test loss (\S+)", run_example("transformer.py", "--steps", 100, cwd=tmp_path))
    assert float(loss[1]) < 2.9  # the letters' own entropy is about 3.1
    assert list(tmp_path.glob("runs/transformer/rank1/events*"))


def test_opacus_learns_and_goes_on_with_the_privacy_that_it_has_spent(tmp_path):
    pytest.importorskip("opacus")
    first = re.search(
        r"0 to 60: .* epsilon (\S+)", run_example("with_opacus.py", "--until", 60, cwd=tmp_path)
    )
    end = re.search(
        r"60 to 120: test accuracy (\S+), epsilon (\S+)", run_example("with_opacus.py", cwd=tmp_path)
    )
    assert float(end[1]) > 0.8
    assert float(first[1]) < 6 < 7.9 < float(end[2]) <= 8


def wrapped(rank):
    dist.init_process_group("gloo")
    model = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(2, 1))
    model(torch.ones(2)).backward()
    with AdaDQN(model.parameters()) as optimizer, pytest.warns(UserWarning, match="remove the DDP wrapper"):
        optimizer.step()
    dist.destroy_process_group()
    return optimizer.rank, optimizer.topology.size


def test_a_ddp_wrapper_gets_a_warning_and_the_process_group_gives_the_rank():
    assert run_ranks(wrapped, 2) == [(0, 2), (1, 2)]
