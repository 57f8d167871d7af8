"""Reading a process's rank from the variables that launchers set."""

import os
from typing import NamedTuple

# The rank's variable and the size's. MPI comes before Slurm, since mpirun often runs inside an allocation.
_VARIABLES = (
    ("RANK", "WORLD_SIZE"),  # torchrun, Accelerate, DeepSpeed
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),  # Open MPI
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),  # MVAPICH
    ("PMI_RANK", "PMI_SIZE"),  # MPICH, Intel MPI
    ("FLUX_TASK_RANK", "FLUX_JOB_SIZE"),
)
_SPECIAL_SLURM_STEPS = 0xFFFFFFF0  # from here on: the batch script, the shell of salloc and the like


class Launch(NamedTuple):
    rank: int
    size: int
    scheduled: bool  # by Slurm or MPI, which also start tasks that have nothing to do with each other


def find_launch() -> Launch | None:
    """None for a process that was started by itself, also if that was inside a larger allocation."""
    for rank_name, size_name in (*_VARIABLES, *_slurm_variables()):
        rank, size = os.environ.get(rank_name), os.environ.get(size_name)
        if rank is None or size is None:
            continue
        if not (rank.isdecimal() and size.isdecimal() and int(rank) < int(size)):
            raise ValueError(
                f"{rank_name}={rank} does not fit {size_name}={size}: launch with torchrun, or unset both"
            )
        return Launch(int(rank), int(size), scheduled=rank_name != "RANK")
    return None


def _slurm_variables() -> list[tuple[str, str]]:
    """A batch script sees SLURM_PROCID=0 and the allocation's SLURM_NTASKS too, but it is in no step."""
    step = os.environ.get("SLURM_STEP_ID", os.environ.get("SLURM_STEPID", ""))
    if "SLURM_PTY_PORT" in os.environ or (
        step and not (step.isdecimal() and int(step) < _SPECIAL_SLURM_STEPS)
    ):
        return []  # an interactive shell
    variables = [("SLURM_PROCID", "SLURM_STEP_NUM_TASKS")]
    if step or os.environ.get("SLURM_PROCID", "0") != "0":
        variables.append(("SLURM_PROCID", "SLURM_NTASKS"))
    return variables
