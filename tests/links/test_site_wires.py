"""Wires between sites, each site with its real gRPC process, on loopback."""

import json
import logging
import os
import random
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pytest
from loopback_sites import Relay, dialling, eventually, free_addresses, make_sites, start_process

from torchdqn._links.sites import SiteTransport, transport
from torchdqn._links.sites.files import read_site
from torchdqn._links.sites.sidecar.protocol import PIECE_BYTES
from torchdqn._links.sites.wires import WINDOW_BYTES, Switchboard
from torchdqn._links.transport import WireClosed


class Lab:
    """Starts sites in this process, and ends them after the test."""

    def __init__(self):
        self.pool = ThreadPoolExecutor(12)
        self.cancelled = threading.Event()
        self.boards = []
        self.timeout = 300

    def start(self, site, purpose="train"):
        self.boards.append(Switchboard(site, purpose))
        self.boards[-1].rank = site.rank
        return self.boards[-1]

    def ask(self, board, peer, connection=0):
        return self.pool.submit(board.connect, peer, connection, self.timeout, self.cancelled)

    def pair(self, one, other, connection=0):
        asked = [self.ask(one, other.rank, connection), self.ask(other, one.rank, connection)]
        return [future.result(60) for future in asked]


@pytest.fixture
def lab():
    lab = Lab()
    yield lab
    lab.cancelled.set()
    list(lab.pool.map(Switchboard.close, lab.boards))
    lab.pool.shutdown()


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
    a, b = map(lab.start, make_sites(*listening))
    first, second = lab.pair(a, b), lab.pair(a, b, connection=1)
    second[0].send(b"for the second connection")
    assert_carries(lab, *first)
    assert second[1].receive() == b"for the second connection"

    first[1].send(b"never read")
    first[0].send(b"last")
    first[0].close()
    assert first[1].receive() == b"last"
    with pytest.raises(WireClosed) as theirs:
        first[1].receive()
    with pytest.raises(WireClosed) as own:
        first[0].send(b"late")
    assert (theirs.value.gone, own.value.gone) == (True, False)
    assert_carries(lab, *lab.pair(a, b))
    assert_carries(lab, *second)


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


def test_a_sender_waits_for_its_reader_and_one_that_does_not_is_dropped(lab):
    a, b = map(lab.start, make_sites(True, False))
    (one, other), bystanders = lab.pair(a, b), lab.pair(a, b, connection=1)
    frame, sent = bytes(PIECE_BYTES), 0
    while one.send_nowait(frame):
        sent += 1
    assert 0.9 * WINDOW_BYTES < sent * PIECE_BYTES <= WINDOW_BYTES
    assert_carries(lab, *bystanders)
    blocked = lab.pool.submit(one.send, b"more")
    assert [len(other.receive()) for _ in range(sent + 1)] == [PIECE_BYTES] * sent + [4]
    blocked.result()

    with suppress(WireClosed):
        for _ in range(sent + 10):
            one.in_flight = 0
            one.send(frame)
    eventually(lambda: other.ending)
    assert "more than this site had room for" in other.ending[0]
    assert len(other.frames) <= sent
    assert_carries(lab, *bystanders)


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
        return json.dumps({"version": 1, "purpose": "train", "process": "x", "received": {}, **changes})

    callers = {
        "no TLS": (None, [greeting()]),
        "no key": ([authority], [greeting()]),
        "another network": ([authority, foreign.key, foreign.certificate], [greeting()]),
        "a rank that is no neighbour": (own[3], [greeting(rank=2)]),
        "the site's own rank": (own[0], [greeting(rank=2)]),
        "a copy of a running rank": (own[1], [greeting(rank=2)]),
        "a damaged greeting": (own[2], ["[1, 2"]),
        "another release": (own[2], [greeting(version=2)]),
    }

    with socket.create_connection(sites[0].listen), socket.create_connection(sites[0].listen) as browser:
        browser.sendall(b"GET / HTTP/1.1\r\n\r\n")
        results = call(sites[0], callers)
    assert {name: result["received"] for name, result in results.items()} == dict.fromkeys(callers, 0)
    assert {results[name]["code"] for name in ("no TLS", "no key", "another network")} == {"UNAVAILABLE"}
    assert "has not asked for this link" in results["a rank that is no neighbour"]["details"]
    assert "two processes use the site file of rank 1" in results["a copy of a running rank"]["details"]
    assert "different releases" in results["another release"]["details"]
    assert not awaited.done()
    assert_carries(lab, *pair)
    assert call(sites[0], {"the right key": (own[2], [greeting()])})["the right key"]["received"] > 0


