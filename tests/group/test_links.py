"""Large messages over gloo: on a slow link, and in the framing that macOS and Windows need."""

import ctypes
import multiprocessing
import os
import shutil
import subprocess
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import namespace
import processes
import pytest
import torch

from torchdqn import Topology
from torchdqn._group.manager import Manager
from torchdqn._links import gloo
from torchdqn._links.transport import Transport
from torchdqn._links.world import World

CLONE_NEWNET = 0x40000000


def noise(rank, size):
    return torch.randint(256, (size,), dtype=torch.uint8, generator=torch.Generator().manual_seed(rank))


def exchange(rank, sizes, timeout=20, short_frames=True):
    """The seconds that the exchanges took. Their bytes are checked."""
    gloo._SHORT_FRAMES &= short_frames
    connection = Manager.of(World.find()).connect(Topology.path(2), {}, timeout=timeout)
    start = time.monotonic()
    for size in sizes:
        assert torch.equal(connection.training.exchange(noise(rank, size))[1 - rank], noise(1 - rank, size))
    connection.close()
    return time.monotonic() - start


@pytest.mark.parametrize("short_frames", [True, False])
def test_messages_around_the_size_of_a_frame_arrive_whole(short_frames):
    frame = Transport.frame_bytes
    sizes = [*range(1, 40), frame - 12, frame - 11, frame, frame + 1, 20 * frame + 3, 1]
    processes.run_ranks(partial(exchange, sizes=sizes, short_frames=short_frames), 2)


def on_a_slow_link(work, megabits):
    """None if this process may not have a network of its own."""
    if ctypes.CDLL(None).unshare(CLONE_NEWNET):
        return None
    os.environ.update(TORCHDQN_OWN_NETWORK="1", GLOO_SOCKET_IFNAME="lo")
    namespace.enter_own_network()
    try:
        namespace.limit_rate(megabits)
    except subprocess.CalledProcessError:
        return None
    processes._context = multiprocessing.get_context("fork")  # the fork server lies outside
    return processes.run_ranks(work, 2)


@pytest.mark.skipif(not (shutil.which("ip") and shutil.which("tc")), reason="needs Linux and iproute2")
def test_progress_counts_as_life():
    work = partial(exchange, sizes=[17_000_000], timeout=3)
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as child:
        seconds = child.submit(on_a_slow_link, work, megabits=32).result()
    if seconds is None:
        pytest.skip("needs the right to make a network namespace and to slow it")
    assert min(seconds) > 3
