"""A network namespace of the script's own, whose loopback interface can be slowed and counted."""

import os
import subprocess
import sys
from pathlib import Path


def enter_own_network():
    """Run this script again where the loopback interface carries nothing else."""
    if "TORCHDQN_OWN_NETWORK" not in os.environ:
        os.environ.update(TORCHDQN_OWN_NETWORK="1", GLOO_SOCKET_IFNAME="lo", OMP_NUM_THREADS="1")
        as_root = [] if os.geteuid() == 0 else ["--map-root-user"]
        os.execvp("unshare", ["unshare", *as_root, "--net", sys.executable, *sys.argv])
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)


def limit_rate(megabits):
    """All ranks together get this rate; None lifts the limit."""
    assert "TORCHDQN_OWN_NETWORK" in os.environ, "never slow the machine's own loopback"
    subprocess.run(["tc", "qdisc", "del", "dev", "lo", "root"], capture_output=True)
    if megabits:
        shape = f"tbf rate {megabits}mbit burst 256kb latency 200ms"
        subprocess.run(["tc", "qdisc", "add", "dev", "lo", "root", *shape.split()], check=True)


def bytes_sent():
    line = next(line for line in Path("/proc/net/dev").read_text().splitlines() if "lo:" in line)
    return int(line.split(":")[1].split()[8])
