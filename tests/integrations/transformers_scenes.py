"""What each of two processes does with AdaDQNTrainer."""

import os
import shutil
import warnings
from functools import partial
from unittest import mock

import pytest
import torch
from peft import LoraConfig, get_peft_model
from safetensors.torch import load_file
from scenes import flat, gradient_bytes, refusal, tcp_bytes_received
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tokenizers import Tokenizer
from tokenizers.models import WordLevel
from transformers import (
    BertConfig,
    BertForSequenceClassification,
    EarlyStoppingCallback,
    GPT2Config,
    GPT2LMHeadModel,
    PreTrainedTokenizerFast,
    Trainer,
    TrainerCallback,
    TrainingArguments,
    default_data_collator,
)

from torchdqn import AdaDQN, Monitor, NetworkError
from torchdqn.integrations.transformers import AdaDQNTrainer

STEPS = 24


def classifier(seed=0, width=128, dropout=0.1):
    torch.manual_seed(seed)
    config = BertConfig(
        vocab_size=64,
        hidden_size=width,
        num_hidden_layers=1,
        num_attention_heads=2,
        intermediate_size=4 * width,
        max_position_embeddings=4,
        num_labels=4,
        initializer_range=0.1,
        hidden_dropout_prob=dropout,
        attention_probs_dropout_prob=dropout,
    )
    return BertForSequenceClassification(config)


def rows(count, labels=(0, 1, 2, 3)):
    """Sequences whose tokens all give the label away."""
    generator = torch.Generator().manual_seed(count)
    targets = [labels[index % len(labels)] for index in range(count)]
    return [{"input_ids": torch.randint(4, (4,), generator=generator) + 4 * y, "labels": y} for y in targets]


def accuracy(prediction):
    return {"accuracy": (prediction.predictions.argmax(-1) == prediction.label_ids).mean()}


def make(folder, model, kind=None, trainer=(), **arguments):
    defaults = {"learning_rate": 2e-3, "max_steps": STEPS, "save_strategy": "no", "use_cpu": True}
    defaults["per_device_train_batch_size"] = 4
    args = TrainingArguments(folder, disable_tqdm=True, report_to=[], **defaults | arguments)
    data = {"train_dataset": rows(128), "eval_dataset": rows(32), "compute_metrics": accuracy}
    return (kind or AdaDQNTrainer)(model, args, **data | dict(trainer))


def watch(trainer, **events):
    """Call ``function()`` at each named event."""
    methods = {name: lambda *_, call=call, **__: call() and None for name, call in events.items()}
    trainer.add_callback(type("Watch", (TrainerCallback,), methods))


def metered(trainer):
    """Train, and return the bytes that arrived on all connections in a step, as a share of the gradient's."""
    marks = []
    watch(trainer, on_step_end=lambda: marks.append(tcp_bytes_received()))
    trainer.train()
    if marks[0] is not None:
        return (marks[-1] - marks[0]) / (len(marks) - 1) / gradient_bytes(trainer.model)
    return None


def logged(trainer, name):
    return [entry[name] for entry in trainer.state.log_history if name in entry]


def train_save_resume(rank, folder):
    options = {"save_strategy": "steps", "save_steps": 10, "logging_steps": 1, "warmup_steps": 4}
    options |= {"gradient_accumulation_steps": 2, "weight_decay": 0.1}
    whole = make(folder, classifier(seed=rank), **options)
    share = metered(whole)
    stats = whole.optimizer.optimizer.stats
    resumed = make(folder / "resumed", classifier(seed=7), **options)
    resumed.train(resume_from_checkpoint=str(folder / "checkpoint-10"))

    # As after a copy of only the files that Trainer itself writes.
    if rank == 0:
        shutil.copytree(folder / "checkpoint-10", folder / "bare", ignore=shutil.ignore_patterns("*_of_*"))
    torch.distributed.barrier()
    bare = make(folder / "from_bare", classifier(seed=8), **options)
    bare.train(resume_from_checkpoint=str(folder / "bare"))
    return {
        "weights": flat(whole.model),
        "resumed": flat(resumed.model),
        "bare": flat(bare.model),
        "accuracy": [trainer.evaluate()["eval_accuracy"] for trainer in (whole, bare)],
        "steps": [trainer.optimizer.optimizer.stats.steps for trainer in (whole, resumed, bare)],
        "rates": logged(whole, "learning_rate"),
        "share on the wire": share,
        "share counted": stats.bytes_sent / (STEPS * gradient_bytes(whole.model)),
        "bytes logged": (logged(whole, "bytes_sent")[-1], stats.bytes_sent),
    }


