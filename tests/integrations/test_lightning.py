"""AdaDQNStrategy on two real processes, under a process group and between sites, and alone."""

import importlib.util

import pytest
import torch
from scenes import play

from torchdqn import NetworkError

pytestmark = pytest.mark.skipif(
    importlib.util.find_spec("lightning") is None, reason="needs lightning, from the test extra"
)


@pytest.fixture(scope="module")
def played(tmp_path_factory):
    sites = """sites_train_and_resume early_stopping mixed_precision sites_accumulate_differently
        one_rank_raises a_site_is_late"""
    # The first four need a process without a process group.
    ranks = """alone notebook_and_mac released_recipe released_recipe_with_16_mixed_and_clipping example
        train_save_resume early_stopping mixed_precision no_search uneven_batches unfreezing batch_norm
        two_optimizers_by_hand refusals one_rank_raises"""
    return play(
        "lightning_scenes", tmp_path_factory.mktemp("lightning"), sites=sites.split(), ranks=ranks.split()
    )


@pytest.fixture
def ranks(played):
    return played["ranks"]


@pytest.fixture
def sites(played):
    return played["sites"]


def assert_trained_saved_and_resumed(*runs):
    for run in runs:
        assert run["metrics"]["accuracy"] == run["accuracy after resuming"] == 1
        assert torch.equal(run["weights"], runs[0]["weights"])
        assert torch.equal(run["resumed"], runs[0]["resumed"])
        assert run["files"] == [f"epoch={epoch}.ckpt" for epoch in range(4)]
        assert run["batches after resuming"] == 24
        assert run["steps"] == [(24, 24)] * 2
        assert run["rates"] == pytest.approx([0.01, 0.01])


@pytest.fixture(params=["ranks", "sites"])
def pair(request):
    results = request.getfixturevalue(request.param)
    return results, results["train_save_resume" if request.param == "ranks" else "sites_train_and_resume"]


def test_ranks_that_start_apart_train_save_and_resume_one_model(pair):
    assert_trained_saved_and_resumed(*pair[1])


def test_no_dense_gradient_travels(pair):
    for run in pair[1]:
        assert 0 < run["share counted"] < 1 / 20
        assert run["share on the wire"] is None or 0 < run["share on the wire"] < 1 / 20


def test_sync_dist_reduces(pair):
    for run in pair[1]:
        assert (run["metrics"]["own"], run["metrics"]["most"]) == (0.5, 1)


def test_early_stopping_on_one_rank_stops_all(pair):
    (epochs, weights), (other_epochs, other_weights) = pair[0]["early_stopping"]
    assert epochs == other_epochs == 3
    assert torch.equal(weights, other_weights)


def test_an_error_on_one_rank_reaches_the_other(pair):
    (kind, message), (cause, _) = pair[0]["one_rank_raises"]
    assert cause is KeyError
    assert issubclass(kind, NetworkError) and "a fault in the user's code" in message
    assert "stopped at iteration 1 " in message


def test_ranks_are_real_and_split_the_data(ranks):
    first, second = ranks["train_save_resume"]
    assert (first["ranks"], second["ranks"]) == ((0, 2), (1, 2))
    assert sorted(first["seen"][:96] + second["seen"][:96]) == list(range(192))


def test_a_site_is_one_process_with_all_its_rows(sites):
    first, second = sites["sites_train_and_resume"]
    assert sorted(first["seen"][:96]) == list(range(96))
    assert set(second["seen"]) == set(range(56))
    assert all("give each site its own" in site["one folder"] for site in (first, second))


def test_metrics_wait_for_a_site_as_long_as_the_optimizer_would(sites):
    assert "5 s" in sites["a_site_is_late"][0]


def test_one_process_needs_no_process_group(ranks):
    run, has_group = ranks["alone"][0]
    assert_trained_saved_and_resumed(run)
    assert not has_group


