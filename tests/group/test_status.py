"""Who holds a run up: in the log, in ``torchdqn status`` and in TensorBoard, on real processes."""

import contextlib
import io
import json
import logging
import os
import random
import shutil
import signal
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest
import torch
from loopback_sites import eventually, make_sites, start_process
from processes import run_ranks
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchdqn import AdaDQN, Monitor, Topology, __version__
from torchdqn._cli.main import main
from torchdqn._group import status as live_status
from torchdqn._links import reports
from torchdqn._links.sites.files import write_sites
from torchdqn._monitor.overview import SLOWEST

RELEASED = Path(__file__).parents[1] / "released" / "status_v1.json"


def ask(*flags):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        code = main(["status", *flags])
    return code, output.getvalue()


def status_once(condition):
    def attempt():
        code, text = ask("--json")
        return code != 2 and condition(status := json.loads(text)) and (code, status)

    return eventually(attempt)


def train(rank, folder, topology=None, **options):
    """The last rank is slow, and stands still while there is a file "stall". All end on a file "end"."""
    reports.SECONDS, live_status._STALL_SECONDS, tempfile.tempdir = 0.1, 1.5, str(folder)
    logging.getLogger("torchdqn").addHandler(logging.FileHandler(folder / f"log{rank}"))
    x = torch.zeros(3, requires_grad=True)
    with AdaDQN([x], topology, **options) as optimizer:
        if rank == 1:
            Monitor(optimizer, folder)
        is_last = rank == optimizer.topology.size - 1
        while not optimizer.all_reduce(float((folder / "end").exists()), "max"):
            time.sleep(0.15 if is_last else 0)
            eventually(lambda: not (is_last and (folder / "stall").exists()))
            x.grad = torch.ones(3)
            optimizer.step()
        return optimizer.stats.steps