def plain_trainer(rank, folder):
    return metered(make(folder, classifier(), Trainer, max_steps=3))


def decay(rank, folder):
    model = classifier(width=8)
    model.bert.embeddings.LayerNorm.bias.data.fill_(0.5)
    before = {name: p.detach().clone() for name, p in model.named_parameters()}
    trainer = make(folder, model, max_steps=2, learning_rate=0.1, weight_decay=0.5)
    watch(trainer, on_pre_optimizer_step=lambda: model.zero_grad(set_to_none=False))
    trainer.train()
    return before, {name: p.detach() for name, p in model.named_parameters()}


def clipping(rank, folder):
    def first_gradient(max_grad_norm):
        model, seen = classifier(width=8, dropout=0.0), []
        trainer = make(folder, model, max_steps=1, max_grad_norm=max_grad_norm)
        model.classifier.weight.register_hook(lambda gradient: gradient * (1 + 999 * rank))
        gradients = lambda: torch.cat([p.grad.flatten() for p in model.parameters()])  # noqa: E731
        watch(trainer, on_pre_optimizer_step=lambda: seen.append(gradients()))
        trainer.train()
        return seen[0]

    return first_gradient(0.0), first_gradient(0.01)


def early_stopping_and_best_model(rank, folder, **data):
    # Training makes the loss on wrong labels grow, so an early checkpoint is the best.
    wrong = [row | {"labels": (row["labels"] + 1) % 4} for row in rows(16)]
    trainer = make(
        folder,
        classifier(seed=rank, width=32),
        trainer={"eval_dataset": wrong, "callbacks": [EarlyStoppingCallback(2)], **data},
        max_steps=100,
        learning_rate=5e-3,
        eval_strategy="steps",
        eval_steps=4,
        save_strategy="steps",
        save_steps=4,
        load_best_model_at_end=True,
        save_total_limit=1,
    )
    trainer.train()
    saved = load_file(f"{trainer.state.best_model_checkpoint}/model.safetensors")
    return {
        "stopped": trainer.state.global_step,
        "best": trainer.state.best_global_step,
        "losses": logged(trainer, "eval_loss"),
        "loaded": all(torch.equal(saved[name], p) for name, p in trainer.model.named_parameters()),
        "weights": flat(trainer.model),
    }


def lora(rank, folder):
    def adapted(seed):
        config = LoraConfig(task_type="SEQ_CLS", r=4, target_modules=["query", "value"])
        return get_peft_model(classifier(seed, width=32), config)

    options = {"learning_rate": 5e-2, "save_strategy": "steps", "save_steps": 12, "eval_strategy": "steps"}
    options |= {"eval_steps": 12, "load_best_model_at_end": True}
    whole = make(folder, adapted(seed=rank), **options)
    whole.train()
    resumed = make(folder / "resumed", adapted(seed=rank), **options)
    resumed.train(resume_from_checkpoint=str(folder / "checkpoint-12"))
    start = dict(adapted(seed=0).named_parameters())
    return {
        "weights": flat(whole.model),
        "resumed": flat(resumed.model),
        "accuracy": whole.evaluate()["eval_accuracy"],
        "changed": {name for name, p in whole.model.named_parameters() if not torch.equal(p, start[name])},
        "trainable": {name for name, p in start.items() if p.requires_grad},
    }


def causal_language_model(rank, folder):
    """Tied weights, bf16, and a loss that Trainer averages over the tokens of all ranks."""
    config = GPT2Config(vocab_size=16, n_positions=8, n_embd=32, n_layer=1, n_head=2)
    text = [{"input_ids": (ids := (torch.arange(8) + start) % 16), "labels": ids} for start in range(64)]
    data = {"train_dataset": text, "model_init": lambda: GPT2LMHeadModel(config)}
    data["optimizer_cls_and_kwargs"] = AdaDQN, {"max_local_steps": 2}
    trainer = make(folder, None, trainer=data, learning_rate=1e-2, logging_steps=4, bf16=True)
    trainer.train()
    first = flat(trainer.model)
    trainer.train()
    return logged(trainer, "loss"), first, flat(trainer.model)


def other_optimizers(rank, folder):
    options = {"optim": "sgd", "learning_rate": 0.5, "max_steps": 4, "max_grad_norm": 0.0}
    options["gradient_accumulation_steps"] = 3
    start = flat(classifier(width=16))
    ours, theirs = (make(folder, classifier(width=16), kind, **options) for kind in (None, Trainer))
    for trainer in (ours, theirs):
        torch.manual_seed(0)
        trainer.train()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        make(folder, classifier(width=8), adam_beta2=0.95).create_optimizer()
    return flat(ours.model) - start, flat(theirs.model) - start, [str(each.message) for each in caught]


