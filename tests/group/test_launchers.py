"""Finding the rank under Slurm and MPI, from the variables that their manuals list."""

import os
import socket
from functools import partial

import pytest
import torch
import torch.distributed as dist
from processes import free_port, run_ranks

from torchdqn import AdaDQN, Topology

SRUN = "SLURM_PROCID={0} SLURM_NTASKS=8 SLURM_STEP_ID=0 SLURM_STEP_NUM_TASKS={1}"
BATCH_SCRIPT = "SLURM_PROCID=0 SLURM_NTASKS=8"
OPEN_MPI = "OMPI_COMM_WORLD_RANK={0} OMPI_COMM_WORLD_SIZE={1}"


def variables(text, rank=2, size=3):
    return dict(pair.split("=") for pair in text.format(rank, size).split())


@pytest.fixture
def launch(monkeypatch):
    monkeypatch.setattr(os, "environ", {})

    def optimizer(text, topology=None):
        os.environ.update(variables(text))
        return AdaDQN([torch.zeros(1, requires_grad=True)], topology)

    return optimizer


@pytest.mark.parametrize(
    "text",
    [
        SRUN,
        OPEN_MPI,
        "PMI_RANK={0} PMI_SIZE={1}",
        "MV2_COMM_WORLD_RANK={0} MV2_COMM_WORLD_SIZE={1}",
        "FLUX_TASK_RANK={0} FLUX_JOB_SIZE={1}",
        f"{BATCH_SCRIPT} {OPEN_MPI}",
        "SLURM_PROCID=1 SLURM_STEP_ID=0 SLURM_STEP_NUM_TASKS=2 RANK={0} WORLD_SIZE={1}",
    ],
)
def test_the_rank_is_found_and_a_missing_address_is_asked_for(launch, text):
    optimizer = launch(text)
    assert (optimizer.rank, optimizer.topology.size) == (2, 3)
    with pytest.raises(ValueError, match=r"set MASTER_ADDR .* MASTER_PORT"):
        optimizer.step()


@pytest.mark.parametrize(
    ("text", "topology"),
    [
        (BATCH_SCRIPT, None),
        (f"{BATCH_SCRIPT} SLURM_STEP_ID=4294967290 SLURM_STEP_NUM_TASKS=8", None),  # salloc
        (f"{SRUN.format(0, 8)} SLURM_PTY_PORT=4000", None),
        (SRUN.format(0, 1), None),
        (f"{SRUN} RANK=0 WORLD_SIZE=1", None),
        (SRUN, Topology.complete(1)),
    ],
)
def test_one_process_in_a_larger_allocation_trains_alone(launch, text, topology):
    assert launch(text, topology).all_reduce(1.0, "sum") == 1


def test_a_rank_beyond_the_size_is_refused(launch):
    with pytest.raises(ValueError, match="PMI_RANK=3 does not fit PMI_SIZE=3"):
        launch("PMI_RANK=3 PMI_SIZE=3")


def launched(rank, text, port):
    for name in ("RANK", "WORLD_SIZE", "TORCHELASTIC_USE_AGENT_STORE"):
        del os.environ[name]
    os.environ.update(variables(text, rank, 2), MASTER_PORT=str(port))
    x = torch.zeros(1, requires_grad=True)
    with AdaDQN([x], lr=0.5, local_optimizer=torch.optim.SGD) as optimizer:
        x.grad = torch.tensor([2.0 * rank])
        optimizer.step()
        # Another address of this machine, at which a store that listened everywhere would answer.
        with socket.socket() as probe:
            assert probe.connect_ex(("127.0.0.2", port)) != 0
        dist.init_process_group("gloo", rank=rank, world_size=2)  # on the same port
        dist.barrier()
        dist.destroy_process_group()
    return x.item()


@pytest.mark.parametrize("text", [SRUN, OPEN_MPI])
def test_the_tasks_train_together(text):
    assert run_ranks(partial(launched, text=text, port=free_port()), 2) == [-0.5] * 2
