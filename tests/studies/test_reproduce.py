"""``torchdqn reproduce`` in its quick version, its measurements, and the researchers' examples."""

import csv
import math
import multiprocessing
import os
import re
import runpy
import sys
from functools import partial

import numpy as np
import pytest
import torch
import transcription
from matplotlib.image import imread
from processes import ROOT

from torchdqn import Topology, simulate
from torchdqn._cli.main import main
from torchdqn._studies import plots, published, report, workers
from torchdqn._studies.graphs import benchmark_graph
from torchdqn._studies.runs import CENTRAL, Run
from torchdqn._studies.searches import GRID, StabilitySearch, Tuning, best
from torchdqn._studies.stability import judge
from torchdqn._studies.study import Claim, Section
from torchdqn._studies.workloads import LogisticWorkload, QuadraticWorkload, TwoNodeWorkload, dataset
from torchdqn.baselines import create
from torchdqn.problems import Quadratic

PAIR = Topology.complete(2)
RELEASED = ROOT / "tests" / "released"


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def assert_same_format(path, sample):
    """A sample is the start of a table that release 0.1.0 wrote. New columns may follow its own."""
    for new, old in zip(rows(path)[:2], rows(sample), strict=True):
        assert list(new)[: len(old)] == list(old)
        exact = [name for name in old if name not in ("error", "seconds", "bytes_sent")]
        assert [new[name] for name in exact] == [old[name] for name in exact]


def test_the_quick_version_writes_every_part(tmp_path, capsys):
    assert main(["reproduce", "--quick", "--out", str(tmp_path)]) == 0
    assert "stability: 100%" in capsys.readouterr().err
    report = (tmp_path / "report.md").read_text()
    figures = re.findall(r"\]\((.+\.png)\)", report)
    assert len(figures) == 6 and set(figures) == {path.name for path in tmp_path.glob("*.png")}
    assert all(imread(tmp_path / name)[..., :3].std() > 0.05 for name in figures)
    assert "tuned on one grid" in report and "ours, not the paper's" in report
    assert not re.search(r"^\| (DETNO|ET-DOGT|DETSGRAD)(?! \(reconstruction\))", report, re.MULTILINE)
    for part in ("ablation", "logistic", "quadratic", "stability", "graphs", "defaults"):
        assert rows(tmp_path / f"{part}.csv")[0]["version"] == "1"
    for row in rows(tmp_path / "ablation.csv"):
        assert row["converged"] == "True"
        assert f"{row['iterations']} / {int(row['volume']):,} / {row['gradients']}" in report
    assert {float(row["lr"]) for row in rows(tmp_path / "quadratic-grid.csv")} <= set(GRID)
    samples = list((RELEASED / "reproduce_v1").iterdir())
    assert len(samples) == 17
    for sample in samples:
        assert_same_format(tmp_path / sample.name, sample)


def test_the_table_of_a_data_set_of_the_paper_keeps_its_columns(data_dir, tmp_path, monkeypatch):
    monkeypatch.setattr(plots, "_save", lambda *_: "")
    words = ["--datasets", "mushrooms", "--data-dir", str(data_dir), "--out", str(tmp_path)]
    assert main(["reproduce", "ablation", "--quick", *words]) == 0
    assert_same_format(tmp_path / "ablation.csv", RELEASED / "reproduce_v1_mushrooms.csv")


def test_workers_keep_the_order_report_a_death_and_leave_nothing_behind():
    before = multiprocessing.active_children(), dict(os.environ)
    run = Run(QuadraticWorkload(4, 10), PAIR, CENTRAL, max_iterations=3)
    with pytest.raises(OSError, match="a worker process died"), workers.start(2) as pool:
        pid, trace, threads = pool.map("", [os.getpid, run, partial(os.getenv, "MKL_NUM_THREADS")])
        assert pid != os.getpid() and trace.error == pytest.approx(run().error) and threads == "1"
        pool.map("", [partial(os._exit, 1)])
    assert (multiprocessing.active_children(), dict(os.environ)) == before


