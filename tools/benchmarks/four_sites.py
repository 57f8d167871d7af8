"""Four sites behind firewalls train the skewed MLP over slow links, without faults and with them.

python tools/benchmarks/four_sites.py [--steps 1000] [--megabits 10] [--timeout 30] [--data-dir DIR]

In the second run site b is killed and started again. Then the link between a and d is cut for ten seconds.
A --timeout below that makes the sites give the link up. The script exits with 1 if a check fails.
It needs Linux, root, iproute2, nftables and tcpdump, and changes only network namespaces of its own.
"""

import argparse
import hashlib
import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import tasks
import torch
from namespace import enter_own_network
from site_network import ADDRESSES, PORT, Network

from torchdqn import AdaDQN, Checkpoints
from torchdqn._cli.main import main as torchdqn
from torchdqn._links.sites.transport import SiteWire

CUT_SECONDS, EXCERPT_BYTES, LONGEST_WAIT = 10, 24, 900
STEP_SECONDS = 0.05  # the least time for a step, or the run would end before a site has started again


def train(arguments):
    """What each site runs: an ordinary script, which also reports its progress and what it sends."""
    name = Path(os.environ["TORCHDQN_SITE"]).stem
    rank, folder = list(ADDRESSES).index(name), arguments.site_folder
    record_excerpts(folder / f"{name}.excerpts")
    task = tasks.mnist(arguments.data_dir, partial(tasks.mlp, 196, 64, 10), skewed=True)
    batches = task.batches(len(ADDRESSES), arguments.steps, arguments.seed)[:, rank]
    torch.manual_seed(arguments.seed + rank)
    model = task.make_model()
    optimizer = AdaDQN(model.parameters(), on_failure="continue", timeout=arguments.timeout)
    first = Checkpoints(folder / name, model, optimizer).resume()
    with (folder / f"{name}.steps").open("w", buffering=1) as progress:
        while (step := optimizer.stats.steps) < arguments.steps:
            due = time.monotonic() + STEP_SECONDS
            optimizer.zero_grad()
            task.loss(model, batches[step]).backward()
            optimizer.step()
            print(optimizer.stats.steps, file=progress)
            time.sleep(max(0, due - time.monotonic()))
    weights = torch.nn.utils.parameters_to_vector(model.parameters()).detach().numpy()
    result = {
        "first step": first,
        "lost ranks": list(optimizer.stats.lost_ranks),
        "weights": hashlib.sha256(weights).hexdigest()[:16],
        "accuracy": round(task.evaluate(model), 2),
    }
    optimizer.close()
    (folder / f"{name}.json").write_text(json.dumps(result))


