"""Wires between sites, each site with its real gRPC process, on loopback."""

import json
import logging
import os
import random
import signal
import socket
import ssl
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from loopback_sites import Relay, dialling, eventually, free_addresses, make_sites, start_process

from torchdqn import NetworkError, __version__
from torchdqn._group import startup
from torchdqn._group.manager import Manager
from torchdqn._links.sites import SiteTransport
from torchdqn._links.sites.address import Address
from torchdqn._links.sites.files import read_site
from torchdqn._links.sites.sidecar.protocol import PIECE_BYTES, WINDOW_BYTES
from torchdqn._links.transport import WireClosed
from torchdqn._links.world import World


class Lab:
    """Starts sites in this process, and ends them after the test."""

    def __init__(self):
        self.pool = ThreadPoolExecutor(12)
        self.cancelled = threading.Event()
        self.transports = []
        self.timeout = 300

    def start(self, site, purpose="train"):
        self.transports.append(transport := SiteTransport(site, purpose))
        transport.rank = site.rank
        transport.prepare(self.timeout)
        return transport

    def ask(self, transport, peer):
        return self.pool.submit(transport.connect, peer, self.cancelled)

    def pair(self, one, other):
        asked = [self.ask(one, other.rank), self.ask(other, one.rank)]
        return [future.result(60) for future in asked]


@pytest.fixture
def lab():
    lab = Lab()
    yield lab
    lab.cancelled.set()
    list(lab.pool.map(SiteTransport.close, lab.transports))
    lab.pool.shutdown()


def advice(transport, peer):
    return (transport.obstacle(peer) or [""])[0]


def connect(site, timeout):
    return Manager(World(site.rank, site.size, site=site)).connect(site.topology, {}, timeout=timeout)


def frames(seed, count):
    generator = random.Random(seed)
    sizes = (1, 100, 5000, PIECE_BYTES)
    return [generator.randbytes(generator.choice(sizes)) for _ in range(count)]


def assert_carries(lab, one, other, count=8):
    """Both ways at once."""
    sent = frames(0, count), frames(1, count)
    for wire, own in zip((one, other), sent, strict=True):
        lab.pool.submit(lambda wire=wire, own=own: [wire.send(frame) for frame in own])
    for wire, expected in zip((other, one), sent, strict=True):
        assert [bytes(wire.receive()) for _ in expected] == expected


@pytest.mark.parametrize("listening", [(True, True), (True, False), (False, True)])
def test_wires_carry_frames_whoever_dials_and_end_after_the_last(lab, listening):
    sites = make_sites(*listening)
    a, b = map(lab.start, sites)
    one, other = lab.pair(a, b)
    assert_carries(lab, one, other)

    other.send(b"never read")
    one.send(b"last")
    one.close()
    a.close()
    assert other.receive() == b"last"
    with pytest.raises(WireClosed) as theirs:
        other.receive()
    with pytest.raises(WireClosed) as own:
        one.send(b"late")
    assert (theirs.value.gone, own.value.gone) == (True, False)
    assert_carries(lab, *lab.pair(lab.start(sites[0]), b))


def test_the_keys_of_the_first_released_format_still_connect(lab):
    [address] = free_addresses(1)
    a, b = (read_site(Path(__file__).parents[1] / "released" / "sites_v1" / f"{name}.toml") for name in "ab")
    a, b = replace(dialling(a, 0, address), listen=address), dialling(b, 0, address)
    assert_carries(lab, *lab.pair(lab.start(a), lab.start(b)))


def test_connections_that_are_reset_or_fall_silent_lose_and_repeat_nothing(lab):
    a, b = make_sites(True, False)
    lab.timeout = 5
    with Relay(a.listen) as relay:
        relay.budget = 1_000_000
        pair = lab.pair(lab.start(a), lab.start(dialling(b, 0, relay.address)))
        assert_carries(lab, *pair, count=300)
        assert relay.connections >= 5

        relay.budget = float("inf")
        relay.reset()
        assert_carries(lab, *pair)
        before = relay.connections
        relay.mute()
        assert_carries(lab, *pair, count=20)
        assert relay.connections > before


