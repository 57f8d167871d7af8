"""Ranks that run out of batches at different times."""

from functools import partial

import pytest
import torch
from processes import run_ranks, torchrun

from torchdqn import AdaDQN, Topology, simulate

PATH = Topology.path(4)
SETTINGS = [
    {},
    {"max_local_steps": 3, "overlap": True},
    {"on_failure": "continue", "gossip_rounds": 2},
    {"exchange": "gossip"},
]


def train(rank, batches, settings, peek_every=0):
    x = torch.zeros(3, requires_grad=True)
    with AdaDQN([x], PATH, 0.1, local_optimizer=torch.optim.SGD, timeout=30, **settings) as optimizer:
        for _ in range(2):
            for step in range(1, batches[rank] + 1):
                x.grad = x.detach() - 1
                optimizer.step()
                if peek_every and step % peek_every == 0:
                    with optimizer.averaged():
                        pass
            if not peek_every:
                with optimizer.averaged():
                    average = x.tolist()
    return x.tolist() if peek_every else average, optimizer.stats.steps


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
@pytest.mark.parametrize("batches", [(5, 20, 7, 90), (90, 0, 0, 0)], ids=str)
def test_ranks_that_are_done_serve_the_others(batches, settings):
    results = simulate(partial(train, batches=batches, settings=settings), PATH)
    assert results == [results[0]] * 4
    assert results[0] == (pytest.approx([1] * 3, abs=0.1), 180)


def test_a_closing_rank_takes_part_in_the_averages_of_the_others():
    results = simulate(partial(train, batches=(5, 40, 20, 90), settings={}, peek_every=10), PATH)
    assert all(result == (pytest.approx([1] * 3, abs=0.1), 180) for result in results)


@pytest.mark.parametrize("settings", [SETTINGS[0], SETTINGS[3]], ids=str)
def test_those_that_train_on_name_a_rank_that_is_out_of_data_for_long(settings, caplog):
    simulate(partial(train, batches=(58, 60, 60, 56), settings=settings), PATH)
    assert not caplog.messages
    simulate(partial(train, batches=(30, 30, 30, 5), settings=settings), PATH)
    assert sorted(
        message.split(" has had no data in 11 of the first 16")[0] for message in caplog.messages
    ) == [f"rank {rank}: rank 3" for rank in range(3)]
    assert "optimizer.paced(loader)" in caplog.text


def test_timing_over_gloo_does_not_change_the_result():
    work = partial(train, batches=(5, 20, 7, 30), settings=SETTINGS[1])
    assert run_ranks(work, 4) == simulate(work, PATH)


def test_forgetting_to_close_still_exits_cleanly_and_is_named(tmp_path):
    script = tmp_path / "train.py"
    script.write_text(
        "import torch, torchdqn\n"
        "def main():\n"
        "    x = torch.zeros(3, requires_grad=True)\n"
        "    optimizer = torchdqn.AdaDQN([x])\n"
        "    for _ in range(5 + 50 * optimizer.rank):\n"
        "        x.grad = x.detach() - 1\n"
        "        optimizer.step()\n"
        "    print(f'done {optimizer.stats.steps}.', flush=True)\n"
        "main()\n"
    )
    run = torchrun(2, script)
    assert run.returncode == 0, run.stderr
    assert "done 55." in run.stdout
    assert "Traceback" not in run.stderr
    assert "rank 1: rank 0 has had no data" in run.stderr
