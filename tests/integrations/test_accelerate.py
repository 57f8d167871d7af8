"""Accelerate's one line, on two real processes, under a process group and between sites."""

import importlib.util

import pytest
import torch
from scenes import play

pytestmark = pytest.mark.skipif(
    importlib.util.find_spec("accelerate") is None, reason="needs accelerate, from the test extra"
)


@pytest.fixture(scope="module")
def played(tmp_path_factory):
    sites, ranks = "train_save_resume", "released_recipe example train_save_resume"
    return play(
        "accelerate_scenes", tmp_path_factory.mktemp("accelerate"), sites=sites.split(), ranks=ranks.split()
    )


@pytest.mark.parametrize("script", ["example", "released_recipe"])
def test_the_scripts_learn_from_both_ranks(played, script):
    for rank, output in enumerate(played["ranks"][script]):
        assert f"rank {rank}: weights 1.0 -1.0" in output


@pytest.mark.parametrize("pair", ["ranks", "sites"])
def test_it_trains_saves_and_resumes_with_no_dense_gradient(played, pair):
    runs = played[pair]["train_save_resume"]
    for run in runs:
        torch.testing.assert_close(*run["saved"], rtol=0, atol=0)
        assert torch.equal(run["weights"], runs[0]["weights"])
        assert torch.equal(run["resumed"], runs[0]["resumed"])
        assert run["accuracy"] == [1, 1]
        assert run["steps"] == [24, 24]
        assert run["rates"][0] == run["rates"][1] < 0.1
        assert 0 < run["share counted"] < 1 / 20
        assert run["share on the wire"] is None or 0 < run["share on the wire"] < 1 / 20