def test_no_frame_travels_in_the_clear_or_through_a_proxy_of_the_environment(lab, monkeypatch):
    a, b = make_sites(True, False)
    with Relay(a.listen) as relay, Relay(a.listen) as proxy:
        for name in ("https_proxy", "http_proxy", "grpc_proxy"):
            monkeypatch.setenv(name, f"http://{proxy.address}")
        for name in ("no_proxy", "no_grpc_proxy"):
            monkeypatch.delenv(name, raising=False)
        monkeypatch.setenv("GRPC_ADDRESS_HTTP_PROXY", str(proxy.address))
        monkeypatch.setenv("GRPC_ADDRESS_HTTP_PROXY_ENABLED_ADDRESSES", "127.0.0.1")
        one, other = lab.pair(lab.start(a), lab.start(dialling(b, 0, relay.address)))
        one.send(b"a secret" * 1000)
        assert other.receive() == b"a secret" * 1000
        assert len(relay.seen) > 8000
        assert b"a secret" not in relay.seen
        assert proxy.connections == 0


def test_a_sender_waits_while_its_link_is_cut_and_holds_up_no_other_link(lab):
    a, b, c = make_sites(True, False, False)
    with Relay(a.listen) as relay:
        hub = lab.start(a)
        one, other = lab.pair(hub, lab.start(dialling(b, 0, relay.address)))
        bystanders = lab.pair(hub, lab.start(c))
        relay.mute()
        frame, sent = bytes(PIECE_BYTES), 0
        while one.send_nowait(frame):
            sent += 1
        assert 0.9 * WINDOW_BYTES < sent * PIECE_BYTES <= WINDOW_BYTES
        blocked = lab.pool.submit(one.send, b"more")
        assert_carries(lab, *bystanders)
        assert not blocked.done()
        relay.reset()
        assert [len(other.receive()) for _ in range(sent + 1)] == [PIECE_BYTES] * sent + [4]
        blocked.result()


def call(site, callers):
    """What each of ``callers``, a pair of keys and messages, gets from ``site``."""
    request = json.dumps({name: [str(site.listen), *rest] for name, rest in callers.items()})
    program = [sys.executable, Path(__file__).with_name("site_caller.py")]
    return json.loads(subprocess.check_output(program, input=request, text=True))


def test_callers_without_the_right_key_get_nothing_and_disturb_nothing(lab):
    sites, foreign = make_sites(True, False, False, False), make_sites(True, False)[1].keys
    a, b = map(lab.start, sites[:2])
    pair = lab.pair(a, b)
    awaited = lab.ask(a, 2)
    authority = sites[0].keys.authority
    own = [[authority, site.keys.key, site.keys.certificate] for site in sites]

    def greeting(**changes):
        return json.dumps(
            {"version": __version__, "purpose": "train", "process": "x", "received": {}, **changes}
        )

    callers = {
        "no TLS": (None, [greeting()]),
        "no key": ([authority], [greeting()]),
        "another network": ([authority, foreign.key, foreign.certificate], [greeting()]),
        "a rank that is no neighbour": (own[3], [greeting(rank=2)]),
        "the site's own rank": (own[0], [greeting(rank=2)]),
        "a copy of a running rank": (own[1], [greeting(rank=2)]),
        "a damaged greeting": (own[2], ["[1, 2"]),
        "another release": (own[2], [greeting(version=1)]),
    }

    with socket.create_connection(sites[0].listen), socket.create_connection(sites[0].listen) as browser:
        browser.sendall(b"GET / HTTP/1.1\r\n\r\n")
        results = call(sites[0], callers)
    assert {name: result["received"] for name, result in results.items()} == dict.fromkeys(callers, 0)
    assert {results[name]["code"] for name in ("no TLS", "no key", "another network")} == {"UNAVAILABLE"}
    assert "has not asked for this link" in results["a rank that is no neighbour"]["details"]
    assert "two processes use the site file of rank 1" in results["a copy of a running rank"]["details"]
    assert f"different releases of torchdqn, 0.2.0 and {__version__}" in results["another release"]["details"]
    assert not awaited.done()
    assert_carries(lab, *pair)
    assert call(sites[0], {"the right key": (own[2], [greeting()])})["the right key"]["received"] > 0