def test_ranks_name_the_slow_one_at_the_far_end_of_a_path(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with ThreadPoolExecutor() as pool:
        run = pool.submit(run_ranks, partial(train, folder=tmp_path, topology=Topology.path(4)), 4)
        try:
            status_once(lambda s: s["step"] > 8 and (s["node"], s["slowest"]) == ("rank 0", "rank 3"))
            (tmp_path / "stall").touch()
            words = "for rank 3, which is busy in its own code"
            eventually(lambda: all(words in (tmp_path / f"log{rank}").read_text() for rank in range(3)))
            code, stalled = status_once(lambda s: s["state"] == "waiting")
        finally:
            (tmp_path / "stall").unlink(missing_ok=True)
            (tmp_path / "end").touch()
        steps = run.result()[0]
    assert (code, stalled["running"], stalled["waiting_for"], stalled["slowest"]) == (
        0,
        True,
        *["rank 3"] * 2,
    )
    assert (stalled["members"], stalled["missing"]) == ([f"rank {rank}" for rank in range(4)], [])
    assert list(stalled["links"]) == ["rank 1"]
    assert 0 < stalled["links"]["rank 1"]["round_trip_ms"] < 500
    assert stalled["versions"]["rank 3"]["torchdqn"] == __version__
    assert "has waited" not in (tmp_path / "log3").read_text()
    code, ended = status_once(bool)
    assert (code, ended["state"], ended["running"], ended["step"]) == (0, "finished", False, steps)
    assert EventAccumulator(str(tmp_path / "rank1")).Reload().Scalars(SLOWEST)[-1].value == 3


def as_site(path, rank, min_ranks=None):
    os.environ["TORCHDQN_SITE"] = str(path)
    train(rank, path.parent, on_failure="continue", min_ranks=min_ranks)


def test_a_sites_status_is_true_at_the_start_beside_a_frozen_site_and_after_a_death(tmp_path, monkeypatch):
    paths = write_sites(make_sites(False, True, False), tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr("torchdqn._cli.status._FROZEN_SECONDS", 1.5)
    monkeypatch.setenv("TORCHDQN_SITE", str(paths[0]))
    assert ask()[0] == 2
    (tmp_path / "c.status").mkdir()  # so that c cannot write beside its site file
    sites = [start_process(as_site, paths[rank], rank) for rank in range(2)]
    try:
        _, early = status_once(lambda s: s["waiting_for"] == "c")
        assert (early["step"], early["missing"]) == (0, ["c"])
        sites.append(start_process(as_site, paths[2], 2))
        status_once(lambda s: s["step"] > 3 and s["state"] == "training" and s["slowest"] == "c")

        os.kill(sites[2].pid, signal.SIGSTOP)
        _, stalled = status_once(lambda s: "does not answer site b" in (s["reason"] or ""))
        assert (stalled["waiting_for"], stalled["members"]) == ("c", ["a", "b", "c"])
        assert "site c (rank 2), which does not answer" in ask()[1]
        monkeypatch.setenv("TORCHDQN_SITE", str(paths[2]))
        assert status_once(lambda s: s["state"] == "frozen")[0] == 3

        sites[2].kill()
        code, dead = status_once(lambda s: s["state"] == "dead")
        assert (code, dead["running"], dead["links"]["b"]["state"]) == (3, False, "unknown")
        monkeypatch.setenv("TORCHDQN_SITE", str(paths[0]))
        status_once(lambda s: (s["state"], s["members"], s["missing"]) == ("training", ["a", "b"], ["c"]))
    finally:
        for site in sites:
            site.kill()


def test_a_pause_shows_who_is_missing(tmp_path, monkeypatch):
    paths = write_sites(make_sites(True, False), tmp_path)
    monkeypatch.setenv("TORCHDQN_SITE", str(paths[0]))
    a, b = (start_process(as_site, path, rank, 2) for rank, path in enumerate(paths))
    try:
        status_once(lambda s: s["step"] > 1)
        b.kill()
        code, paused = status_once(lambda s: s["state"] == "paused" and s["waiting_for"])
    finally:
        a.kill()
        b.kill()
    assert (code, paused["members"], paused["missing"], paused["waiting_for"]) == (0, ["a"], ["b"], "b")
    assert (paused["step"] > 1, paused["links"]["b"]["state"]) == (True, "down")


def test_two_that_wait_for_each_other_blame_their_link_and_damaged_reports_change_nothing():
    nodes = [reports.Reports(rank, 3) for rank in range(3)]
    for node, awaited in zip(nodes, (1, 2, 1), strict=True):
        node.make(0, 0, 0.0, awaited)
    nodes[1].receive(2, json.loads(json.dumps(nodes[2].message(1))), 3)
    text = json.dumps(nodes[1].message(0))
    nodes[0].receive(1, json.loads(text), 3)
    assert nodes[0].holdup() == (2, reports.LINK, 1)
    draw = random.Random(0)
    for _ in range(2000):
        message = json.loads(text)
        part = draw.choice([message, *message[2]])
        part[draw.randrange(len(part))] = draw.choice([None, -1, 99, "x", [], [[]], float("nan"), True])
        fresh = reports.Reports(0, 3)
        fresh.make(0, 0, 0.0, 1)
        fresh.receive(1, message, 3)
        assert set(fresh.current()) <= {0, 1, 2}
        assert fresh.holdup().rank in (0, 1, 2)


@pytest.fixture
def left_behind(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHDQN_SITE", str(tmp_path / "a.toml"))
    return Path(shutil.copy(RELEASED, tmp_path / "a.status"))


def test_a_status_of_the_first_format_opens_whole(left_behind):
    stored, (code, text) = json.loads(left_behind.read_text()), ask("--json")
    shown = json.loads(text)
    assert (code, shown["state"], shown.keys() - stored.keys()) == (3, "dead", {"running", "age_seconds"})
    assert all(shown[key] == stored[key] for key in ("version", "step", "members", "missing", "versions"))


def test_a_damaged_status_is_refused_in_one_line(left_behind, capsys):
    stored = json.loads(left_behind.read_text())
    texts = ["", "[]", json.dumps(stored)[:-9], json.dumps({**stored, "members": [1]})]
    for text in texts + [json.dumps({**stored, key: 2.5 if key == "version" else [{}]}) for key in stored]:
        left_behind.write_text(text)
        assert ask() == (2, "")
        [line] = capsys.readouterr().err.splitlines()
        assert "is damaged" in line