def test_a_part_runs_alone_on_a_given_graph(tmp_path):
    (graph := tmp_path / "pair.edgelist").write_text("0 1\n")
    out = tmp_path / "new" / "folder"
    assert main(["reproduce", "graphs", "--quick", "--topology", str(graph), "--out", str(out)]) == 0
    assert {path.stem for path in out.iterdir()} == {"graphs", "graphs-curves", "report"}
    assert "pair.edgelist, with 2 nodes" in (out / "report.md").read_text()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["table"], "there is no part 'table': choose from ablation"),
        (["--workers", "0"], "--workers must be at least 1"),
        (["--datasets", "absent"], "there is no such file or data set"),
        (["--topology", "absent"], "absent"),
        (["--out", "file"], "file"),
    ],
)
def test_bad_input_is_refused_before_any_work(tmp_path, monkeypatch, capsys, words, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").write_text("kept")
    assert main(["reproduce", "--quick", *words]) == 2
    assert message in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["kept"]


def test_a_run_records_what_a_user_would_measure():
    topology = Topology.path(4)

    def train(rank):
        problem, x = Quadratic(rank, dimension=5), torch.zeros(5, dtype=torch.float64, requires_grad=True)
        optimizer, errors = create("paper", [x], topology, 0.1), []
        for _ in range(6):
            optimizer.step(problem.closure(x))
            errors.append(optimizer.optimality_error())
        return errors, optimizer.stats

    errors, stats = zip(*simulate(train, topology), strict=True)
    trace = Run(QuadraticWorkload(5, 10), topology, "paper", 0.1, max_iterations=6)()
    np.testing.assert_allclose([sample.error for sample in trace.samples], errors[0])
    last = trace.samples[-1]
    assert last.gradients == sum(node.gradient_evaluations for node in stats) - 4
    assert last.bytes_sent == sum(node.bytes_sent for node in stats)
    assert last.volume == 5 * np.dot([node.messages_sent for node in stats], [2, 1.5, 1.5, 2])
    assert trace.cost("volume") == math.inf and not trace.diverged


def test_the_stability_search_finds_the_limit_that_the_proof_gives():
    run = Run(TwoNodeWorkload(), PAIR, "lu-gt", None, (("max_local_steps", 10),), 1e-4, 15)
    assert 0.65 < StabilitySearch(run, 8)() < 0.7  # the error factor is -1 at lr = 0.7


def test_tuning_passes_divergent_stepsizes_and_finds_the_best_of_the_grid():
    def run(lr):
        return Run(QuadraticWorkload(4, 10, True), PAIR, "exact-diffusion", lr, (), 1e-4, 60)

    traces = Tuning(run(None))()
    assert traces[0].diverged and len(traces) < 12
    assert best(traces).lr == min(GRID[:12], key=lambda lr: run(lr)().cost("iterations"))


def test_a_verdict_names_the_cases_that_differ():
    assert Claim("", {"a": True, "b": False}).verdict == "held on a. Not on b"
    assert Claim("", {"a": False}).verdict == "did not hold"
    assert Claim("", {"a": None, "b": True}).verdict == "could not be judged on a. Elsewhere it held"


@pytest.mark.parametrize("claim", range(3))
@pytest.mark.parametrize("missing", [[0], [1], [0, 1]])
def test_a_search_that_found_no_stable_stepsize_decides_no_claim(claim, missing):
    limits = {
        "GTA (fixed steps, H = I)": [0.7, 0.07],
        "Fixed-DQN": [0.1, 0.01],
        "AdaDQN (paper)": [0.06, 0.05],
    }
    expected = ["held"] * 3
    assert [found.verdict for found in judge((10, 100), {"pair": limits}, "pair")] == expected
    for index in missing:
        list(limits.values())[claim][index] = math.nan
    expected[claim] = "could not be judged on pair"
    assert [found.verdict for found in judge((10, 100), {"pair": limits}, "pair")] == expected


def test_the_built_in_graph_is_the_benchmark_graph(data_dir):
    assert benchmark_graph() == Topology.from_file(data_dir / "benchmark.edgelist")


@pytest.mark.parametrize(
    ("edges", "expected"), [(None, "with 10 nodes, 25 edges and sigma 0.61"), ("0 1\n", "with 2 nodes")]
)
def test_the_graph_is_the_data_folders_or_else_the_built_in_one(tmp_path, monkeypatch, edges, expected):
    monkeypatch.setitem(report.PARTS, "quadratic", lambda study: Section("", []))
    if edges:
        (tmp_path / "benchmark.edgelist").write_text(edges)
    assert main(["reproduce", "quadratic", "--data-dir", str(tmp_path), "--out", str(tmp_path)]) == 0
    assert expected in (tmp_path / "report.md").read_text()


ALL_STEPS, ALL_BROADCASTS = {"consensus_ratio": 0, "min_step": 0, "max_drift": np.inf}, {"trigger_scale": 0}


@pytest.mark.parametrize(
    ("row", "settings", "in_the_docs"),
    [
        (1, ALL_STEPS | ALL_BROADCASTS, (12, 806400, 600)),
        (2, ALL_BROADCASTS, (12, 806400, 416)),
        (3, ALL_STEPS, (15, 663600, 750)),
        (4, {}, (15, 697536, 395)),
    ],
)
def test_the_ablation_on_mushrooms_matches_an_independent_transcription(data_dir, row, settings, in_the_docs):
    topology, entry = benchmark_graph(), published.ablation("mushrooms")[row]
    workload = LogisticWorkload("mushrooms", str(data_dir))
    data = dataset(workload)
    signed = (data.features.toarray() * data.labels[:, None])[:8120].reshape(10, 812, 112)

    def gradient(rank, x):
        return -signed[rank].T @ (1 / (1 + np.exp(signed[rank] @ x))) / 812 + 2 * x / (1 + x * x) ** 2

    def error(x):
        return np.linalg.norm(np.mean(list(map(gradient, range(10), x)), 0)) + np.linalg.norm(x - x.mean(0))

    last = Run(workload, topology, *entry)().samples[-1]
    iterates, evaluations, broadcasts = transcription.adadqn(
        gradient, topology.matrix, 112, entry.lr, last.iterations, **settings
    )
    volume = 112 * broadcasts @ np.count_nonzero(topology.matrix, axis=1)
    assert error(iterates[-1]) <= 1e-10 < min(map(error, iterates[:-1]))
    assert last[1:4] == (len(iterates), volume, evaluations.sum() - 10) == in_the_docs


def test_centralized_lbfgs_needs_about_ten_evaluations_on_mushrooms(data_dir):
    run = Run(LogisticWorkload("mushrooms", str(data_dir)), benchmark_graph(), CENTRAL)
    assert 7 <= run().cost("iterations") <= 11


@pytest.mark.parametrize(("name", "tolerance"), [("logistic", 1e-10), ("new_method", 1e-2)])
def test_the_examples_converge_and_skip_messages(monkeypatch, capsys, name, tolerance):
    monkeypatch.setattr(sys, "argv", [name])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    output = capsys.readouterr().out
    assert float(re.findall(r"error (\S+)", output)[-1]) <= tolerance
    assert re.findall(r"skipped:? (\S+)", output)[-1] != "0"
