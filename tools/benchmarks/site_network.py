"""Four machines behind firewalls, as network namespaces around a router. The router is the script's own.

The sites a, b and c have a public address each and accept one port. Site d lies behind NAT and accepts none.
"""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

PORT = 7000
ADDRESSES = {"a": "10.0.1.2", "b": "10.0.2.2", "c": "10.0.3.2", "d": None}
_NAT_ADDRESS, _PRIVATE_ADDRESS = "10.0.4.2", "192.168.0.2"

_FIREWALL = """table inet firewall { chain input {
    type filter hook input priority 0; policy drop;
    ct state established,related accept
    %s
}; }"""
_NAT = """table ip nat {
    chain out { type nat hook postrouting priority 100; oifname "wan" masquerade; }
    chain through {
        type filter hook forward priority 0; policy drop;
        ct state established,related accept
        oifname "wan" accept
    }
}"""
_CUT = """table ip cut { chain through {
    type filter hook forward priority 0;
    ip saddr { %s, %s } ip daddr { %s, %s } counter drop
}; }"""
_SERVE = """
import socket, sys
server = socket.create_server(("", int(sys.argv[1])))
print(flush=True)
server.accept()[0].makefile("rb").read()
"""
_SEND = """
import socket, sys
with socket.create_connection((sys.argv[1], int(sys.argv[2])), timeout=3) as connection:
    connection.sendall(sys.stdin.buffer.read())
"""


class Machine:
    """A network namespace, which lasts as long as this script."""

    def __init__(self, own=False):
        assert "TORCHDQN_OWN_NETWORK" in os.environ, "never change the machine's own network"
        self.pid, self.prefix = os.getpid(), []
        if not own:
            holder = ["unshare", "--net", "sh", "-c", "echo; exec cat"]
            self._holder = subprocess.Popen(holder, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            self._holder.stdout.readline()
            self.pid, self.prefix = self._holder.pid, ["nsenter", f"--net=/proc/{self._holder.pid}/ns/net"]

    def run(self, command, text=None):
        return subprocess.check_output([*self.prefix, *command.split()], input=text, text=True)

    def attach(self, other, name, address, megabits=None):
        """Join ``other`` to this machine, which becomes its gateway."""
        gateway = address.rpartition(".")[0] + ".1"
        self.run(f"ip link add {name} type veth peer name wan netns {other.pid}")
        for machine, device, own in ((self, name, gateway), (other, "wan", address)):
            machine.run(f"ip address add {own}/24 dev {device}")
            machine.run(f"ip link set {device} up")
            if megabits:
                machine.run(
                    f"tc qdisc add dev {device} root tbf rate {megabits}mbit burst 16kb latency 100ms"
                )
        other.run(f"ip route add default via {gateway}")
        self.run("tee /proc/sys/net/ipv4/ip_forward", "1")

    def listening_ports(self):
        return sorted(int(line.split()[4].rpartition(":")[2]) for line in self.run("ss -Hltun").splitlines())


class Network:
    def __init__(self, megabits):
        self.router, nat = Machine(own=True), Machine()
        self.sites = {name: Machine() for name in ADDRESSES}
        self.router.attach(nat, "to-d", _NAT_ADDRESS, megabits)
        nat.run("nft -f -", _NAT)
        for name, address in ADDRESSES.items():
            if address:
                self.router.attach(self.sites[name], f"to-{name}", address, megabits)
            else:
                nat.attach(self.sites[name], "lan", _PRIVATE_ADDRESS)
            self.sites[name].run("nft -f -", _FIREWALL % (f"tcp dport {PORT} accept" if address else ""))
        self._nat = nat

    def send_plainly(self, data, port):
        """Whether plain TCP carries ``data`` from d to a server that is started at ``port`` of a."""
        serve = [*self.sites["a"].prefix, sys.executable, "-c", _SERVE, str(port)]
        send = [*self.sites["d"].prefix, sys.executable, "-c", _SEND, ADDRESSES["a"], str(port)]
        with subprocess.Popen(serve, stdout=subprocess.PIPE) as server:
            server.stdout.readline()
            if subprocess.run(send, input=data, capture_output=True).returncode:
                server.kill()
        return server.returncode == 0

    @contextmanager
    def cut(self, one, other):
        """Drop all packets between two sites. Afterwards the yielded list holds how many those were."""
        ends, dropped = tuple(ADDRESSES[name] or _NAT_ADDRESS for name in (one, other)), []
        self.router.run("nft -f -", _CUT % (ends * 2))
        try:
            yield dropped
        finally:
            dropped.append(int(self.router.run("nft list table ip cut").split("packets")[1].split()[0]))
            self.router.run("nft delete table ip cut")

    @contextmanager
    def capture(self, path: Path):
        """Record every packet that enters the router."""
        command = ["tcpdump", "-i", "any", "-Q", "in", "-n", "--immediate-mode", "-B", "65536", "-w", "-"]
        with (
            path.open("wb") as file,
            subprocess.Popen(command, stdout=file, stderr=subprocess.PIPE, text=True) as tcpdump,
        ):
            try:
                if not any("listening on" in line for line in tcpdump.stderr):
                    raise RuntimeError("tcpdump did not start")
                yield
            finally:
                tcpdump.send_signal(signal.SIGINT)
                print("tcpdump:", ", ".join(tcpdump.stderr.read().splitlines()))
