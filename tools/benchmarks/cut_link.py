"""Four hosts in network namespaces, where only ring neighbours can exchange data. One link is cut mid-run.

python tools/benchmarks/cut_link.py

It needs Linux with unshare, nsenter, iproute2 and nftables, and changes nothing outside its own namespaces.
It exits with 0 if every host ends at the optimum of all the data.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import torch
import torch.distributed as dist
from namespace import enter_own_network

from torchdqn import AdaDQN, Topology
from torchdqn.problems import Quadratic

RING, CUT, CUT_AT, TIMEOUT = Topology.ring(4), (0, 1), 5, 3
SWITCH = "10.77.0.254"  # the bridge, which also serves the rendezvous store


def address(rank):
    return f"10.77.0.{rank + 1}"


def problem(rank):
    return Quadratic(rank, dimension=200, largest_eigenvalue=100)


def host(rank):
    """One host's training. It waits for the driver at the start, and before the cut."""
    own = problem(rank)
    x = torch.zeros(own.dimension, dtype=torch.float64, requires_grad=True)
    with AdaDQN([x], RING, on_failure="continue", timeout=TIMEOUT) as optimizer:
        print("ready", flush=True)
        input()
        for iteration in range(1, 300):
            optimizer.step(own.closure(x))
            error = optimizer.optimality_error()
            if iteration == CUT_AT:
                print(error, flush=True)
                input()
            if error < 1e-8:
                break
        print(json.dumps({"x": x.tolist(), "iterations": iteration, "lost": optimizer.stats.lost_ranks}))


def run(command, inside=None):
    prefix = ["nsenter", f"--net=/proc/{inside.pid}/ns/net"] if inside else []
    subprocess.run([*prefix, *command.split()], check=True)


def block(a, b):
    """Drop packets silently, as a cut cable does."""
    for source, target in ((a, b), (b, a)):
        run(f"nft add rule bridge wall forward iifname port{source} oifname port{target} drop")


def start_host(rank, port):
    environment = {
        **os.environ,
        **{"RANK": str(rank), "WORLD_SIZE": "4", "MASTER_ADDR": SWITCH, "MASTER_PORT": str(port)},
        **{"TORCHELASTIC_USE_AGENT_STORE": "True", "GLOO_SOCKET_IFNAME": "eth0"},
    }
    command = ["unshare", "--net", sys.executable, __file__, "--host"]
    process = subprocess.Popen(
        command, env=environment, text=True, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    )
    while Path(f"/proc/{process.pid}/ns/net").readlink() == Path("/proc/self/ns/net").readlink():
        time.sleep(0.01)
    run(f"ip link add port{rank} type veth peer name eth0 netns {process.pid}")
    run(f"ip link set port{rank} master switch up")
    run(f"ip address add {address(rank)}/24 dev eth0", process)
    run("ip link set eth0 up", process)
    run("ip link set lo up", process)
    return process


def release(hosts):
    for process in hosts:
        print(file=process.stdin, flush=True)


def main():
    enter_own_network()
    run("ip link add switch type bridge")
    run(f"ip address add {SWITCH}/24 dev switch")
    run("ip link set switch up")
    run("nft add table bridge wall")
    run("nft add chain bridge wall forward { type filter hook forward priority 0 ; }")
    block(0, 2)
    block(1, 3)
    store = dist.TCPStore(SWITCH, 0, is_master=True, wait_for_workers=False)
    hosts = []
    try:
        hosts += [start_host(rank, store.port) for rank in range(4)]
        for process in hosts:
            process.stdout.readline()  # the short timeout is for the links, not for importing torch
        release(hosts)
        error = max(float(process.stdout.readline()) for process in hosts)
        block(*CUT)
        print(f"iteration {CUT_AT}: error {error:.1e}; the link {CUT} is now cut")
        release(hosts)
        results = [json.loads(process.communicate(timeout=120)[0]) for process in hosts]
    finally:
        for process in hosts:
            process.kill()
    worst = 0.0
    for rank, result in enumerate(results):
        x = torch.tensor(result["x"], dtype=torch.float64)
        gradient = float(sum(problem(node).loss_and_gradient(x)[1] for node in range(4)).norm()) / 4
        print(f"host {rank}: {result['iterations']} iterations, gradient on all the data {gradient:.1e}")
        worst = max(worst, gradient, len(result["lost"]))
    return int(worst > 1e-6)


if __name__ == "__main__":
    sys.exit(host(int(os.environ["RANK"])) if "--host" in sys.argv else main())
