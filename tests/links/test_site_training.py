"""Training with nothing but TORCHDQN_SITE set, one real process for each site."""

import json
import logging.handlers
import os
import pickle
import re
import shutil
import signal
import threading
import time
from functools import partial
from pathlib import Path

import pytest
import torch
from loopback_sites import Relay, dialling, eventually, free_addresses, make_sites, start_process
from processes import ROOT
from torch.optim.optimizer import register_optimizer_step_post_hook

from torchdqn import AdaDQN, Checkpoints, NetworkError, Topology, simulate
from torchdqn._cli.main import main
from torchdqn._group import manager, waiting
from torchdqn._links.sites.files import read_site, write_sites


def as_site(path, work, rank):
    os.environ["TORCHDQN_SITE"] = str(path)
    path.with_suffix("").mkdir(exist_ok=True)
    os.chdir(path.with_suffix(""))  # sites share no disk
    torch.set_num_threads(1)
    try:
        result = work(rank)
    except Exception as error:
        result = error
    path.with_suffix(".result").write_bytes(pickle.dumps(result))


@pytest.fixture
def start(tmp_path):
    """Starts ``work(rank)`` as a site. Calling the result waits for the site's own result."""
    processes = []

    def start(site, work):
        path = tmp_path / f"{site.name}.toml"
        if not path.exists():
            write_sites([site], tmp_path)
        process = start_process(as_site, path, work, site.rank)
        processes.append(process)

        def result():
            process.join(200)
            assert process.exitcode is not None, f"site {site.name} hangs"
            return process.exitcode or pickle.loads(path.with_suffix(".result").read_bytes())

        return result

    yield start
    for process in processes:
        process.kill()


def make_model(rank):
    torch.manual_seed(rank)
    return torch.nn.Sequential(torch.nn.Linear(200, 150), torch.nn.Tanh(), torch.nn.Linear(150, 1))


def take_step(model, optimizer, rank):
    generator = torch.Generator().manual_seed(1000 * rank + optimizer.stats.steps)
    inputs = torch.randn(8, 200, generator=generator)
    optimizer.zero_grad()
    (model(inputs) - inputs[:, :1]).square().mean().backward()
    optimizer.step()


def weights(model):
    return torch.nn.utils.parameters_to_vector(model.parameters()).tolist()


def train_twice(rank):
    """Two optimizers, one after the other, which share the site's port."""
    results = []
    for exchange in (None, "gossip"):
        model = make_model(rank)
        optimizer = AdaDQN(model.parameters(), lr=0.01, exchange=exchange)
        for _ in range(10):
            take_step(model, optimizer, rank)
        optimizer.close()
        results.append(weights(model))
    return results


def test_sites_compute_what_a_simulation_does_although_a_connection_keeps_dropping(start):
    a, b, c = make_sites(False, True, False)
    with Relay(b.listen) as relay:
        relay.budget = 400_000
        running = [start(site, train_twice) for site in (dialling(a, 1, relay.address), b, c)]
        assert [result() for result in running] == simulate(train_twice, Topology.path(3))
        assert relay.connections > 1


def train_until_killed(rank, on_failure):
    model = make_model(rank)
    optimizer = AdaDQN(model.parameters(), lr=0.01, on_failure=on_failure)
    for _ in range(3):
        take_step(model, optimizer, rank)
    if rank == 0:
        os.kill(os.getpid(), signal.SIGKILL)
    take_step(model, optimizer, rank)
    take_step(model, optimizer, rank)


def test_a_killed_site_is_named_without_waiting_for_the_timeout(start):
    killed, survivor = (
        start(site, partial(train_until_killed, on_failure="raise")) for site in make_sites(True, False)
    )
    assert killed() == -signal.SIGKILL
    error = survivor()
    assert isinstance(error, NetworkError)
    assert "site a (rank 0) has ended" in str(error)


def train_until_all_are_back(rank, folder):
    model = make_model(rank)
    optimizer = AdaDQN(model.parameters(), lr=0.01, on_failure="continue")
    first = Checkpoints("checkpoints", model, optimizer).resume()
    missed, all_are_back = set(), False
    while not all_are_back:
        take_step(model, optimizer, rank)
        all_are_back = optimizer.all_reduce(float(first > 0), "max")
        missed.update(optimizer.stats.lost_ranks)
        if missed:
            (folder / "missed").touch()
    for _ in range(3):
        take_step(model, optimizer, rank)
    stats = optimizer.stats
    optimizer.close()
    return first, missed, (stats.steps, list(stats.lost_ranks), weights(model))


