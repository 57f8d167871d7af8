"""The trainers at a site of several processes, beside a site of one."""

import importlib.util
from functools import partial

import pytest
import torch
from layouts import run_sites, site_files

pytestmark = pytest.mark.skipif(
    not all(map(importlib.util.find_spec, ("lightning", "transformers", "accelerate", "peft"))),
    reason="needs the trainers, from the test extra",
)


def play(folder, place):
    return importlib.import_module("trainer_scenes").play(folder, place)


@pytest.fixture(scope="module")
def played(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trainers")
    results = run_sites(partial(play, folder), site_files(folder, 2), ("plain", 2), ("plain", 1))
    return {scene: [own[scene] for own in results] for scene in results[0]}


@pytest.mark.parametrize("scene", ["trainer", "sharded_trainer", "sharded_accelerate", "lightning"])
def test_all_processes_end_with_one_model_also_after_a_resume(played, scene):
    for run in range(2):
        assert all(
            torch.equal(own["weights"][run], played[scene][0]["weights"][run]) for own in played[scene]
        )


@pytest.mark.parametrize("scene", ["trainer", "sharded_trainer", "sharded_accelerate"])
def test_a_resumed_run_is_bit_identical(played, scene):
    assert torch.equal(*played[scene][0]["weights"])
    assert [own["sharded"] for own in played[scene]] == ["sharded" in scene] * 2 + [False]


@pytest.mark.parametrize("scene", ["trainer", "sharded_trainer", "lightning"])
def test_the_sites_learn_each_others_labels(played, scene):
    assert all(own["accuracy"] > 0.9 for own in played[scene])


def test_lightning_splits_a_sites_rows_and_counts_each_row_once(played):
    first, second, _ = played["lightning"]
    assert sorted({*first["seen"][:32], *second["seen"][:32]}) == list(range(64))
    assert [(own["own"], own["most"]) for own in played["lightning"]] == [(pytest.approx(5.25), 10.0)] * 3