@pytest.mark.skipif(sys.platform != "linux", reason="reads a process's peak memory from /proc")
def test_a_message_that_is_too_large_is_refused_before_it_takes_memory(lab):
    a, b = make_sites(True, False)
    transport = lab.start(a)
    lab.ask(transport, 1)

    def peak_bytes():
        status = Path(f"/proc/{transport._sidecar._process.pid}/status").read_text()
        return 1024 * int(status.split("VmHWM:")[1].split()[0])

    before, keys = peak_bytes(), [b.keys.authority, b.keys.key, b.keys.certificate]
    assert call(a, {"large": (keys, ["x" * 40_000_000])})["large"]["code"] == "RESOURCE_EXHAUSTED"
    assert peak_bytes() - before < 20_000_000


def test_a_dialling_site_names_what_is_in_the_way(lab):
    a, b, c = make_sites(True, True, False)
    foreign = make_sites(True, False)[0]
    running = lab.start(a, purpose="check")
    lab.ask(running, 2)
    lab.start(foreign)
    with Relay(a.listen) as relay:
        relay.refusing = True
        cases = [
            (0, a.listen, "one runs --check while the other is training"),
            (1, a.listen, "another site of this network answers"),
            (2, foreign.listen, "has a key of another network"),
            (3, b.listen, "nothing listens at"),
            (4, relay.address, "hangs up"),
        ]
        transport = lab.start(
            replace(c, names=tuple("abcde"), addresses=tuple(address for _, address, _ in cases))
        )
        for peer, _, _ in cases:
            lab.ask(transport, peer)
        for peer, _, cause in cases:
            eventually(lambda peer=peer, cause=cause: cause in advice(transport, peer))


def test_an_attempt_that_a_cut_swallowed_does_not_hold_up_the_next(lab):
    a, b = make_sites(True, False)
    with Relay(a.listen) as relay:
        relay.swallowing = True
        listener, dialler = lab.start(a), lab.start(dialling(b, 0, relay.address))
        asked = lab.ask(listener, 1), lab.ask(dialler, 0)
        eventually(lambda: relay.connections)
        relay.swallowing = False
        obstacles = set()
        eventually(lambda: obstacles.add(advice(dialler, 0)) or asked[1].done())
        assert not [text for text in obstacles if "does not answer" in text], "the first attempt ran out"
        assert_carries(lab, *(future.result(60) for future in asked))


def test_a_site_says_whom_it_waits_for_and_joins_one_that_starts_later(lab, monkeypatch, caplog):
    monkeypatch.setattr(startup, "QUIET_SECONDS", 0)
    a, b = make_sites(True, False)
    with caplog.at_level(logging.WARNING, "torchdqn"):
        early = lab.pool.submit(connect, b, timeout=300)
        notice = f"site b is waiting for site a (rank 0): nothing listens at {a.listen}"
        try:
            eventually(lambda: notice in caplog.text)
        finally:
            connections = connect(a, timeout=300), early.result(60)
            list(lab.pool.map(lambda connection: connection.close(), connections))
    assert "site b is connected to site a" in caplog.text
    assert connections[1].links.start_timeout >= 30 * 60


def test_raising_the_timeout_is_advised_for_a_late_site_and_not_for_a_wrong_key(lab):
    (a, late), (_, foreign) = make_sites(True, False), make_sites(True, False)
    lab.start(a)
    callers = [dialling(late, 0, *free_addresses(1)), dialling(foreign, 0, a.listen)]
    errors = [future.exception(60) for future in [lab.pool.submit(connect, b, 0.4) for b in callers]]
    for error in errors:
        assert isinstance(error, NetworkError)
        assert str(error).startswith("site a (rank 0) did not connect to site b (rank 1)")
    assert "nothing listens" in str(errors[0]) and "raise timeout" in str(errors[0])
    assert "a key of another network" in str(errors[1]) and "timeout" not in str(errors[1])