def monitored(rank, folder):
    trainer = make(folder, classifier(width=8), max_steps=3, ddp_timeout=777)
    Monitor(trainer.create_optimizer(), folder)
    trainer.train()
    log = EventAccumulator(str(folder / f"rank{rank}")).Reload()
    return [point.step for point in log.Scalars("bytes_sent")], trainer.optimizer.optimizer.settings[
        "timeout"
    ]


def one_rank_raises(rank, folder):
    def fail():
        if rank == 1 and trainer.state.global_step == 1:
            raise KeyError("a fault in the user's code")

    # With clipping, the other site is waiting for the trainer's numbers and not for the optimizer's.
    trainer = make(folder, classifier(width=8), max_grad_norm=float("TORCHDQN_SITE" in os.environ))
    watch(trainer, on_step_begin=fail)
    with pytest.raises((KeyError, NetworkError)) as caught:
        trainer.train()
    return caught.type, str(caught.value)


def refusals(rank, folder):
    def training(trainer=(), **arguments):
        return refusal(make(folder, model, trainer=trainer, **arguments).train)

    model = classifier(width=8)
    # Accelerate 1.10 counts the ranks on a CPU also without use_cpu.
    counts_ranks_anyway = (
        torch.accelerator.is_available() or make(folder, model, use_cpu=False).args.world_size == 2
    )
    return {
        "AdamW": training({"optimizers": (torch.optim.AdamW(model.parameters()), None)}),
        "gossip": training({"optimizers": (AdaDQN(model.parameters(), max_local_steps=4), None)}),
        "continue": training({"optimizer_cls_and_kwargs": (AdaDQN, {"on_failure": "continue"})}),
        "steps": training({"train_dataset": rows(16 + 16 * rank)}, max_steps=-1),
        "fsdp": refusal(make, folder, model, fsdp="full_shard"),
        "use_cpu": "use_cpu=True" if counts_ranks_anyway else training(use_cpu=False),
    }


def sites_train_and_resume(rank, folder):
    """Each site has two of the labels, its own number of rows, and its own folder."""
    folder /= str(rank)
    data = {"train_dataset": rows(40 + 24 * rank, labels=(2 * rank, 2 * rank + 1))}
    trainer = partial(make, trainer=data, save_strategy="steps", save_steps=10)
    whole = trainer(folder, classifier(seed=rank))
    share = metered(whole)
    resumed = trainer(folder / "resumed", classifier(seed=7))
    resumed.train(resume_from_checkpoint=str(folder / "checkpoint-10"))
    return {
        "weights": flat(whole.model),
        "resumed": flat(resumed.model),
        "accuracy": whole.evaluate()["eval_accuracy"],
        "share on the wire": share,
        "epochs": refusal(make(folder, classifier(width=8), trainer=data, max_steps=-1).train),
        "one folder": refusal(trainer(folder.parent, classifier(width=8)).train),
        "first batch": next(iter(make(folder, classifier(width=8)).get_train_dataloader()))["input_ids"],
    }


def sites_stop_together(rank, folder):
    # Alone, site 1 would see its loss fall, and never stop.
    data = {"eval_dataset": rows(4)} if rank else {}
    return early_stopping_and_best_model(rank, folder / str(rank), **data)


def alone(rank, folder):
    """One process goes on from the checkpoint of two. It comes last, since it ends the process group."""
    torch.distributed.destroy_process_group()
    for name in ("RANK", "WORLD_SIZE", "LOCAL_RANK", "LOCAL_WORLD_SIZE"):
        os.environ.pop(name)
    options = {"gradient_accumulation_steps": 2, "weight_decay": 0.1, "warmup_steps": 4}
    trainer = make(folder, classifier(seed=9), **options)
    trainer.train(resume_from_checkpoint=str(folder.with_name("train_save_resume") / "checkpoint-10"))
    optimizer = trainer.optimizer.optimizer
    return optimizer.topology.size, optimizer.stats.steps, trainer.evaluate()["eval_accuracy"]


