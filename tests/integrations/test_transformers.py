"""AdaDQNTrainer on two real processes, under a process group and between sites, and alone."""

import importlib.util

import pytest
import torch
from scenes import play

from torchdqn import NetworkError

STEPS = 24
LEARNT = 0.85  # guessing gives 0.25, and a site that knows only its own labels 0.5

pytestmark = pytest.mark.skipif(
    not all(map(importlib.util.find_spec, ["transformers", "accelerate", "peft"])),
    reason="needs transformers, accelerate and peft, from the test extra",
)


@pytest.fixture(scope="module")
def played(tmp_path_factory):
    sites = """sites_train_and_resume sites_stop_together sites_resume_from_what_all_have unequal_sites
        unequal_language_models sites_share_the_metrics_of_a_subclass sites_with_another_task
        one_rank_raises"""
    ranks = """train_save_resume plain_trainer decay clipping lora early_stopping_and_best_model
        causal_language_model other_optimizers monitored refusals alone"""
    return play(
        "transformers_scenes",
        tmp_path_factory.mktemp("transformers"),
        sites=sites.split(),
        ranks=ranks.split(),
    )


@pytest.fixture
def ranks(played):
    return played["ranks"]


@pytest.fixture
def sites(played):
    return played["sites"]


def test_ranks_that_start_apart_learn_one_model(ranks):
    first, second = ranks["train_save_resume"]
    assert torch.equal(first["weights"], second["weights"])
    assert first["accuracy"] == second["accuracy"]
    assert min(first["accuracy"]) > LEARNT


def test_no_dense_gradient_travels(ranks):
    for run, ddp in zip(ranks["train_save_resume"], ranks["plain_trainer"], strict=True):
        assert 0 < run["share counted"] < 1 / 20
        assert run["bytes logged"][0] == run["bytes logged"][1]
        if ddp is not None:
            assert run["share on the wire"] < 1 / 20
            assert ddp > 0.9, "the kernel's count does see DDP's gradients"


def test_a_resumed_run_ends_with_the_same_bits(ranks):
    for run in ranks["train_save_resume"]:
        assert torch.equal(run["resumed"], run["weights"])


def test_rank_0s_state_serves_all_ranks(ranks):
    first, second = ranks["train_save_resume"]
    assert torch.equal(first["bare"], second["bare"])
    assert first["steps"] == second["steps"] == [STEPS] * 3  # one for every two batches


def test_one_process_goes_on_from_the_checkpoint_of_two(ranks):
    size, steps, accuracy = ranks["alone"][0]
    assert (size, steps) == (1, STEPS)
    assert accuracy > LEARNT


def test_the_optimizer_takes_a_monitor_and_ddps_timeout(ranks):
    assert ranks["monitored"] == [([1, 2, 3], 777)] * 2


def test_the_schedule_acts_on_the_learning_rate(ranks):
    expected = [2e-3 * min(step / 4, (STEPS - step) / (STEPS - 4)) for step in range(STEPS)]
    assert ranks["train_save_resume"][0]["rates"] == pytest.approx(expected)


def test_weight_decay_is_adamws_and_spares_biases_and_norms(ranks):
    before, after = ranks["decay"][1]
    for name in before:
        factor = 1 if "bias" in name or "LayerNorm" in name else (1 - 0.1 * 0.5) * (1 - 0.05 * 0.5)
        torch.testing.assert_close(after[name], factor * before[name])


def test_clipping_scales_all_ranks_by_the_factor_of_the_largest_gradient(ranks):
    (raw0, clipped0), (raw1, clipped1) = ranks["clipping"]
    assert 0.01 < raw0.norm() < raw1.norm() / 2
    torch.testing.assert_close(clipped0, raw0 * 0.01 / raw1.norm(), rtol=1e-3, atol=1e-9)
    torch.testing.assert_close(clipped1, raw1 * 0.01 / raw1.norm(), rtol=1e-3, atol=1e-9)


def assert_stopped_together_at_the_best_model(first, second):
    assert first["losses"] == second["losses"]
    assert first["best"] == second["best"] == 4 * (1 + first["losses"].index(min(first["losses"])))
    assert first["stopped"] == second["stopped"] == first["best"] + 8 < 100
    assert first["loaded"] and second["loaded"]
    assert torch.equal(first["weights"], second["weights"])