def end_tls(server, folder):
    """Answer like a proxy with a certificate of its own."""
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=proxy")
    dates = datetime(2000, 1, 1, tzinfo=UTC), datetime(3000, 1, 1, tzinfo=UTC)
    certificate = x509.CertificateBuilder(name, name, key.public_key(), 1, *dates).sign(key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (folder / "proxy.pem").write_bytes(certificate.public_bytes(pem) + secret)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(folder / "proxy.pem")
    with suppress(OSError):
        while caller := server.accept()[0]:
            with caller, suppress(OSError):
                context.wrap_socket(caller, server_side=True).close()


def test_a_proxy_that_ends_tls_is_not_taken_for_another_network(lab, tmp_path):
    _, b = make_sites(True, False)
    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=end_tls, args=(server, tmp_path), daemon=True).start()
        transport = lab.start(dialling(b, 0, Address(*server.getsockname())))
        lab.ask(transport, 0)
        eventually(lambda: "has not answered yet" not in advice(transport, 0))
        assert "a proxy or firewall on the way ends TLS" in advice(transport, 0)
        server.shutdown(socket.SHUT_RDWR)


def test_signals_to_the_whole_job_and_a_start_up_file_that_prints_leave_grpc_running(
    lab, monkeypatch, tmp_path
):
    printing = "import os; print('buffered'); os.write(1, b'Welcome\\nto the cluster')"
    (tmp_path / "sitecustomize.py").write_text(printing)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    a, b = lab.pool.map(lab.start, make_sites(True, False), timeout=60)
    pair = lab.pair(a, b)
    for number in (signal.SIGUSR1, signal.SIGUSR2, signal.SIGHUP, signal.SIGTERM, signal.SIGINT):
        a._sidecar._process.send_signal(number)
    assert_carries(lab, *pair)


def test_a_port_that_is_taken_is_named(lab, monkeypatch):
    monkeypatch.setattr("torchdqn._links.sites.process._PORT_SECONDS", 0)
    a, _ = make_sites(True, False)
    lab.start(a)
    with pytest.raises(OSError, match=f"site a .rank 0. cannot listen on {a.listen}: another program holds"):
        lab.start(a)


def test_a_site_that_vanishes_without_a_word_is_gone_only_once_it_starts_again(lab):
    a, b = make_sites(True, False)
    first, transport = lab.start(a), lab.start(b)
    lost, wire = lab.pair(first, transport)
    first._sidecar._process.kill()
    with pytest.raises(WireClosed, match="the process that runs gRPC") as error:
        lost.receive()
    assert not error.value.gone
    eventually(lambda: "nothing listens" in advice(transport, 0))
    assert wire.ending is None

    asked = lab.ask(first, 1)  # which starts another gRPC process
    with pytest.raises(WireClosed) as error:
        wire.receive()
    assert error.value.gone
    assert_carries(lab, lab.ask(transport, 0).result(60), asked.result(60))


def fork_a_worker(site):
    wire = SiteTransport(site).connect(1, threading.Event())
    if (worker := os.fork()) == 0:
        signal.alarm(300)
        signal.pause()
    wire.send(b"%d" % worker)
    wire.receive()


def test_a_killed_site_is_gone_at_once_and_frees_its_port_although_its_worker_lives(lab):
    a, b = make_sites(True, False)
    trainer = start_process(fork_a_worker, a)
    wire = lab.ask(lab.start(b), 0).result(120)
    worker = int(bytes(wire.receive()))
    try:
        trainer.kill()
        assert lab.pool.submit(wire.receive).exception(60).gone
        assert lab.start(a)._sidecar._process.poll() is None
    finally:
        os.kill(worker, signal.SIGKILL)
