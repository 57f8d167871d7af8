"""A network namespace of the script's own, whose link can be slowed, delayed and counted."""

import contextlib
import fcntl
import multiprocessing
import os
import select
import struct
import subprocess
import sys
import time
from collections import deque
from pathlib import Path

_TUNSETIFF, _BARE_TUN = 0x400454CA, 0x1001


def enter_own_network():
    """Run this script again where the loopback interface carries nothing else."""
    if "TORCHDQN_OWN_NETWORK" not in os.environ:
        os.environ.update(TORCHDQN_OWN_NETWORK="1", GLOO_SOCKET_IFNAME="lo", OMP_NUM_THREADS="1")
        as_root = [] if os.geteuid() == 0 else ["--map-root-user"]
        os.execvp("unshare", ["unshare", *as_root, "--net", sys.executable, *sys.argv])
    _run("ip link set lo up")


def limit_rate(megabits):
    """All ranks together get this rate; None lifts the limit."""
    device = os.environ["GLOO_SOCKET_IFNAME"]
    _run(f"tc qdisc del dev {device} root", check=False)
    if megabits:
        _run(f"tc qdisc add dev {device} root tbf rate {megabits}mbit burst {_burst()} latency 200ms")


@contextlib.contextmanager
def slow_link(megabits, round_trip=0.0):
    """Processes that start inside share a link of this rate, with this round trip in seconds."""
    with _delayed(round_trip / 2) if round_trip else contextlib.nullcontext():
        limit_rate(megabits)
        try:
            yield
        finally:
            limit_rate(None)


def bytes_sent():
    name = f"{os.environ['GLOO_SOCKET_IFNAME']}:"
    line = next(line for line in Path("/proc/net/dev").read_text().splitlines() if name in line)
    return int(line.split(":")[1].split()[8])


@contextlib.contextmanager
def _delayed(seconds):
    """Route gloo's packets through a tunnel that hands each back later. It needs no netem in the kernel."""
    with Path("/dev/net/tun").open("r+b", buffering=0) as tunnel:
        fcntl.ioctl(tunnel, _TUNSETIFF, struct.pack("16sH", b"far", _BARE_TUN))
        _run("ip link set far up mtu 9000 txqueuelen 10000")
        _run("ip address add 10.77.0.1/32 dev far")
        Path("/proc/sys/net/ipv4/conf/far/accept_local").write_text("1")
        _run("ip route add 10.77.0.1 dev far table 77")
        _run("ip rule add priority 1 iif lo to 10.77.0.1 table 77")
        _run("ip rule add priority 2 table local")
        _run("ip rule del priority 0")
        echo = multiprocessing.get_context("fork").Process(target=_echo, args=(tunnel, seconds), daemon=True)
        echo.start()
        os.environ["GLOO_SOCKET_IFNAME"] = "far"
        try:
            yield
        finally:
            os.environ["GLOO_SOCKET_IFNAME"] = "lo"
            echo.kill()
            echo.join()
            for command in ("add priority 0 table local", "del priority 1", "del priority 2"):
                _run(f"ip rule {command}")


def _echo(tunnel, seconds):
    packets = deque()
    while True:
        wait = max(0, packets[0][0] - time.monotonic()) if packets else None
        if select.select([tunnel], [], [], wait)[0]:
            packet = tunnel.read(65536)
            packets.append((time.monotonic() + seconds, packet))
        while packets and packets[0][0] <= time.monotonic():
            tunnel.write(packets.popleft()[1])


def _burst():
    """Just over one packet, so that no whole message passes unslowed."""
    return "70kb" if os.environ["GLOO_SOCKET_IFNAME"] == "lo" else "10kb"


def _run(command, check=True):
    assert "TORCHDQN_OWN_NETWORK" in os.environ, "never change the machine's own network"
    subprocess.run(command.split(), check=check, capture_output=not check)
