"""Real processes over gloo, for the tests."""

import multiprocessing
import os
import pickle
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch
import torch.distributed as dist

ROOT = Path(__file__).resolve().parents[1]

# Forking from a server that has imported torch saves seconds for each rank.
_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(
    ["torch", "torch._dynamo", "torch.distributed.fsdp", "torchdqn", "torchdqn.problems", "pytest"]
)


def _worker(work, rank, size, port, folder, gate):
    os.environ.update(
        RANK=str(rank),
        WORLD_SIZE=str(size),
        MASTER_ADDR="127.0.0.1",
        MASTER_PORT=str(port),
        TORCHELASTIC_USE_AGENT_STORE="True",
        TORCHELASTIC_RESTART_COUNT=str(int(gate is None)),
        GLOO_SOCKET_IFNAME="lo0" if sys.platform == "darwin" else "lo",
    )
    torch.set_num_threads(1)
    if gate is not None:
        gate.wait()  # so that a short timeout need not cover the other ranks' start
    try:
        result = work(rank)
    except Exception as error:
        result = error
    Path(folder, str(rank)).write_bytes(pickle.dumps(result))


def run_ranks(work, size, *, casualties=(), absent=(), restarted=(), errors=False, limit=120):
    """Run ``work(rank)`` in one process per rank, with torchrun's environment, and return the results.

    ``casualties`` are expected to die or freeze, and ``absent`` ranks never start; their result is None.
    ``restarted`` ranks are expected to die once, in this order, and are then started again.
    An exception is raised here, or with ``errors`` returned as the result.
    """
    store = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
    with tempfile.TemporaryDirectory() as folder:

        def new_process(rank, gate):
            return _context.Process(target=_worker, args=(work, rank, size, store.port, folder, gate))

        gate = _context.Barrier(size - len(absent))
        ranks = {rank: new_process(rank, gate) for rank in range(size) if rank not in absent}
        try:
            for process in ranks.values():
                process.start()
            deadline = time.monotonic() + limit
            for rank in restarted:
                ranks[rank].join(max(0, deadline - time.monotonic()))
                assert ranks[rank].exitcode, f"rank {rank} did not die"
                ranks[rank] = new_process(rank, None)
                ranks[rank].start()
            results = [None] * size
            for rank, process in ranks.items():
                if rank not in casualties:
                    process.join(max(0, deadline - time.monotonic()))
                    assert process.exitcode == 0, f"rank {rank} hung or crashed: exit code {process.exitcode}"
                    results[rank] = pickle.loads(Path(folder, str(rank)).read_bytes())
        finally:
            for process in ranks.values():
                if process.is_alive():
                    process.kill()
                    process.join()
    for result in results:
        if isinstance(result, Exception) and not errors:
            raise result
    return results


def was_restarted():
    return os.environ["TORCHELASTIC_RESTART_COUNT"] != "0"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def kill():
    os.kill(os.getpid(), signal.SIGKILL)


def freeze():
    os.kill(os.getpid(), signal.SIGSTOP)


def torchrun(ranks, *arguments, launcher=(), cwd=ROOT, env=None, limit=200):
    """Run a script or ``-m`` module under the real torchrun, and return the finished process."""
    command = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    command += [f"--nproc-per-node={ranks}", *launcher, *map(str, arguments)]
    environment = {**os.environ, "OMP_NUM_THREADS": "1", **(env or {})}
    with subprocess.Popen(
        command, cwd=cwd, env=environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        try:
            out, err = process.communicate(timeout=limit)
        except BaseException:
            process.terminate()  # on SIGTERM torchrun ends its workers; on SIGKILL it could not
            raise
    return subprocess.CompletedProcess(command, process.returncode, out, err)


def timeless(stats):
    """The stats that real processes and a simulation have in common."""
    return {key: value for key, value in stats.items() if key != "wait_seconds"}
