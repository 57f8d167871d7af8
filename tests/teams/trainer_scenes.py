"""What the trainers do at site a, of two processes, and at site b, of one."""

import os
import sys
from unittest import mock

import torch
from accelerate import Accelerator, DistributedType, FullyShardedDataParallelPlugin
from accelerate.state import AcceleratorState, PartialState
from layouts import Model, weights
from processes import ROOT

from torchdqn import AdaDQN

sys.path.append(str(ROOT / "tests" / "integrations"))
import lightning_scenes
import transformers_scenes as hugging_face


def with_fsdp_on_a_cpu():
    """Accelerate turns FSDP on only for accelerators, although torch's runs over gloo."""
    initialise = AcceleratorState.__init__

    def also_on_a_cpu(state, *arguments, fsdp_plugin=None, **options):
        initialise(state, *arguments, fsdp_plugin=fsdp_plugin, **options)
        if fsdp_plugin is not None:
            state.distributed_type, state.fsdp_plugin = DistributedType.FSDP, fsdp_plugin
            PartialState._shared_state["distributed_type"] = DistributedType.FSDP

    return mock.patch.object(AcceleratorState, "__init__", also_on_a_cpu)


def trainer(place, folder, **options):
    """Each site has two of the four labels. The second run goes on from the first one's checkpoint."""
    data = {"train_dataset": hugging_face.rows(48, labels=(2 * place.node, 2 * place.node + 1))}
    options |= {"save_strategy": "steps", "save_steps": 16, "eval_strategy": "steps", "eval_steps": 24}
    runs = []
    for checkpoint in (None, str(folder / "checkpoint-16")):
        model = hugging_face.classifier(seed=place.node, width=128, dropout=0.0)
        runs.append(hugging_face.make(folder, model, trainer=data, **options))
        runs[-1].train(checkpoint)
    return {
        "weights": [weights(run.model) for run in runs],
        "accuracy": hugging_face.logged(runs[0], "eval_accuracy")[-1],
        "sharded": isinstance(runs[0].model, torch.distributed.fsdp.FSDPModule),
    }


def sharded_trainer(place, folder):
    with with_fsdp_on_a_cpu():
        options = {"fsdp": True, "fsdp_config": {"transformer_layer_cls_to_wrap": ["BertLayer"]}}
        return trainer(place, folder, **(options if place.count > 1 else {}))


def sharded_accelerate(place, folder):
    runs = []
    for seed in (place.node, 7):
        plugin = FullyShardedDataParallelPlugin(fsdp_version=2, state_dict_type="SHARDED_STATE_DICT")
        with with_fsdp_on_a_cpu():
            accelerator = Accelerator(cpu=True, fsdp_plugin=plugin if place.count > 1 else None)
        model = Model(seed, torch.float32)
        model.head.weight = torch.nn.Parameter(model.head.weight.detach().clone())
        optimizer = AdaDQN(model.parameters(), model=model)
        model, prepared = accelerator.prepare(model, optimizer)
        if runs:
            accelerator.load_state(folder)
        for step in range(3 if runs else 0, 6):
            prepared.zero_grad()
            accelerator.backward(model(place.batch(step)))
            prepared.step()
            if step == 2:
                accelerator.save_state(folder)
        runs.append(weights(model))
        optimizer.close()
    return {"weights": runs, "sharded": isinstance(model, torch.distributed.fsdp.FSDPModule)}


def lightning(place, folder):
    data = lightning_scenes.loader(64, (2 * place.node, 2 * place.node + 1))
    saving = lightning_scenes.ModelCheckpoint(folder, "{epoch}", save_top_k=-1)
    runs = []
    for checkpoint in (None, folder / "epoch=1.ckpt"):
        model = lightning_scenes.Classifier(place.node + place.index)
        model.own = 10.0 * place.node + place.index
        fitting = lightning_scenes.make(max_epochs=4, gradient_clip_val=1.0, callbacks=[saving])
        fitting.fit(model, data, lightning_scenes.loader(32), ckpt_path=checkpoint)
        runs.append((model, {name: float(value) for name, value in fitting.callback_metrics.items()}))
    return {"weights": [weights(model) for model, _ in runs], "seen": runs[0][0].seen, **runs[0][1]}


def play(folder, place):
    os.environ.update(LOCAL_RANK=str(place.index), LOCAL_WORLD_SIZE=str(place.count), GROUP_RANK="0")
    os.environ.update(TORCHELASTIC_RUN_ID="test")
    if place.count == 1:
        for name in ("RANK", "WORLD_SIZE", "LOCAL_RANK", "TORCHELASTIC_RUN_ID"):
            del os.environ[name]
    results = {}
    for scene in (trainer, sharded_trainer, sharded_accelerate, lightning):
        AcceleratorState._reset_state(reset_partial_state=True)
        results[scene.__name__] = scene(place, folder / scene.__name__ / str(place.node))
    return results
