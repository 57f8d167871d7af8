"""Fine-tune a language model at several sites, each of which shards it over its own devices with FSDP2.

    torchdqn network a=HOST:7000 b --out sites
    TORCHDQN_SITE=sites/a.toml torchrun --master-port 29500 --nproc-per-node 2 examples/with_fsdp.py a.txt
    TORCHDQN_SITE=sites/b.toml torchrun --master-port 29501 --nproc-per-node 2 examples/with_fsdp.py b.txt

Each site trains on its own text file, and may have any number of processes. It needs transformers.
"""

import argparse
import os
from pathlib import Path

import torch
import torch.distributed as dist
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.utils.data import DataLoader, DistributedSampler
from transformers import AutoModelForCausalLM, AutoTokenizer

from torchdqn import AdaDQN, Checkpoints

HELD_OUT = 8  # passages


def join_the_sites_processes():
    """Returns this process's device. Each of torchrun's restarts gets keys of its own in the store."""
    device = torch.device("cpu")
    if torch.cuda.is_available():
        torch.cuda.set_device(device := torch.device("cuda", int(os.environ["LOCAL_RANK"])))
    store, rank, size = next(dist.rendezvous("env://"))
    store = dist.PrefixStore(os.environ.get("TORCHELASTIC_RESTART_COUNT", "0"), store)
    dist.init_process_group(
        "nccl" if device.type == "cuda" else "gloo", store=store, rank=rank, world_size=size
    )
    return device


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("text", type=Path)
    parser.add_argument("--pretrained", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--tokens", type=int, default=256, help="in a passage")
    parser.add_argument("--batch", type=int, default=1, help="passages for each process")
    parser.add_argument("--adamw-lr", type=float, default=1e-4)
    parser.add_argument("--checkpoints", type=Path, default="checkpoints")
    options = parser.parse_args()

    device = join_the_sites_processes()
    tokenizer = AutoTokenizer.from_pretrained(options.pretrained)
    tokens = torch.tensor(tokenizer(options.text.read_text(encoding="utf-8"), verbose=False).input_ids)
    passages = tokens.unfold(0, options.tokens, options.tokens)
    train, test = passages[:-HELD_OUT], passages[-HELD_OUT:].to(device)

    model = AutoModelForCausalLM.from_pretrained(options.pretrained, dtype=torch.float32, use_cache=False)
    precision = MixedPrecisionPolicy(torch.bfloat16 if device.type == "cuda" else None, torch.float32)
    blocks = [module for module in model.modules() if type(module).__name__ in model._no_split_modules]
    for module in (*blocks, model):
        fully_shard(module, mp_policy=precision)

    optimizer = AdaDQN(
        model.parameters(),
        model=model,
        adamw_lr=options.adamw_lr,
        weight=len(train),
        identity={"vocabulary": tokenizer.get_vocab()},
        on_failure="continue",
        min_ranks=2,
    )
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.1, options.steps)
    checkpoints = Checkpoints(options.checkpoints, model, optimizer, extra={"schedule": schedule}, keep=1)
    feed = optimizer.paced(DataLoader(train, options.batch, sampler=DistributedSampler(train)))

    def report():
        with optimizer.averaged(), torch.no_grad():
            own = test[dist.get_rank() % HELD_OUT :: dist.get_world_size()]
            loss = model.eval()(own, labels=own).loss
        dist.all_reduce(loss)
        if dist.get_rank() == 0:
            stats, loss = optimizer.stats, loss / dist.get_world_size()
            print(f"step {stats.steps}: held-out loss {loss:.3f}, {stats.bytes_sent / 1e6:.1f} MB sent")
        model.train()

    checkpoints.resume()
    with optimizer:
        report()
        while optimizer.stats.steps < options.steps:
            optimizer.zero_grad()
            for batch in feed:
                model(batch.to(device), labels=batch.to(device)).loss.backward()
            optimizer.step()
            schedule.step()
            if optimizer.stats.steps % 100 == 0 or optimizer.stats.steps == options.steps:
                checkpoints.save()
        report()
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