def sites_resume_from_what_all_have(rank, folder):
    def trainer():
        result = make(
            folder / str(rank), classifier(width=8), max_steps=8, save_strategy="steps", save_steps=2
        )
        watch(result, on_train_begin=lambda: starts.append(result.state.global_step))
        return result

    starts = []
    whole = trainer()
    whole.train()
    # Site 0 keeps 2, 4 and 8. Site 1 keeps 2, 4 and 6, and died while it wrote 8.
    if rank == 0:
        shutil.rmtree(folder / "0" / "checkpoint-6")
    else:
        (folder / "1" / "checkpoint-8" / "trainer_state.json").write_text('{"best_')
    resumed = trainer()
    with mock.patch("torchdqn.integrations._resuming._log") as log:
        resumed.train(resume_from_checkpoint=True)
    if rank == 1:
        shutil.rmtree(folder / "1")
    return {
        "starts": starts,
        "same": torch.equal(flat(whole.model), flat(resumed.model)),
        "warning": log.warning.call_args.args[0] % log.warning.call_args.args[1:],
        "empty folder": refusal(trainer().train, resume_from_checkpoint=True),
    }


def unequal_sites(rank, folder):
    """One step of SGD, from batches of 4 and of 3 times 2, with weights 1 and 3. Then with 1 and 0."""
    data = rows(4 + 2 * rank, labels=(2 * rank, 2 * rank + 1))

    def step(weight, max_grad_norm):
        settings = {"weight": weight, "local_optimizer": partial(torch.optim.SGD, lr=1.0)}
        model = classifier(width=8, dropout=0.0)
        model.classifier.bias.register_hook(lambda gradient: gradient * (1 if weight else 1000))
        given = {"train_dataset": data, "optimizer_cls_and_kwargs": (AdaDQN, settings)}
        options = {"gradient_accumulation_steps": 1 + 2 * rank, "per_device_train_batch_size": 4 - 2 * rank}
        make(folder, model, trainer=given, max_steps=1, max_grad_norm=max_grad_norm, **options).train()
        return start.classifier.bias.detach() - model.classifier.bias.detach()

    start = classifier(width=8, dropout=0.0)
    start(**default_data_collator(data)).loss.backward()
    return start.classifier.bias.grad, step(1 + 2 * rank, 0.0), step(1 - rank, 100.0)


def unequal_language_models(rank, folder):
    """Unlike BERT, GPT-2 divides by the count of items. Site 1 reads its 4 rows in 1 or 4 batches."""

    def step(batches):
        torch.manual_seed(0)
        model = GPT2LMHeadModel(
            GPT2Config(vocab_size=16, n_positions=8, n_embd=8, n_layer=0, n_head=2, embd_pdrop=0)
        )
        ids = torch.arange(8) + 5 * rank
        text = [{"input_ids": ids, "labels": ids.where(torch.arange(8) < 2 * n, -100)} for n in range(1, 5)]
        options = {"gradient_accumulation_steps": batches, "per_device_train_batch_size": 4 // batches}
        options |= {"optim": "sgd", "learning_rate": 1.0, "max_grad_norm": 0.0, "max_steps": 1}
        loss = make(folder, model, trainer={"train_dataset": text}, **options).train().training_loss
        return flat(model), loss

    return step(1), step(1 + 3 * rank)


def sites_share_the_metrics_of_a_subclass(rank, folder):
    class Tuning(Trainer):
        def log(self, logs, *args):  # as TRL's SFTTrainer
            logs.update({"train_own" if self.model.training else "eval_token_accuracy": float(rank)})
            super().log(logs, *args)

    class Recorder(TrainerCallback):
        def on_log(self, *_, logs, **__):
            seen.append(logs.get("eval_token_accuracy"))

    seen = []
    given = {"eval_dataset": rows(4 + 8 * rank), "callbacks": [Recorder()]}
    options = {"max_steps": 2, "eval_strategy": "steps", "eval_steps": 2, "logging_steps": 1 + rank}
    trainer = make(folder, classifier(width=8), type("Mine", (AdaDQNTrainer, Tuning), {}), given, **options)
    trainer.train()
    return (
        logged(trainer, "eval_token_accuracy")[0],
        next(filter(None, seen)),
        logged(trainer, "train_own")[0],
    )


def sites_with_another_task(rank, folder):
    def training(labels, words):
        model = classifier(width=8)
        model.config.id2label = dict(enumerate(labels))
        vocabulary = {word: number for number, word in enumerate(words)}
        tokenizer = PreTrainedTokenizerFast(tokenizer_object=Tokenizer(WordLevel(vocabulary, "w0")))
        given = {"processing_class": tokenizer, "data_collator": default_data_collator}
        with pytest.raises(ValueError) as caught:
            make(folder, model, trainer=given).train()
        return str(caught.value)

    words = [f"w{number}" for number in range(64)]
    swapped = [*words[:-2], words[-1], words[-2]]
    return training("dcba" if rank else "abcd", words), training("abcd", swapped if rank else words)
