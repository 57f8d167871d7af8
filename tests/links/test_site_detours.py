"""Sites without an open port: through a real HTTP proxy, and through a forward by real OpenSSH."""

import contextlib
import ctypes
import getpass
import json
import multiprocessing
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest
from loopback_sites import dialling, eventually, free_addresses, make_sites
from site_network import Machine
from test_site_training import make_model, take_step, weights
from test_site_wires import advice, assert_carries, end_tls, lab  # noqa: F401  (lab is a fixture)

from torchdqn import AdaDQN, NetworkError
from torchdqn._cli.main import main
from torchdqn._links.sites.address import Address
from torchdqn._links.sites.files import read_site, write_sites

# ruff: noqa: F811

CLONE_NEWNS, CLONE_NEWNET = 0x20000, 0x40000000
SSHD = shutil.which("sshd", path=f"{os.environ['PATH']}:/usr/sbin")
FORWARDER = "10.0.1.1"
# As in docs/security.md.
SSHD_SETTINGS = "GatewayPorts yes\nAllowTcpForwarding remote\nClientAliveInterval 10\nMaxSessions 0\n"


@contextlib.contextmanager
def running(*command):
    with subprocess.Popen(list(map(str, command)), stdin=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


def answers(address):
    with socket.socket() as probe:
        return not probe.connect_ex(tuple(address))


@pytest.mark.skipif(not shutil.which("tinyproxy"), reason="needs tinyproxy")
def test_a_site_dials_through_the_proxy_in_its_file_and_names_what_that_refuses(lab, tmp_path, monkeypatch):
    for name in ("no_proxy", "no_grpc_proxy"):
        monkeypatch.setenv(name, "127.0.0.1")
    (a, b), (proxy, stopped, barred) = make_sites(True, False), free_addresses(3)
    with socket.create_server(("127.0.0.1", 0)) as server:
        web = Address(*server.getsockname())
        threading.Thread(target=end_tls, args=(server, tmp_path), daemon=True).start()
        settings = [f"Port {proxy.port}", "Listen 127.0.0.1", "BasicAuth clinic secret", "Timeout 60"]
        settings += [f"ConnectPort {address.port}" for address in (a.listen, stopped, web)]
        (tmp_path / "proxy.conf").write_text("\n".join([*settings, f'LogFile "{tmp_path}/proxy.log"', ""]))
        [path] = write_sites([b], tmp_path)
        path.write_text(path.read_text().replace('# proxy = "proxy.example.org:3128"', 'proxy = "PROXY"'))
        path.write_text(path.read_text().replace("PROXY", f"clinic:secret@{proxy}"))
        b = read_site(path)
        with running("tinyproxy", "-d", "-c", tmp_path / "proxy.conf") as process:
            eventually(lambda: answers(proxy))
            at_a, at_b = (
                lab.start(a),
                lab.start(replace(b, names=tuple("abcde"), addresses=(a.listen, None, stopped, barred, web))),
            )
            assert_carries(lab, *lab.pair(at_a, at_b))
            assert f"CONNECT {a.listen}" in (tmp_path / "proxy.log").read_text()
            stranger = lab.start(replace(dialling(b, 0, stopped), proxy=f"http://{proxy}"))
            cases = [
                (at_b, 2, f"the proxy {proxy} cannot reach {stopped}"),
                (at_b, 3, "have it allow CONNECT to that port"),
                (at_b, 4, "a proxy or firewall on the way ends TLS"),
                (stranger, 0, "wants a login"),
            ]
            for transport, peer, _ in cases:
                lab.ask(transport, peer)
            for transport, peer, cause in cases:
                eventually(lambda t=transport, peer=peer, cause=cause: cause in advice(t, peer))
                assert "secret" not in advice(transport, peer) + repr(b)
            process.kill()
            eventually(lambda: f"the proxy {proxy} cannot be reached" in advice(at_b, 0))
        server.shutdown(socket.SHUT_RDWR)


def train(name, machine):
    """As a site on that machine, until the file "end" appears."""
    with Path(f"/proc/{machine}/ns/net").open() as network:
        assert not ctypes.CDLL(None).setns(network.fileno(), CLONE_NEWNET)
    os.environ["TORCHDQN_SITE"] = f"{name}/{name}.toml"
    model, error = make_model(seed := ord(name)), None
    first = weights(model)
    try:
        with AdaDQN(model.parameters(), lr=0.01, on_failure="continue") as optimizer:
            optimizer.connect()
            while True:
                take_step(model, optimizer, seed)
                time.sleep(0.05)
                if optimizer.all_reduce(float(Path("end").exists()), "max"):
                    break
    except NetworkError as failure:
        error = str(failure)
    result = {"weights": weights(model), "moved": weights(model) != first, "error": error}
    Path(name, "result").write_text(json.dumps(result | {"steps": optimizer.stats.steps}))


def sees(name, members, after=0):
    """The step of a site that trains with just these members, once it is past ``after``."""
    with contextlib.suppress(OSError, ValueError):
        status = json.loads(Path(name, f"{name}.status").read_text())
        if (status["members"], status["missing"]) == (list(members), []) and status["step"] > after:
            return status["step"]
    return None


def run_behind_a_forwarder(folder):
    """This process becomes the forwarding machine. None if it may not have namespaces of its own."""
    if ctypes.CDLL(None).unshare(CLONE_NEWNET | CLONE_NEWNS):
        return None
    os.environ["TORCHDQN_OWN_NETWORK"] = "1"
    os.chdir(folder)
    forwarder, machines = Machine(own=True), {name: Machine() for name in "abcd"}
    for command in (
        "mount --make-rprivate /",
        "mount -t tmpfs run /run",
        "mkdir /run/sshd",
        "ip link set lo up",
    ):
        forwarder.run(command)
    for number, (name, machine) in enumerate(machines.items(), 1):
        forwarder.attach(machine, f"to-{name}", f"10.0.{number}.2")
        machine.run("ip link set lo up")
    forwarder.run("tee /proc/sys/net/ipv4/ip_forward", "0")  # no site can reach another

    ports = {"a": 7001, "b": 7002}
    for name in ("host", *ports):
        subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", f"{name}.key"], check=True)
    options = 'restrict,port-forwarding,permitlisten="{}" {}'
    Path("keys").write_text(
        "".join(options.format(p, Path(f"{n}.key.pub").read_text()) for n, p in ports.items())
    )
    Path("hosts").write_text(f"{FORWARDER} {Path('host.key.pub').read_text()}")
    own = f"HostKey {folder}/host.key\nAuthorizedKeysFile {folder}/keys\nStrictModes no\nPidFile none\n"
    Path("sshd.conf").write_text(own + SSHD_SETTINGS)

    def admin(*words):
        assert main(["network", "--admin", "admin.toml", *words]) == 0

    def start(name):
        Path(name).mkdir(exist_ok=True)
        shutil.copy(f"sites/{name}.toml", name)
        process = multiprocessing.get_context("fork").Process(target=train, args=(name, machines[name].pid))
        process.start()
        stack.callback(process.kill)
        return process

    def result(name):
        sites[name].join(60)
        return json.loads(Path(name, "result").read_text())

    with contextlib.ExitStack() as stack:
        stack.enter_context(running(SSHD, "-D", "-e", "-f", folder / "sshd.conf"))
        eventually(lambda: answers((FORWARDER, 22)))
        for name, port in ports.items():
            ssh = f"ssh -F none -i {name}.key -o IdentitiesOnly=yes -o IdentityAgent=none -o BatchMode=yes"
            ssh += " -o UserKnownHostsFile=hosts -N -o ExitOnForwardFailure=yes -o ServerAliveInterval=10"
            ssh += f" -R {port}:127.0.0.1:7000 {getpass.getuser()}@{FORWARDER}"
            stack.enter_context(running(*machines[name].prefix, *ssh.split()))
        listens = [f"--listen={name}=127.0.0.1:7000" for name in ports]
        admin(*(f"{name}={FORWARDER}:{port}" for name, port in ports.items()), "c", *listens)
        sites = {name: start(name) for name in "abc"}
        step = eventually(lambda: sees("a", "abc"))

        admin("--add", "d")
        sites["d"] = start("d")
        step = eventually(lambda: sees("d", "abcd", step + 3))
        listening = [
            line.split()[3] for each in machines.values() for line in each.run("ss -Hltn").splitlines()
        ]

        admin("--remove", "c")
        shutil.copy("sites/roster.toml", "d")
        removed = result("c")
        step = eventually(lambda: sees("a", "abd", removed["steps"] + 3))
        sites["c"] = start("c")
        again = result("c")
        eventually(lambda: sees("b", "abd", step + 3))
        Path("end").touch()
        return listening, removed, again, [result(name) for name in "abd"]


@pytest.mark.skipif(
    sys.platform != "linux" or not all([SSHD, *map(shutil.which, ("ssh", "ip", "unshare", "nsenter"))]),
    reason="needs Linux, OpenSSH's client and server, and iproute2",
)
def test_behind_an_ssh_forward_a_fourth_site_is_added_and_one_is_removed_in_one_run(tmp_path):
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as child:
        results = child.submit(run_behind_a_forwarder, tmp_path).result()
    if results is None:
        pytest.skip("needs the right to make network and mount namespaces")
    listening, removed, again, (a, b, d) = results
    assert len(listening) == 2
    assert all("127.0.0.1" in address for address in listening)
    assert a == b == d
    assert (a["error"], a["moved"]) == (None, True)
    assert removed["moved"]
    assert removed["steps"] < a["steps"]
    assert (again["moved"], again["steps"]) == (False, 0)
    assert all("was removed from the network" in each["error"] for each in (removed, again))
    assert "site c (rank 2) was refused at" in "".join(
        path.read_text() for path in tmp_path.glob("[ab]/*.log")
    )
