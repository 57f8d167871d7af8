"""Sites without an open port: through a real HTTP proxy, and through a forward by real OpenSSH."""

import contextlib
import os
import shutil
import socket
import subprocess
import threading
from dataclasses import replace

import pytest
from loopback_sites import dialling, eventually, free_addresses, make_sites
from test_site_wires import advice, assert_carries, end_tls, lab  # noqa: F401  (lab is a fixture)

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
