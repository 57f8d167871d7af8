"""How a process ends if its optimizer was never closed."""

import os
import sys
from functools import partial

import pytest
import torch
from processes import free_port, run_ranks
from torch import nn

from torchdqn import AdaDQN, NetworkError


def fit(model, optimizer, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        model(torch.ones(1, 2)).square().sum().backward()
        optimizer.step()


def spawned(rank, port, folder, ending):
    os.environ.update(RANK=str(rank), WORLD_SIZE="2", MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port))
    model = nn.Linear(2, 1)
    optimizer = AdaDQN(model.parameters())
    fit(model, optimizer, 3)
    if rank == 1:
        return ending()
    try:
        fit(model, optimizer, 5)
    except NetworkError as error:
        (folder / "outcome").write_text(f"lost rank {error.rank}")
    else:
        (folder / "outcome").write_text("finished")
    return None


@pytest.mark.parametrize(
    ("ending", "outcome"),
    [(partial(int, "no number"), "lost rank 1"), (partial(sys.exit, 0), "finished"), (int, "finished")],
    ids=["raises", "exits with 0", "returns"],
)
def test_a_spawned_rank_serves_the_others_only_if_it_ended_well(ending, outcome, tmp_path):
    ranks = torch.multiprocessing.start_processes(
        spawned, (free_port(), tmp_path, ending), 2, join=False, daemon=True, start_method="forkserver"
    )
    for process in ranks.processes:
        process.join(60)
    assert (tmp_path / "outcome").read_text() == outcome
    assert [process.exitcode for process in ranks.processes] == [0, int(outcome != "finished")]


def leaves_a_mess(rank, folder, settings):
    os.dup2(os.open(folder / str(rank), os.O_WRONLY | os.O_CREAT), sys.stderr.fileno())
    model = nn.Linear(2, 1)
    fit(model, AdaDQN(model.parameters(), **settings), 2)
    fit(model, optimizer := AdaDQN(model.parameters(), **settings), 2 + 3 * rank)
    model.half()
    return optimizer.stats.steps


@pytest.mark.parametrize("settings", [{}, {"exchange": "gossip"}], ids=str)
def test_a_converted_model_and_an_old_optimizer_end_quietly(settings, tmp_path):
    assert run_ranks(partial(leaves_a_mess, folder=tmp_path, settings=settings), 2) == [2, 5]
    assert [(tmp_path / rank).read_text() for rank in "01"] == ["", ""]
