"""``torchdqn solve`` with a real process for each rank."""

import contextlib
import io
import json
import logging.handlers
import os
import re
import signal
import subprocess
import sys
import time
from functools import partial

import pytest
import torch
from processes import kill, run_ranks, torchrun, was_restarted
from torch.distributed.run import parse_args

from torchdqn._cli.main import main
from torchdqn._optim.contract.optimizer import DecentralizedOptimizer
from torchdqn.problems import Logistic

# One class in site0, and no last feature in site1.
SITES = ["1 1:1 3:2\n1 2:0.5\n", "0 1:-1\n1 2:2\n0 1:0.3 2:-1\n", "0 3:-1\n1 1:2 3:0.1\n", "0 2:1 3:1\n"]
COMMAND = "site{rank} --regularization 0.3 --topology ring --json"
REPEATABLE = ("iterations", "error", "objective", "gradient_evaluations", "messages_skipped", "bytes_sent")


@pytest.fixture(autouse=True)
def sites(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for rank, text in enumerate(SITES):
        (tmp_path / f"site{rank}").write_text(text)


def solve(rank, command, folder=".", victim=None):
    """The exit code and both outputs. The victim is killed in its fifth gradient."""
    os.chdir(str(folder).format(rank=rank))
    if victim is not None and rank == victim:
        evaluate, calls = Logistic.loss_and_gradient, iter(range(4))

        def mortal(problem, x):
            if next(calls, None) is None:
                os.kill(os.getpid(), signal.SIGKILL)
            return evaluate(problem, x)

        Logistic.loss_and_gradient = mortal
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        code = main(["solve", *(command[rank] if isinstance(command, list) else command).split()])
    return code, out.getvalue(), err.getvalue()


def repeatable(out):
    return {key: json.loads(out)[key] for key in REPEATABLE}


def test_ranks_that_see_only_their_own_file_match_the_simulation(tmp_path):
    command = f"{COMMAND} --standardise --weight-by-rows"
    simulated = solve(None, command)[1]
    for rank in range(4):
        (tmp_path / f"site{rank}").rename(tmp_path / "moved")
        (tmp_path / str(rank)).mkdir()
        (tmp_path / "moved").rename(tmp_path / str(rank) / f"site{rank}")
    (code, out, _), *others = run_ranks(partial(solve, command=command, folder=tmp_path / "{rank}"), 4)
    assert (code, others) == (0, [(0, "", "")] * 3)
    assert repeatable(out) == repeatable(simulated)


@pytest.mark.parametrize(
    ("file", "option", "message"),
    [("1 1:1\n0 1:x\n", "", "site2, line 2"), (SITES[2], "--tol 0.1", "the ranks differ in --tol")],
)
def test_one_ranks_mistake_is_one_line_on_all_and_nobody_waits(tmp_path, file, option, message):
    (tmp_path / "site2").write_text(file)
    commands = [f"{COMMAND} --timeout 1000 {option * (rank == 2)}" for rank in range(4)]
    for code, out, err in run_ranks(partial(solve, command=commands, folder=tmp_path), 4):
        assert (code, out, err.count("\n")) == (2, "", 1)
        assert message in err


def test_overflow_on_one_rank_is_divergence_on_all(tmp_path):
    (tmp_path / "site1").write_text("0 1:1e100\n")
    results = run_ranks(partial(solve, command=f"{COMMAND} --method gta --lr 1e250", folder=tmp_path), 3)
    assert [code for code, _, _ in results] == [1, 1, 1]
    assert json.loads("".join(out for _, out, _ in results))["diverged"]


def test_a_killed_rank_is_a_network_failure(tmp_path):
    work = partial(solve, command=COMMAND, folder=tmp_path, victim=0)
    for code, out, err in run_ranks(work, 3, casualties=[0])[1:]:
        assert (code, out, err.count("\n")) == (3, "", 1)
        assert "network failure: rank 0" in err


def test_the_lowest_survivor_reports_and_saves(tmp_path):
    command = f"{COMMAND} --on-failure continue --save model.pt --checkpoint-dir saved --checkpoint-every 5"
    work = partial(solve, command=command, folder=tmp_path, victim=0)
    _, (code, out, _), *others = run_ranks(work, 4, casualties=[0])
    assert [code, *(other[:2] for other in others)] == [0, (0, ""), (0, "")]
    result = json.loads(out)
    assert result["lost_ranks"] == [0]
    assert torch.load("model.pt")["result"] == result
    (tmp_path / "site3").replace(tmp_path / "site0")
    assert result["objective"] == pytest.approx(json.loads(solve(None, COMMAND)[1])["objective"], abs=1e-10)


def rejoining(rank, command, folder):
    """Rank 2 dies in step 5, and the others dawdle until it is back. Also returns the logged warnings."""
    measure, log = DecentralizedOptimizer.optimality_error, logging.handlers.BufferingHandler(1000)

    def eventful(optimizer):
        if (rank, optimizer.stats.steps) == (2, 5) and not was_restarted():
            kill()
        time.sleep(0.5 * bool(optimizer.stats.lost_ranks))
        return measure(optimizer)

    DecentralizedOptimizer.optimality_error = eventful
    log.setLevel(logging.WARNING)
    logging.getLogger("torchdqn").addHandler(log)
    return *solve(rank, command, folder), [record.getMessage() for record in log.buffer]


def test_a_rank_with_an_older_checkpoint_rejoins_and_asks_nothing_of_the_user(tmp_path):
    options = "--on-failure continue --checkpoint-dir saved{rank} --checkpoint-every 3 --save model{rank}.pt"
    work = partial(rejoining, command=f"{COMMAND} {options}", folder=tmp_path)
    first, second, rejoined = run_ranks(work, 3, restarted=[2])
    assert (first[0], second[0], rejoined[:3]) == (0, 0, (0, "", ""))
    result, own = json.loads(first[1]), torch.load("model2.pt")["result"]
    assert own["resumed_from"] > 3
    assert rejoined[3] == [f"rank 2 has rejoined the network at step {own['resumed_from']}"]
    assert (own["error"], own["iterations"]) == (result["error"], result["iterations"])
    expected = json.loads(solve(None, f"{COMMAND} --nodes 3")[1])["objective"]
    assert (result["lost_ranks"], result["objective"]) == ([], pytest.approx(expected, abs=1e-10))


def test_torchrun_passes_on_every_option(capsys):
    with pytest.raises(SystemExit):
        main(["solve", "--help"])
    options = re.findall(r"(?m)(?:^  |, )(--[a-z-]+)", capsys.readouterr().out)
    assert len(options) > 30
    for option in options:
        for words in ([option, "1"], [f"{option}=1"]):
            assert parse_args(["-m", "torchdqn", "solve", *words]).training_script_args == ["solve", *words]


def test_torchrun_restarts_from_the_checkpoint_that_all_have(tmp_path):
    (tmp_path / "crash.py").write_text("""
import os, sys
from torchdqn._cli.main import main

def replace(source, target, replace=os.replace):
    if str(target).endswith("6-rank1.pt") and os.environ["TORCHELASTIC_RESTART_COUNT"] == "0":
        os.kill(os.getpid(), 9)
    replace(source, target)

os.replace = replace
sys.exit(main())
""")
    command = f"solve {COMMAND} --checkpoint-dir saved --checkpoint-every 3"
    done = torchrun(2, "crash.py", *command.split(), launcher=["--max-restarts=1"], cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["resumed_from"] == 3
    assert repeatable(done.stdout) == repeatable(solve(None, f"{COMMAND} --nodes 2")[1])
    assert not list(tmp_path.glob("saved/.*"))


@pytest.mark.skipif(sys.platform != "linux", reason="finds the workers through /proc")
def test_ctrl_c_under_torchrun_leaves_no_process_and_no_damaged_file(tmp_path):
    command = f"{COMMAND} --method dgd --tol 0 --checkpoint-dir saved --checkpoint-every 1"
    launch = (
        "-m torch.distributed.run --standalone --local-addr=127.0.0.1 --nproc-per-node=2 -m torchdqn solve"
    )
    with subprocess.Popen(
        [sys.executable, *launch.split(), *command.split()],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # background jobs ignore it
    ) as launcher:
        try:
            while launcher.poll() is None and len(list(tmp_path.glob("saved/*.pt"))) < 6:
                time.sleep(0.05)
            with open(f"/proc/{launcher.pid}/task/{launcher.pid}/children") as children:  # noqa: PTH123
                workers = list(map(int, children.read().split()))
        finally:
            launcher.send_signal(signal.SIGINT)
        err = launcher.communicate()[1]
    assert "torchdqn: interrupted" in err
    assert len(workers) == 2
    for worker in workers:
        with pytest.raises(ProcessLookupError):
            os.kill(worker, 0)
    for path in (tmp_path / "saved").iterdir():
        assert torch.load(path, weights_only=True)["version"] == 1
