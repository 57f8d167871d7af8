"""Opacus's accountant stays each node's own, and never counts less than was spent."""

import shutil
from functools import partial
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchdqn import AdaDQN, Checkpoints, NetworkError, Topology, simulate

opacus = pytest.importorskip("opacus")
pytestmark = pytest.mark.filterwarnings("ignore:Secure RNG", "ignore:Full backward hook")


def private(rank, folder, **settings):
    torch.manual_seed(rank)
    model, engine = nn.Linear(3, 1), opacus.PrivacyEngine(accountant="rdp")
    model, optimizer, _ = engine.make_private(
        module=model,
        optimizer=AdaDQN(model.parameters(), **settings),
        data_loader=DataLoader(TensorDataset(torch.zeros(40, 3)), batch_size=4),
        noise_multiplier=1.0 + rank,
        max_grad_norm=1.0,
    )
    return model, optimizer, engine.accountant, Checkpoints(folder, model, optimizer)


def train(rank, folder, until, apart=True, leaver=None, resume=True):
    """The accountant's history, and each step's noise: the gradients of the weights are zero without it."""
    folder = folder / str(rank) if apart else folder
    model, optimizer, accountant, checkpoints = private(rank, folder, on_failure="continue")
    inner, noise = optimizer.original_optimizer, []
    if resume:
        checkpoints.resume()
    while inner.stats.steps < until:
        if (rank, inner.stats.steps) == leaver:
            inner.__exit__(None, NetworkError("gone"), None)
            break
        optimizer.zero_grad()
        model(torch.zeros(4, 3)).mean().backward()
        optimizer.step()
        noise.append(next(model.parameters()).grad[0, 0].item())
        if inner.stats.steps % 4 == 0:
            checkpoints.save()
    inner.close()
    return accountant.history, noise


def run(folder, until, nodes=2, **options):
    return simulate(partial(train, folder=folder, until=until, **options), Topology.complete(nodes))


def test_a_resume_from_the_last_step_is_as_if_there_had_been_none(tmp_path, caplog):
    run(tmp_path, 4)
    straight = run(tmp_path / "straight", 6)
    assert run(tmp_path, 6) == [(history, noise[4:]) for history, noise in straight]
    assert not caplog.records


@pytest.mark.parametrize("until", [3, 6])
def test_steps_after_the_last_checkpoint_count_and_their_noise_is_not_drawn_again(tmp_path, until):
    first, second = run(tmp_path, until), run(tmp_path, 7)
    for rank in range(2):
        assert second[rank][0] == [(1.0 + rank, 0.1, until + 7 - until // 4 * 4)]
        assert not set(first[rank][1]) & set(second[rank][1])


@pytest.mark.parametrize("apart", [True, False])
def test_a_rank_that_takes_anothers_state_keeps_its_own_budget(tmp_path, apart):
    run(tmp_path, 8, leaver=(1, 5), apart=apart)
    histories = [history for history, _ in run(tmp_path, 9, apart=apart)]
    assert histories == [[(1.0, 0.1, 9)], [(2.0, 0.1, 6)]]


def test_a_rank_that_rejoins_keeps_its_own_budget(tmp_path):
    def node(rank):
        if rank != 1:
            return train(rank, tmp_path, 12, apart=False)
        _, before = train(rank, tmp_path, 12, apart=False, leaver=(1, 5))
        history, after = train(rank, tmp_path, 12, apart=False)
        assert after
        assert not set(before) & set(after)
        return history == [(2.0, 0.1, len(before + after))]

    assert simulate(node, Topology.complete(3))[1] is True


@pytest.mark.parametrize("apart", [True, False])
def test_a_rank_without_a_record_says_that_its_budget_is_unspent(tmp_path, caplog, apart):
    run(tmp_path, 4, apart=apart)
    assert run(tmp_path, 4, nodes=3, apart=apart)[2][0] == []
    assert "rank 2 goes on at step 4 with an unspent privacy budget" in caplog.text


def test_the_ledger_is_neither_overwritten_nor_ignored(tmp_path):
    run(tmp_path, 6, nodes=1)
    with pytest.raises(FileExistsError, match="call resume"):
        run(tmp_path, 1, nodes=1, resume=False)
    (ledger := tmp_path / "0" / "privacy-rank0.pt").write_bytes(ledger.read_bytes()[:-9])
    with pytest.raises(ValueError, match=r"privacy-rank0\.pt is damaged"):
        run(tmp_path, 4, nodes=1)
    ledger.unlink()
    assert run(tmp_path, 4, nodes=1)[0][0] == [(1.0, 0.1, 4)]


def test_an_accountant_that_cannot_be_found_is_asked_for(tmp_path):
    model, optimizer, accountant, _ = private(0, tmp_path)
    optimizer.attach_step_hook(print)
    with pytest.raises(ValueError, match="accountant cannot be found"):
        Checkpoints(tmp_path, model, optimizer)
    path = Checkpoints(tmp_path, model, optimizer, extra={"budget": accountant}).save()
    assert torch.load(path)["extra"] == {"budget": {"history": [], "mechanism": "rdp"}}


def test_a_ledger_of_the_first_format_still_counts(tmp_path):
    """It counts three steps, of which no checkpoint was saved."""
    shutil.copy(Path(__file__).parents[1] / "released" / "privacy_v1.pt", tmp_path / "privacy-rank0.pt")
    *_, accountant, checkpoints = private(0, tmp_path)
    assert checkpoints.resume() == 0
    assert accountant.history == [(1.0, 0.1, 3)]
