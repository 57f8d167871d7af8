"""``torchdqn solve`` in simulation, called in this process."""

import io
import json
import signal
import sys
import threading

import numpy as np
import pytest
import scipy.optimize
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchdqn import Topology, baselines
from torchdqn._cli.main import main
from torchdqn.problems import Logistic

_random = np.random.default_rng(0)
ROWS = _random.normal(size=(61, 3))
SIGNS = np.where(ROWS @ [1, -2, 0.5] + _random.normal(size=61) > -0.5, 1, -1)


def write_csv(path, rows=ROWS, signs=SIGNS):
    labels = np.where(signs > 0, "yes", "no")
    lines = [",".join([*map(str, row), label]) for row, label in zip(rows, labels, strict=True)]
    path.write_text("\n".join(["a,b,c,sick", *lines]))


def optimum(*parts, regularization=1.0):
    """SciPy's minimum of the mean over the parts, each (rows, signs), of their mean losses."""

    def loss(x):
        fit = np.mean([np.logaddexp(0, -signs * (rows @ x)).mean() for rows, signs in parts])
        return fit + regularization * np.sum(x**2 / (1 + x**2))

    return scipy.optimize.minimize(loss, np.zeros(parts[0][0].shape[1]), jac="3-point", tol=1e-10)


def strict_json(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_csv(tmp_path / "data.csv")
    return tmp_path


@pytest.fixture
def solve(capsys):
    def run(command, code=0):
        returned = main(["solve", *command.split(), "--json"])
        out, err = capsys.readouterr()
        assert returned == code, err
        assert len(err.splitlines()) == (code != 0)
        return strict_json(out)

    return run


@pytest.mark.parametrize("split", ["--nodes 1", "--nodes 4 --partition by-label", "--partition shuffled"])
def test_the_answer_is_that_of_the_pooled_rows_however_they_are_split(solve, split):
    result, best = solve(f"data.csv {split}"), optimum((ROWS, SIGNS))
    assert result["converged"] and result["error"] <= 1e-8
    assert result["objective"] == pytest.approx(best.fun, abs=1e-10)
    assert result["accuracy"] == np.mean(np.sign(ROWS @ best.x) == SIGNS)


def test_dropping_the_remainder(solve):
    result = solve("data.csv --nodes 4 --remainder drop")
    assert result["objective"] == pytest.approx(optimum((ROWS[:60], SIGNS[:60])).fun, abs=1e-10)


def test_the_papers_benchmark(solve, data_dir):
    graph = data_dir / "benchmark.edgelist"
    result = solve(f"mushrooms --data-dir {data_dir} --topology {graph} --method paper --lr 0.89 --tol 1e-10")
    assert (result["rows"], result["nodes"]) == (8120, 10)
    assert result["iterations"] <= 14 + 3
    assert 636496 <= result["communication_volume"] <= 1.35 * 636496


def test_totals_against_a_count_by_hand(solve):
    options = "--topology star --nodes 4 --local-steps 2 --gossip-rounds 3 --max-iterations 5"
    result = solve(f"data.csv --method gta {options}", code=1)
    rounds, edges = 5 * 3 * 2, 3  # x and the tracker
    assert (result["converged"], result["diverged"], result["iterations"]) == (False, False, 5)
    assert result["gradient_evaluations"] == 4 * (1 + 5 * 2)
    assert (result["messages_sent"], result["messages_skipped"]) == (rounds * 2 * edges, 0)
    assert result["bytes_sent"] == rounds * 2 * edges * (12 + 3 * 8)
    assert result["communication_volume"] == rounds * (2 * edges + 4) * 3


@pytest.mark.parametrize("name", baselines.METHODS)
def test_every_method_makes_progress_with_no_stepsize_given(capsys, name):
    main(["solve", "data.csv", "--nodes", "3", "--max-iterations", "3", "--method", name])
    summary = capsys.readouterr().out
    assert ("reconstruction" in summary) == baselines.METHODS[name].reconstruction
    assert float(summary.split("objective")[1].split()[0]) < np.log(2)


def test_settings_reach_the_method(solve):
    result = solve("data.csv --nodes 3 --dtype float32 --compression int8 --set history=7 --local-steps 2")
    assert {"history": 7, "compression": "int8", "max_local_steps": 2}.items() <= result["settings"].items()
    result = solve("data.csv --nodes 3 --method paper --set eigenvalue-bounds=0.01,9 --set max_drift=50")
    assert {"eigenvalue_bounds": [0.01, 9], "max_drift": 50}.items() <= result["settings"].items()


@pytest.mark.parametrize(
    ("options", "topology"),
    [
        *((f"{name} --nodes 6", getattr(Topology, name)(6)) for name in ("ring", "path", "star", "complete")),
        ("exponential --nodes 9", Topology.exponential(9)),
        ("expander", Topology.expander(10)),
        ("grid --nodes 6", Topology.grid(2, 3)),
        ("torus:3x4", Topology.torus(3, 4)),
        ("random:0.6 --nodes 7 --seed 3", Topology.random(7, 0.6, 3)),
        ("graph.txt --mixing laplacian", Topology.path(3, weights="laplacian")),
    ],
)
def test_topologies(solve, folder, options, topology):
    (folder / "graph.txt").write_text("1 2\n2 3\n")
    result = solve(f"data.csv --method gt --tol 1000 --topology {options}")
    assert (result["nodes"], result["edges"]) == (topology.size, len(topology.edges))
    assert result["sigma"] == topology.sigma


def test_a_file_per_rank_with_and_without_weights(solve, folder):
    parts = [(ROWS[keep], SIGNS[keep]) for keep in (SIGNS < 0, SIGNS > 0)]  # one class each
    for rank, part in enumerate(parts):
        write_csv(folder / f"site{rank}.csv", *part)
    assert solve("site{rank}.csv")["objective"] == pytest.approx(optimum(*parts).fun, abs=1e-10)
    result = solve("site{rank}.csv --weight-by-rows --test site{rank}.csv --save model{rank}.json")
    assert result["objective"] == pytest.approx(optimum((ROWS, SIGNS)).fun, abs=1e-10)
    assert result["test_accuracy"] == result["accuracy"]
    for rank in range(2):
        weights = strict_json((folder / f"model{rank}.json").read_text())["weights"]
        assert weights == pytest.approx(optimum((ROWS, SIGNS)).x, abs=1e-6)


def test_the_saved_model_scores_raw_rows(solve, folder):
    raw = ROWS * [1000, 1, 0.01] + [5000, 0, -3]
    write_csv(folder / "train.csv", raw[:40], SIGNS[:40])
    write_csv(folder / "test.csv", raw[40:], SIGNS[40:])
    options = "--standardise --label-column sick --regularization 0.01 --test test.csv --save out/model.pt"
    result = solve(f"train.csv --nodes 3 {options}")
    model = torch.load("out/model.pt", weights_only=True)
    scores = raw @ model["weights"].numpy() + model["intercept"]

    standard = np.c_[(raw - raw[:40].mean(0)) / raw[:40].std(0), np.ones(61)]
    best = optimum((standard[:40], SIGNS[:40]), regularization=0.01)
    assert scores == pytest.approx(standard @ best.x, abs=1e-4)
    assert result["test_accuracy"] == np.mean(np.sign(scores[40:]) == SIGNS[40:])
    assert (model["version"], model["classes"], model["columns"]) == (1, ["no", "yes"], ["a", "b", "c"])


@pytest.mark.parametrize("options", ["--lr 1e300", "--lr 1e30 --dtype float32", "--lr 1e308 --nodes 1"])
def test_divergence_gives_json_and_no_model(solve, folder, options):
    result = solve(f"data.csv --nodes 3 --method gt --max-iterations 30 --save model.pt {options}", code=1)
    assert (result["converged"], result["diverged"], result["objective"]) == (False, True, None)
    assert result["gradient_evaluations"] > 0
    assert not (folder / "model.pt").exists()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "required: FILE"),
        ("absent.csv", "absent.csv: there is no such file"),
        ("broken.csv", "broken.csv, line 3"),
        ("data.csv --test broken.csv", "broken.csv, line 3"),
        ("data.csv --tol nan", "--tol: give a finite number"),
        ("data.csv --nodes 62", "61 rows, too few for 62 nodes"),
        ("data.csv --nodes 1000000000000 --topology grid", "a topology has a whole number of nodes"),
        ("data.csv --topology rnig", "no topology or file 'rnig'"),
        ("data.csv --topology grid:2x2 --nodes 5", "has 4 nodes but --nodes is 5"),
        ("data.csv --method sgd", "no method 'sgd'"),
        ("data.csv --method gta --compression int8", "gta has no setting compression"),
        ("data.csv --set history=many", "history"),
        ("data.csv --method paper --set eigenvalue_bounds=3", "eigenvalue_bounds"),
        ("data.csv --timeout 0", "timeout"),
        ("data.csv --checkpoint-every 5", "needs --checkpoint-dir"),
        ("data.csv --save data.csv", "would overwrite an input file"),
        ("data.csv --save .", "is a folder"),
        ("data.csv --save data.csv/model.pt", "--save: cannot write"),
        ("data.csv --log-dir data.csv", "--log-dir: cannot write"),
        ("data.csv --checkpoint-dir data.csv/here", "--checkpoint-dir: cannot write"),
        ("site{rank}.csv", "site1.csv: there is no such file"),
        ("clinic{rank}.csv", "clinic0.csv: there is no such file"),
        ("site{rank}.csv --partition shuffled", "split one file"),
    ],
)
def test_bad_input_is_one_line_before_any_training(folder, capsys, monkeypatch, command, message):
    monkeypatch.setattr(Logistic, "closure", lambda *_: pytest.fail("training began"))
    (folder / "broken.csv").write_text("a,b,c,sick\n1,2,3,no\n1,,3,yes\n")
    for rank in (0, 2):
        write_csv(folder / f"site{rank}.csv")
    assert main(["solve", *command.split()]) == 2
    out, err = capsys.readouterr()
    assert not out and err.count("\n") == 1
    assert message in err