def test_a_site_that_is_started_again_rejoins_with_the_networks_weights(start, tmp_path):
    sites, work = make_sites(True, True, False), partial(train_until_all_are_back, folder=tmp_path)
    killed = start(sites[0], partial(train_until_killed, on_failure="continue"))
    survivors = [start(site, work) for site in sites[1:]]
    assert killed() == -signal.SIGKILL
    eventually((tmp_path / "missed").exists)
    results = [result() for result in (start(sites[0], work), *survivors)]
    assert results[0][0] > 3
    assert [result[:2] for result in results[1:]] == [(0, {0})] * 2
    assert results[0][2] == results[1][2] == results[2][2]
    assert results[0][2][1] == []


def train_across_a_cut(rank, folder):
    model = make_model(rank)
    optimizer = AdaDQN(model.parameters(), lr=0.01, on_failure="continue", timeout=4)
    missed = set()
    while not optimizer.all_reduce(float(bool(missed) and not optimizer.stats.lost_ranks), "max"):
        take_step(model, optimizer, rank)
        missed.update(optimizer.stats.lost_ranks)
        (folder / ("missed" if missed else "training")).touch()
    take_step(model, optimizer, rank)
    stats = optimizer.stats
    optimizer.close()
    return missed, (stats.steps, list(stats.lost_ranks), weights(model))


def test_a_site_that_is_cut_off_for_longer_than_the_timeout_is_taken_back(start, tmp_path):
    a, b, c = make_sites(True, False, False)
    with Relay(a.listen) as relay:
        work = partial(train_across_a_cut, folder=tmp_path)
        running = [start(site, work) for site in (a, b, dialling(c, 0, relay.address))]
        eventually((tmp_path / "training").exists)
        relay.swallowing = True
        relay.mute()
        eventually((tmp_path / "missed").exists)
        relay.swallowing = False
        missed, ends = zip(*(result() for result in running), strict=True)
    assert missed == ({2}, {2}, set())
    assert ends[0] == ends[1] == ends[2]
    assert ends[0][1] == []


def warnings_of_this_process():
    logging.getLogger("torchdqn").addHandler(handler := logging.handlers.BufferingHandler(10_000))
    return lambda: "\n".join(record.getMessage() for record in handler.buffer)


def lose_grpc(rank):
    model, logged = make_model(rank), warnings_of_this_process()
    with AdaDQN(model.parameters(), lr=0.01, on_failure="continue") as optimizer:
        take_step(model, optimizer, rank)
        if rank == 1:
            optimizer._session.connection.links._multiplexer.transport._sidecar._process.kill()
        while "rejoin" not in logged():
            take_step(model, optimizer, rank)
    return logged(), (optimizer.stats.lost_ranks, weights(model))


def test_a_site_whose_grpc_process_is_killed_starts_another_and_the_logs_name_sites(start):
    """The timeout is longer than the test may take."""
    running = [start(site, lose_grpc) for site in make_sites(True, False)]
    (stayed, first), (returned, second) = (result() for result in running)
    assert first == second
    assert first[0] == []
    assert "lost the links (a, b); going on with site a (rank 0)" in stayed
    assert "site b (rank 1) rejoins" in stayed
    assert "site b (rank 1) is cut off, and waits to be taken back" in returned
    assert "checkpoint" not in returned


def send_a_damaged_header(rank):
    model, logged = make_model(rank), warnings_of_this_process()
    with AdaDQN(model.parameters(), lr=0.01, on_failure="continue", min_ranks=2) as optimizer:
        take_step(model, optimizer, rank)
        if rank == 1:
            optimizer._session.connection.links.routes[0][0].wire.send(b"short")
        while optimizer.stats.steps < 6:
            take_step(model, optimizer, rank)
    return logged(), (optimizer.stats.lost_ranks, weights(model))


