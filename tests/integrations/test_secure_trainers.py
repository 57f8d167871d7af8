"""Both trainers with ``secure_sum=True``, at three real sites."""

import importlib.util
from functools import partial

import pytest
import torch
from loopback_sites import make_sites
from processes import run_ranks
from scenes import _as_site, flat, refusal

from torchdqn import AdaDQN
from torchdqn._group.network import Network
from torchdqn._links.sites.files import write_sites

pytestmark = pytest.mark.skipif(
    not all(map(importlib.util.find_spec, ["transformers", "accelerate", "peft", "lightning"])),
    reason="needs the trainers, from the test extra",
)


def site(files, folder, rank):
    import lightning_scenes
    import transformers_scenes as hugging_face

    _as_site(files, folder, rank)
    unmasked, plain = [], Network._over_tree

    def recorded(network, values, *arguments):
        if values.is_floating_point():
            unmasked.extend(values[values != values.round()].tolist())  # counts travel as whole floats
        return plain(network, values, *arguments)

    Network._over_tree = recorded
    labels, settings = (rank, rank + 1), {"secure_sum": True, "weight": 1.5 + rank}
    given = {"train_dataset": hugging_face.rows(40, labels), "optimizer_cls_and_kwargs": (AdaDQN, settings)}
    trainer = hugging_face.make(
        folder / str(rank),
        hugging_face.classifier(rank, 32),
        trainer=given,
        learning_rate=0.01,
        eval_strategy="steps",
        eval_steps=24,
    )
    trainer.train()

    class Module(lightning_scenes.Classifier):
        def validation_step(self, batch):
            self.log("own", rank + 0.25, sync_dist=True, reduce_fx=self.reduction)

    def fit(reduction):
        module = Module(rank, optimizer=partial(AdaDQN, **settings))
        module.reduction, fitter = reduction, lightning_scenes.make(gradient_clip_val=0.1)
        fitter.fit(module, lightning_scenes.loader(16, labels), lightning_scenes.loader(8))
        return flat(module), float(fitter.callback_metrics["own"])

    accuracy = hugging_face.logged(trainer, "eval_accuracy")[-1]
    return flat(trainer.model), accuracy, *fit("mean"), refusal(fit, "max"), unmasked


def test_the_trainers_end_with_one_model_and_send_no_value_of_one_site(tmp_path):
    files = write_sites(make_sites(True, True, False), tmp_path / "keys")
    results = run_ranks(partial(site, files, tmp_path), 3, limit=250)
    for first, accuracy, second, mean, error, unmasked in results:
        assert torch.equal(first, results[0][0])
        assert torch.equal(second, results[0][2])
        assert (accuracy > 0.85, mean, unmasked) == (True, 1.25, [])
        assert 'cannot hide a "max"' in error