def test_early_stopping_ends_all_ranks_at_the_best_model(ranks):
    assert_stopped_together_at_the_best_model(*ranks["early_stopping_and_best_model"])


def test_lora_trains_only_its_adapters_on_rank_0s_frozen_layers_and_resumes(ranks):
    first, second = ranks["lora"]
    assert first["accuracy"] > LEARNT
    assert second["changed"] == second["trainable"]
    for weights in (second["weights"], first["resumed"], second["resumed"]):
        assert torch.equal(weights, first["weights"])


def test_a_language_model_trains_twice_from_model_init(ranks):
    (losses, first, again), (_, *others) = ranks["causal_language_model"]
    assert losses[-1] < losses[0] / 2
    assert all(torch.equal(first, weights) for weights in (again, *others))


def test_another_optim_with_accumulation_takes_the_steps_that_it_takes_under_ddp(ranks):
    ours, theirs, warned = ranks["other_optimizers"][0]
    assert (ours - theirs).norm() < 0.2 * theirs.norm()
    assert any("adam_beta2 has no effect" in message for message in warned)


@pytest.mark.parametrize(
    ("case", "cure"),
    [
        ("AdamW", "each would train alone"),
        ("gossip", 'pass exchange="shared"'),
        ("continue", "resume from a checkpoint"),
        ("steps", "set max_steps"),
        ("fsdp", "cannot be combined with FSDP"),
        ("use_cpu", "use_cpu=True"),
    ],
)
def test_what_would_train_wrongly_is_refused_on_every_rank(ranks, case, cure):
    assert all(cure in messages[case] for messages in ranks["refusals"])


def test_sites_learn_each_others_labels_and_resume_from_their_own_folders(sites):
    first, second = sites["sites_train_and_resume"]
    for site in (first, second):
        assert site["accuracy"] > LEARNT
        assert site["share on the wire"] is None or 0 < site["share on the wire"] < 1 / 20
        assert torch.equal(site["weights"], first["weights"])
        assert torch.equal(site["resumed"], first["weights"])
        assert "set max_steps" in site["epochs"]
        assert "give each site its own" in site["one folder"]
    assert not torch.equal(first["first batch"], second["first batch"])


def test_an_error_at_one_site_reaches_the_other(sites):
    (kind, message), (cause, _) = sites["one_rank_raises"]
    assert cause is KeyError
    assert issubclass(kind, NetworkError) and "a fault in the user's code" in message
    assert "site b (rank 1) stopped at iteration 1 " in message


def test_sites_share_their_metrics_and_stop_together(sites):
    assert_stopped_together_at_the_best_model(*sites["sites_stop_together"])


def test_sites_resume_from_the_newest_whole_checkpoint_that_all_have(sites):
    for site in sites["sites_resume_from_what_all_have"]:
        assert site["starts"] == [0, 4]
        assert site["same"]
        assert "from step 4" in site["warning"] and "copy checkpoint-8" in site["warning"]
        assert "no checkpoint in common" in site["empty folder"]


def test_sites_count_by_their_weight_whatever_their_batches(sites):
    (first, weighted, alone), (second, *_) = sites["unequal_sites"]
    assert (first - second).norm() > 0.3
    torch.testing.assert_close(weighted, (first + 3 * second) / 4, atol=0.01, rtol=0)
    torch.testing.assert_close(alone, first, atol=0.01, rtol=0)  # also unclipped by the site of weight 0


def test_a_language_models_step_does_not_depend_on_a_sites_accumulation(sites):
    for whole, in_parts in sites["unequal_language_models"]:
        torch.testing.assert_close(in_parts, whole, atol=2e-3, rtol=0)


def test_metrics_that_a_subclass_adds_while_it_logs_are_shared(sites):
    assert sites["sites_share_the_metrics_of_a_subclass"] == [(0.75, 0.75, 0), (0.75, 0.75, 1)]


def test_other_labels_or_another_vocabulary_are_refused(sites):
    for labels, vocabulary in sites["sites_with_another_task"]:
        assert "identity['labels']" in labels and '"0": "d"' in labels
        assert "identity['vocabulary']" in vocabulary