def test_ctrl_c_and_resuming(solve, folder, capsys, monkeypatch):
    command = "data.csv --nodes 3 --regularization 0.001"
    straight = solve(command)
    command += " --checkpoint-dir saved --checkpoint-every 3"
    evaluate = Logistic.loss_and_gradient

    def interrupted(problem, x):
        if (folder / "saved" / "step000000003-rank2.pt").exists():
            monkeypatch.setattr(Logistic, "loss_and_gradient", evaluate)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return evaluate(problem, x)

    monkeypatch.setattr(Logistic, "loss_and_gradient", interrupted)
    assert main(["solve", *command.split(), "--tol", "0"]) == 130
    assert capsys.readouterr() == ("", "torchdqn: interrupted\n")

    resumed, again = solve(command), solve(command)
    assert 0 < resumed["resumed_from"] < again["resumed_from"] == straight["iterations"]
    for key in ("error", "objective", "iterations", "gradient_evaluations", "bytes_sent"):
        assert straight[key] == resumed[key] == again[key]

    write_csv(folder / "data.csv", signs=-SIGNS)
    assert main(["solve", *command.split()]) == 2
    assert "belongs to another run: the data's checksum" in capsys.readouterr().err


def test_logs(solve):
    result = solve("data.csv --nodes 2 --log-dir runs")
    last = [EventAccumulator(f"runs/rank{rank}").Reload() for rank in range(2)]
    assert sum(events.Scalars("bytes_sent")[-1].value for events in last) == result["bytes_sent"]
    assert last[1].Scalars("optimality_error")[-1].value == pytest.approx(result["error"], rel=1e-6, abs=0)


@pytest.mark.parametrize("quiet", [False, True])
def test_a_terminal_gets_a_bar_and_a_summary_unless_quiet(capsys, monkeypatch, quiet):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    assert main(["solve", "data.csv", "--nodes", "2", *["--quiet"] * quiet]) == 0
    assert ("AdaDQN |" in sys.stderr.getvalue()) != quiet
    assert capsys.readouterr().out.count("AdaDQN converged in") == (not quiet)