def test_a_link_comes_back_by_itself_after_a_damaged_header(start):
    running = [start(site, send_a_damaged_header) for site in make_sites(True, False)]
    (logged, first), (_, second) = (result() for result in running)
    assert "cut off" in logged
    assert first == second
    assert first[0] == []


def notebook(rank, folder):
    """Site b's cell is interrupted while it waits and in mid-run. Site a runs its script once."""

    def cell(interrupted_at=None):
        model, seen_all = make_model(rank), 0
        optimizer = AdaDQN(model.parameters(), lr=0.01, on_failure="continue")
        rejoined = optimizer.connect()
        while not seen_all and optimizer.stats.steps != interrupted_at:
            take_step(model, optimizer, rank)
            seen_all = optimizer.all_reduce(float(rejoined), "max")
            time.sleep(0.01)
        return rejoined, optimizer, weights(model)

    def interrupt_the_wait():
        """Not by the clock alone, or it could hit another library's import and leave that half done."""
        eventually(lambda: any(each._connections for each in list(manager._managers.values())))
        time.sleep(0.3)
        os.kill(os.getpid(), signal.SIGINT)

    if rank == 1:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        threading.Thread(target=interrupt_the_wait).start()
        with pytest.raises(KeyboardInterrupt):
            cell()
        (folder / "interrupted").touch()
        _, abandoned, _ = cell(interrupted_at=3)
    rejoined, optimizer, final = cell()
    optimizer.close()
    return rejoined, optimizer.stats.steps, final, rank and abandoned.status


def test_a_notebooks_cell_can_be_interrupted_and_run_again_at_one_site(start, tmp_path):
    a, b = make_sites(True, False)
    again = start(b, partial(notebook, folder=tmp_path))
    eventually((tmp_path / "interrupted").exists)
    script, cell = start(a, partial(notebook, folder=tmp_path))(), again()
    assert (script[0], cell[0], cell[3]) == (False, True, "failed")
    assert script[1:3] == cell[1:3]
    assert script[1] > 3


def two_at_once(rank):
    models = [make_model(rank + 2 * which) for which in range(2)]
    with AdaDQN(models[0].parameters()) as first, AdaDQN(models[1].parameters()) as second:
        for _ in range(3):
            take_step(models[0], first, rank)
            take_step(models[1], second, rank)
    return list(map(weights, models))


def test_two_optimizers_share_one_connection_to_a_neighbour(start):
    a, b = make_sites(True, False)
    with Relay(a.listen) as relay:
        running = [start(site, two_at_once) for site in (a, dialling(b, 0, relay.address))]
        assert [result() for result in running] == simulate(two_at_once, Topology.path(2))
        assert sum(size > 10_000 for size in relay.received.values()) == 2  # its two directions


def run_the_pages_script(rank, killed_at=None):
    [script] = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "sites.md").read_text(), re.DOTALL)
    torch.manual_seed(rank)
    logged, lost = warnings_of_this_process(), []

    def after_step(optimizer, *_):
        lost.append(optimizer.stats.lost_ranks)
        if optimizer.stats.steps == killed_at:
            os.kill(os.getpid(), signal.SIGKILL)

    register_optimizer_step_post_hook(after_step)
    exec(script, names := {})
    model, (inputs, targets) = names["model"], names["dataset"].tensors
    loss = torch.nn.functional.cross_entropy(model(inputs), targets).item()
    return (names["optimizer"].stats.steps, weights(model)), loss, lost, logged()


def test_the_pages_script_pauses_for_a_site_and_outlives_its_folder(start, tmp_path):
    a, b = make_sites(True, False)
    running = start(a, run_the_pages_script)
    assert start(b, partial(run_the_pages_script, killed_at=130))() == -signal.SIGKILL
    clinic, lab = start(b, run_the_pages_script)(), running()
    assert lab[0] == clinic[0]
    assert lab[0][0] == 300
    assert max(lab[1], clinic[1]) < 0.3
    assert lab[2] == [[]] * 300
    assert re.search(r"site a \(rank 0\) pauses at step 1(29|30): min_ranks is 2.* lacks site b", lab[3])

    shutil.rmtree(tmp_path / "a" / "checkpoints")
    for result in [start(site, run_the_pages_script) for site in (a, b)]:
        end, _, steps, _ = result()
        assert (end, steps) == (lab[0], [])


