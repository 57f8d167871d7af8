"""Fine-tune a pretrained text encoder from the Hugging Face hub as a classifier, whole or with LoRA.

    torchrun --master-port 29500 --nproc-per-node 2 examples/fine_tune.py train.csv test.csv [--lora]

The files have the columns "text" and "category", as those of Banking77 do (Casanueva and others, PolyAI,
CC BY 4.0): see banking_data in https://github.com/PolyAI-LDN/task-specific-datasets.
It needs transformers and accelerate, and peft for LoRA.
"""

import argparse

import pandas as pd
import torch
from transformers import (
    AutoModelForSequenceClassification,
    AutoTokenizer,
    Trainer,
    TrainingArguments,
    set_seed,
)

from torchdqn.integrations.transformers import AdaDQNTrainer


def encode(table, tokenizer, categories):
    table = table[table["category"].isin(categories)]
    tokens = tokenizer(table["text"].tolist(), truncation=True, max_length=64)["input_ids"]
    labels = [categories.index(category) for category in table["category"]]
    return [{"input_ids": ids, "labels": label} for ids, label in zip(tokens, labels, strict=True)]


def accuracy(prediction):
    return {"accuracy": (prediction.predictions.argmax(-1) == prediction.label_ids).mean()}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("train")
    parser.add_argument("test")
    parser.add_argument("--pretrained", default="sentence-transformers/all-MiniLM-L6-v2")
    parser.add_argument("--lora", action="store_true", help="train only low-rank adapters and the classifier")
    parser.add_argument(
        "--ddp", action="store_true", help="to compare: the usual Trainer, with DDP and AdamW"
    )
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--categories", type=int, help="for a shorter run, use only this many")
    parser.add_argument("--output-dir", default="runs/fine_tune")
    options = parser.parse_args()

    train, test = pd.read_csv(options.train), pd.read_csv(options.test)
    categories = sorted({*train["category"], *test["category"]})[: options.categories]
    set_seed(0)
    tokenizer = AutoTokenizer.from_pretrained(options.pretrained)
    model = AutoModelForSequenceClassification.from_pretrained(options.pretrained, num_labels=len(categories))
    if options.lora:
        from peft import LoraConfig, get_peft_model

        model = get_peft_model(model, LoraConfig(task_type="SEQ_CLS", r=8, lora_alpha=16))

    trainer = (Trainer if options.ddp else AdaDQNTrainer)(
        model,
        TrainingArguments(
            options.output_dir,
            learning_rate=5e-3 if options.lora else 5e-4,
            max_steps=options.steps,
            warmup_steps=options.steps // 10,
            per_device_train_batch_size=16,
            per_device_eval_batch_size=64,
            logging_steps=10,
            use_cpu=not torch.cuda.is_available(),
        ),
        train_dataset=encode(train, tokenizer, categories),
        eval_dataset=encode(test, tokenizer, categories),
        processing_class=tokenizer,
        compute_metrics=accuracy,
    )
    trainer.train()
    metrics = trainer.evaluate()
    if trainer.is_world_process_zero():
        print(f"test accuracy {metrics['eval_accuracy']:.3f}")
        if not options.ddp and (ranks := trainer.args.world_size) > 1:
            sent = trainer.optimizer.optimizer.stats.bytes_sent
            gradient = sum(p.nbytes for p in model.parameters() if p.requires_grad)
            dense = options.steps * gradient * 2 * (ranks - 1) / ranks
            print(f"rank 0 sent {sent / 1e6:.1f} MB, where all-reduce sends {dense / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
