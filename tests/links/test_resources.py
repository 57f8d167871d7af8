"""The memory and the sockets that links hold."""

import ctypes
import os
import random
import shutil
import socket
import stat
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from loopback_sites import dialling, make_sites
from processes import run_ranks

from torchdqn import AdaDQN
from torchdqn._links.pool import BufferPool
from torchdqn._links.sites import SiteTransport
from torchdqn._links.sites.address import Address

CLONE_NEWNET = 0x40000000


def test_the_pool_keeps_as_many_blocks_as_were_in_use_at_once_and_uses_them_again():
    pool, draw, held, blocks = BufferPool(), random.Random(0), [], set()
    for turn in range(2000):
        size = draw.randint(100_000, 1_000_000)
        held = [*held[-2:], pool.take(size).fill_(turn % 256)]
        assert len(held[-1]) == size
        assert [int(part[0]) for part in held[::-1]] == [(turn - back) % 256 for back in range(len(held))]
        blocks.update(map(len, pool._free))
        assert len(pool._free) <= 4
    assert len(blocks) < 200, "most payloads must find a block"


def is_socket(descriptor):
    return stat.S_ISSOCK(os.fstat(descriptor).st_mode)


def open_sockets():
    return {int(path.name) for path in list(Path("/dev/fd").iterdir()) if path.is_socket()}


def fork_after_dialling(rank):
    """How many of the program's own new sockets a child keeps, and how many sockets of the link."""
    own, make_group = [], dist.ProcessGroupGloo

    def meanwhile(*arguments):
        own.append(socket.create_server(("127.0.0.1", 0)))
        own.append(socket.create_connection(own[0].getsockname()))
        return make_group(*arguments)

    dist.ProcessGroupGloo = meanwhile
    before = open_sockets()
    with AdaDQN([torch.zeros(1, requires_grad=True)]) as optimizer:
        optimizer.connect()
        mine = {each.fileno() for each in own}
        others = open_sockets() - before - mine
        if (child := os.fork()) == 0:
            os._exit(16 * sum(map(is_socket, mine)) + sum(not is_socket(number) for number in others))
        return divmod(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), 16)


def test_a_forked_child_loses_the_links_sockets_and_keeps_those_opened_meanwhile():
    assert run_ranks(fork_after_dialling, 2) == [(2, 2)] * 2  # gloo has a listener and a connection


def families_that_answer(own_hosts):
    """None if this process may not have a network of its own, where listening everywhere is harmless."""
    if ctypes.CDLL(None).unshare(CLONE_NEWNET):
        return None
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        return None
    answers = []
    for port, (host, listen) in enumerate(own_hosts, 7000):
        site = dialling(make_sites(True, False)[0], 0, Address(host, port))
        transport = SiteTransport(replace(site, listen=Address(listen, port)))
        transport.prepare(5)
        with socket.socket() as four, socket.socket(socket.AF_INET6) as six:
            answers.append((not four.connect_ex(("127.0.0.1", port)), not six.connect_ex(("::1", port))))
        transport.close()
    return answers


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("ip"), reason="needs Linux and iproute2")
def test_0_0_0_0_is_ipv4_alone_unless_the_sites_own_address_is_ipv6():
    cases = [("127.0.0.1", "0.0.0.0"), ("127.0.0.1", "::"), ("::1", "0.0.0.0")]
    with ProcessPoolExecutor(1, get_context("forkserver")) as child:
        answers = child.submit(families_that_answer, cases).result()
    if answers is None:
        pytest.skip("needs IPv6, and the right to make a network namespace")
    assert answers == [(True, False), (True, True), (True, True)]
    assert str(Address("2001:db8::1", 7000).default_listen) == "[::]:7000"