def save_each_step(rank, until, killed_at=None):
    """It trains until it has taken ``until`` steps, or with None four in which no site was missing."""
    waiting.GRACE_SECONDS = 0.2 if Path("../impatient").exists() else 60
    model, logged = make_model(rank), warnings_of_this_process()
    with AdaDQN(model.parameters(), lr=0.01, on_failure="continue", min_ranks=2) as optimizer:
        checkpoints = Checkpoints("checkpoints", model, optimizer)
        first, together = checkpoints.resume(), 0
        while together < 4 if until is None else optimizer.stats.steps < until:
            take_step(model, optimizer, rank)
            checkpoints.save()
            Path("../training").touch()
            together += not optimizer.stats.lost_ranks
            if optimizer.stats.steps == killed_at:
                os.kill(os.getpid(), signal.SIGKILL)
    return first, optimizer.stats.steps, weights(model), logged()


def test_restarts_of_all_sites_lose_no_step(start, tmp_path):
    a, b, c = make_sites(True, True, False)

    def launch(*sites, **options):
        return [start(site, partial(save_each_step, **options)) for site in sites]

    def ends(running):
        firsts, lasts, models, logs = zip(*(result() for result in running), strict=True)
        assert len(set(lasts)) == 1
        assert all(model == models[0] for model in models)
        return firsts, lasts[0], logs

    # The last checkpoint that all three ever had is deleted long before the end.
    [killed] = launch(c, until=24, killed_at=4)
    assert ends(launch(a, b, until=24))[:2] == ((0, 0), 24)
    assert killed() == -signal.SIGKILL
    assert ends(launch(a, b, c, until=26))[:2] == ((24, 24, 24), 26)

    # Only a has the run now, and it comes after the others have started without it.
    for name in "bc":
        shutil.rmtree(tmp_path / name / "checkpoints")
    (tmp_path / "training").unlink()
    (tmp_path / "impatient").touch()
    early = launch(b, c, until=None)
    eventually((tmp_path / "training").exists)
    firsts, _, logs = ends(launch(a, until=None) + early)
    assert firsts[1:] == (0, 0)
    assert "site a (rank 0) has a checkpoint of step 26, but the network went on from step 0" in logs[0]
    [kept] = tmp_path.glob("a/checkpoints/set-aside-*/*")
    assert torch.load(kept)["optimizer"]["progress"]["steps"] == 26


ROWS = ["1 1:1 3:2\n1 2:0.5\n", "0 1:-1\n1 2:2\n0 1:0.3 2:-1\n", "0 3:-1\n1 1:2 3:0.1\n"]
OPTIONS = ["--regularization", "0.3", "--quiet", "--save", "model.json"]


def solve(rank):
    Path("rows.txt").write_text(ROWS[rank])
    code = main(["solve", "rows.txt", *OPTIONS, "--checkpoint-dir", "checkpoints"])
    return code, json.loads(Path("model.json").read_text())


def solve_after_a_removal(rank):
    return solve(rank - 1)


@pytest.mark.parametrize("has_gap", [False, True])
def test_solve_takes_each_sites_own_file_and_leaves_the_model_at_each(start, tmp_path, monkeypatch, has_gap):
    monkeypatch.chdir(tmp_path)
    if has_gap:
        for words in (["gone", "a", f"b={free_addresses(1)[0]}", "c"], ["--remove", "gone"]):
            assert main(["network", "--admin", "admin.toml", "--out", ".", *words]) == 0
        running = [start(read_site(Path(f"{name}.toml")), solve_after_a_removal) for name in "abc"]
    else:
        running = [start(site, solve) for site in make_sites(False, True, False)]
    for rank, rows in enumerate(ROWS):
        Path(f"rows{rank}.txt").write_text(rows)
    assert main(["solve", "rows{rank}.txt", *OPTIONS, "--topology", "path"]) == 0
    simulated = json.loads(Path("model.json").read_text())
    for code, model in (result() for result in running):
        assert (code, model["result"]["simulated"], model["result"]["edges"]) == (0, False, 2)
        assert model["weights"] == pytest.approx(simulated["weights"], abs=1e-7)