def record_excerpts(path):
    """Keep some bytes of the frames as they are handed to the transport, to look for in the capture."""
    file, send = path.open("ab", buffering=0), SiteWire.send_nowait

    def recording(wire, frame):
        excerpt = bytes(frame[len(frame) // 2 :][:EXCERPT_BYTES])
        if len(excerpt) == EXCERPT_BYTES and len(set(excerpt)) > EXCERPT_BYTES // 2:
            file.write(excerpt)
        return send(wire, frame)

    SiteWire.send_nowait = recording


class Run(ExitStack):
    def __init__(self, network, folder):
        super().__init__()
        self.network, self.folder, self.processes = network, folder, {}
        folder.mkdir()

    def start(self, name, *program):
        program = program or (__file__, *sys.argv[1:], "--site-folder", self.folder)
        environment = {**os.environ, "TORCHDQN_SITE": str(self.folder.parent / "sites" / f"{name}.toml")}
        command = [*self.network.sites[name].prefix, sys.executable, *program]
        self.processes[name] = self.enter_context(subprocess.Popen(command, env=environment))
        self.callback(self.processes[name].kill)

    def kill(self, name):
        self.processes[name].kill()
        self.processes[name].wait()
        (self.folder / f"{name}.steps").unlink()

    def step_of(self, name):
        path = self.folder / f"{name}.steps"
        return max(map(int, path.read_text().split()), default=0) if path.exists() else 0

    def await_step(self, name, step):
        deadline = time.monotonic() + LONGEST_WAIT
        while self.step_of(name) < step:
            if time.monotonic() > deadline or any(p.poll() is not None for p in self.processes.values()):
                sys.exit(f"site {name} never reached step {step}")
            time.sleep(0.1)

    def finish(self):
        if any(process.wait(LONGEST_WAIT) for process in self.processes.values()):
            sys.exit("a site failed")

    def results(self):
        self.finish()
        results = {name: json.loads((self.folder / f"{name}.json").read_text()) for name in ADDRESSES}
        for name, result in results.items():
            print(name, result, flush=True)
        return results


def compare(arguments, folder):
    network, checks = Network(arguments.megabits), {}
    sites = [f"{name}={address}:{PORT}" if address else name for name, address in ADDRESSES.items()]
    torchdqn(["network", *sites, "--out", str(folder / "sites")])
    checks["the firewall closes other ports"] = not network.send_plainly(b"", PORT + 1)

    print("\n## torchdqn network --check", flush=True)
    with Run(network, folder / "check") as run:
        for name in ADDRESSES:
            run.start(name, "-m", "torchdqn", "network", "--check", "--timeout", "300")
        run.finish()

    print("\n## Without faults", flush=True)
    with Run(network, folder / "calm") as run:
        for name in ADDRESSES:
            run.start(name)
        run.await_step("d", 1)
        ports = [machine.listening_ports() for machine in network.sites.values()]
        checks["a, b and c listen on one port, and d on none"] = ports == [[PORT]] * 3 + [[]]
        calm = run.results()

    print("\n## With faults", flush=True)
    with network.capture(folder / "training.pcap"), Run(network, folder / "faults") as run:
        for name in ADDRESSES:
            run.start(name)
        run.await_step("b", arguments.steps // 10)
        run.kill("b")
        print(f"b was killed at step {(killed := run.step_of('a'))}", flush=True)
        run.start("b")
        run.await_step("b", killed + 2)
        print(f"b is back at step {run.step_of('b')}", flush=True)
        with network.cut("a", "d") as dropped:
            before = run.step_of("a")
            time.sleep(CUT_SECONDS)
        print(f"the cut lasted from step {before} to {run.step_of('a')}, and dropped {dropped[0]} packets")
        checks["the cut hit a link in use"] = dropped[0] > 0 and before < arguments.steps
        faulty = run.results()

    checks["b went on from the network's step"] = faulty["b"]["first step"] >= killed
    checks["no rank is lost at the end"] = not any(result["lost ranks"] for result in faulty.values())
    checks["all four end with the same weights"] = len({result["weights"] for result in faulty.values()}) == 1
    gap = faulty["a"]["accuracy"] - calm["a"]["accuracy"]
    checks[f"within 1 point of the run without faults ({gap:+.2f})"] = abs(gap) <= 1
    return checks | search_capture(network, folder)


def search_capture(network, folder):
    sent = b"".join(path.read_bytes() for path in (folder / "faults").glob("*.excerpts"))
    excerpts = [sent[start : start + EXCERPT_BYTES] for start in range(0, len(sent), EXCERPT_BYTES)]
    excerpts = excerpts[:: 1 + len(excerpts) // 500]
    with network.capture(folder / "control.pcap"):
        network.send_plainly(b"".join(excerpts), PORT)
        time.sleep(1)  # for tcpdump to write the last packets
    training, control = ((folder / f"{name}.pcap").read_bytes() for name in ("training", "control"))
    found, controls = (sum(excerpt in capture for excerpt in excerpts) for capture in (training, control))
    print(f"the capture of the training has {len(training) / 1e6:.0f} MB")
    return {
        f"{found} of {len(excerpts)} excerpts of frames are in the capture": not found
        and len(training) > len(sent),
        f"{controls} of them are in a capture of plain TCP": controls > 0.9 * len(excerpts),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--megabits", type=float, default=10, help="each site's rate, in each direction")
    parser.add_argument("--timeout", type=float, default=30)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--data-dir", type=Path, default=tasks.DATA)
    parser.add_argument("--site-folder", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.site_folder:
        train(arguments)
        sys.exit()
    enter_own_network()
    with tempfile.TemporaryDirectory() as temporary:
        outcomes = compare(arguments, Path(temporary))
    print("", *(f"{'ok    ' if held else 'FAILED'} {check}" for check, held in outcomes.items()), sep="\n")
    sys.exit(not all(outcomes.values()))