def test_one_device_trains_in_a_notebook_and_on_apple_silicon(ranks):
    results = ranks["notebook_and_mac"][0]
    assert (results["notebook"], results["mac"]) == ((4, "CPUAccelerator"), (4, "MPSAccelerator"))
    assert "not supported on the MPS" in results["ddp"]
    assert "make each Mac a site" in results["two macs"]
    assert results["cpu processes"] == 2


def test_the_strategy_searches_neither_the_heap_nor_the_stack(ranks):
    assert ranks["no_search"] == [(4, True)] * 2


@pytest.mark.parametrize("script", ["example", "released_recipe"])
def test_the_scripts_learn_from_both_ranks(ranks, script):
    for rank, output in enumerate(ranks[script]):
        assert f"rank {rank}: weights 1.0 -1.0" in output


def test_16_mixed_allows_clipping_without_the_strategy_too(ranks):
    assert ranks["released_recipe_with_16_mixed_and_clipping"][0] == pytest.approx([0.01] * 4, rel=1e-3)


def test_16_mixed_clips_by_a_common_factor_and_outlives_one_ranks_mishaps(pair):
    (first, steps, weights), (second, other_steps, other_weights) = pair[0]["mixed_precision"]
    assert first[0].norm() < second[0].norm() / 2 < 100  # unscaled
    for raw, clipped, *_ in (first, second):
        torch.testing.assert_close(clipped, raw * 0.01 / second[0].norm(), rtol=1e-3, atol=1e-9)
    assert not second[2].isfinite().all()
    assert float(first[3].norm()) == pytest.approx(0.01, rel=1e-3)
    assert steps == other_steps == 6
    assert torch.equal(weights, other_weights) and weights.isfinite().all()


@pytest.mark.parametrize(("case", "short"), [(0, 0), (1, 1)], ids=["with a length", "stream"])
def test_a_rank_with_fewer_batches_starts_its_loader_again(ranks, case, short):
    runs = [cases[case] for cases in ranks["uneven_batches"]]
    assert [steps for steps, _, _ in runs] == [10, 10]
    assert runs[short][1] == [row % 16 for row in range(40)] * 2
    assert runs[1 - short][1] == list(range(40)) * 2
    assert torch.equal(runs[0][2], runs[1][2])


def test_frozen_layers_start_equal_thaw_and_resume(ranks):
    first, (initial, frozen, thawed, resumed) = ranks["unfreezing"]
    assert torch.equal(frozen, initial)
    assert not torch.equal(thawed, frozen) and not torch.equal(resumed, thawed)
    assert torch.equal(thawed, first[2]) and torch.equal(resumed, first[3])


def test_batch_norm_is_saved_with_the_statistics_of_all_ranks(ranks):
    first, second = ranks["batch_norm"]
    for statistics in (*first[1:], *second[1:]):
        torch.testing.assert_close(statistics, (first[0] + second[0]) / 2)


def test_manual_optimization_with_two_optimizers(ranks):
    (accuracy, weights), (_, other_weights) = ranks["two_optimizers_by_hand"]
    assert accuracy == 1
    assert torch.equal(weights, other_weights)


@pytest.mark.parametrize(
    ("case", "cure"),
    [
        ("AdamW", "each would train alone"),
        ("gossip", 'pass exchange="shared"'),
        ("full gradients", "stochastic"),
        ("epochs", "differ in max_epochs, from 1 to 2"),
        ("empty", "give every rank data"),
    ],
)
def test_what_would_train_wrongly_is_refused_on_every_rank(ranks, case, cure):
    assert all(cure in messages[case] for messages in ranks["refusals"])


def test_sites_may_differ_in_batch_size_and_accumulation(sites):
    for site in sites["sites_accumulate_differently"]:
        for weights, counts in site["runs"]:
            torch.testing.assert_close(weights, site["runs"][0][0], atol=1e-3, rtol=0)
            assert counts == (8, 8, 8, 0.5)
        assert 'Timer(interval="epoch")' in site["max_time"]
        assert "the steps between validations" in site["validation"]