@pytest.mark.skipif(sys.platform != "linux", reason="reads a process's peak memory from /proc")
def test_a_message_that_is_too_large_is_refused_before_it_takes_memory(lab):
    a, b = make_sites(True, False)
    board = lab.start(a)
    lab.ask(board, 1)

    def peak_bytes():
        status = Path(f"/proc/{board._sidecar._process.pid}/status").read_text()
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
        board = lab.start(replace(c, addresses=tuple(address for _, address, _ in cases)))
        for peer, _, _ in cases:
            lab.ask(board, peer)
        for peer, _, cause in cases:
            eventually(lambda peer=peer, cause=cause: cause in board.obstacle(peer))


def test_an_attempt_that_a_cut_swallowed_does_not_hold_up_the_next(lab):
    a, b = make_sites(True, False)
    with Relay(a.listen) as relay:
        relay.swallowing = True
        listener, dialler = lab.start(a), lab.start(dialling(b, 0, relay.address))
        asked = lab.ask(listener, 1), lab.ask(dialler, 0)
        eventually(lambda: relay.connections)
        relay.swallowing = False
        obstacles = set()
        eventually(lambda: obstacles.add(dialler.obstacle(0)) or asked[1].done())
        assert not [text for text in obstacles if "does not answer" in text], "the first attempt ran out"
        assert_carries(lab, *(future.result(60) for future in asked))


def test_a_site_says_whom_it_waits_for_and_joins_one_that_starts_later(lab, monkeypatch, caplog):
    monkeypatch.setattr(transport, "_QUIET_SECONDS", 0)
    a, b = make_sites(True, False)
    early = SiteTransport(b, 0, timeout=5)
    try:
        with caplog.at_level(logging.WARNING, "torchdqn"):
            asked = lab.pool.submit(early.connect, 0, lab.cancelled)
            notice = f"site b is waiting for site a (rank 0): nothing listens at {a.listen}"
            eventually(lambda: notice in caplog.text)
            assert_carries(lab, lab.ask(lab.start(a), 1).result(60), asked.result(60))
        assert "site b is connected to site a" in caplog.text
        assert early.patience(300) >= 30 * 60
    finally:
        early.close()
        transport._close_ports()


def test_a_port_that_is_taken_is_named(lab, monkeypatch):
    monkeypatch.setattr("torchdqn._links.sites.process._PORT_SECONDS", 0)
    a, _ = make_sites(True, False)
    lab.start(a)
    with pytest.raises(OSError, match=f"site a .rank 0. cannot listen on {a.listen}: another program holds"):
        lab.start(a)


def test_a_site_that_vanishes_without_a_word_is_gone_only_once_it_starts_again(lab):
    a, b = make_sites(True, False)
    first, board = lab.start(a), lab.start(b)
    lost, wire = lab.pair(first, board)
    first._sidecar._process.kill()
    with pytest.raises(WireClosed, match="the process that runs gRPC") as error:
        lost.receive()
    assert not error.value.gone
    eventually(lambda: "nothing listens" in board.obstacle(0))
    assert wire.ending is None

    second = lab.start(a)
    asked = lab.ask(second, 1)
    with pytest.raises(WireClosed) as error:
        wire.receive()
    assert error.value.gone
    assert_carries(lab, lab.ask(board, 0).result(60), asked.result(60))


def fork_a_worker(site):
    wire = SiteTransport(site, 0, timeout=300).connect(1, threading.Event())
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
        assert lab.start(a).running
    finally:
        os.kill(worker, signal.SIGKILL)
