"""``torchdqn fit`` with a real process for each rank: over gloo, and between sites."""

import json
import os
from functools import partial
from pathlib import Path

import pytest
from commands import fit, patients, run
from loopback_sites import make_sites
from processes import run_ranks

from torchdqn._links.sites.files import write_sites

TABLE = patients(classes=tuple("abc")).sort_values("state", ignore_index=True)
TABLE.loc[[2, 50], "temp"] = None


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def command_in(rank, folder, commands, sites=None):
    os.chdir(Path(folder, str(rank)))
    if sites:
        del os.environ["RANK"], os.environ["WORLD_SIZE"]
        os.environ["TORCHDQN_SITE"] = str(sites[rank])
    return run(commands[rank])


@pytest.mark.parametrize("between_sites", [False, True])
def test_ranks_that_see_only_their_own_file_match_the_simulation(in_folder, between_sites):
    names = ["north.csv", "south.csv"] if between_sites else ["site1.csv", "site2.csv"]
    for rank, rows in enumerate([TABLE[:20], TABLE[20:]]):
        (in_folder / str(rank)).mkdir()
        for path in f"{rank}/{names[rank]}", f"site{rank}.csv":
            rows.to_csv(path, index=False)
    sites = list(write_sites(make_sites(True, False), in_folder / "sites")) if between_sites else None
    commands = [f"fit {name if sites else 'site{rank}.csv'} --json --save model.json" for name in names]
    results = run_ranks(partial(command_in, folder=in_folder, commands=commands, sites=sites), 2)
    assert [(code, err) for code, _, err in results] == [(0, "")] * 2
    simulated, real = fit("site{rank}.csv"), json.loads(results[0][1])
    assert not real["simulated"]
    assert all(real[key] == simulated[key] for key in ("iterations", "objective", "accuracy", "filled"))
    # Sites share no disk and no terminal, so each gets the result and the model.
    assert (bool(results[1][1]), Path("1/model.json").exists()) == (between_sites, between_sites)
    weights = [json.loads(Path(path).read_text())["weights"] for path in ("model.json", "0/model.json")]
    assert weights[0] == weights[1]
