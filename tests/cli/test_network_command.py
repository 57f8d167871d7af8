"""``torchdqn network``: the files that it writes, and its check of the links."""

import os
import re
import threading
from pathlib import Path

import networkx as nx
import pytest
from loopback_sites import free_addresses

from torchdqn._cli.main import main
from torchdqn._links.sites.check import Measurement, check_links
from torchdqn._links.sites.files import read_site
from torchdqn._links.sites.graph import default_graph

EXAMPLE = ["a=203.0.113.5:7000", "b=lab.example.org:7000", "c"]  # only written down, never dialled


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TORCHDQN_SITE", raising=False)


def test_each_site_gets_a_file_that_only_its_owner_can_read(capsys):
    mask = os.umask(0)
    try:
        assert main(["network", *EXAMPLE, "--out", "keys"]) == 0
    finally:
        os.umask(mask)
    paths = sorted(Path("keys").iterdir())
    assert [(path.name, path.stat().st_mode & 0o777) for path in paths] == [
        (f"{name}.toml", 0o600) for name in "abc"
    ]
    sites = [read_site(path) for path in paths]
    assert [site.rank for site in sites] == [0, 1, 2]
    assert [str(site.listen) for site in sites] == ["0.0.0.0:7000", "0.0.0.0:7000", "None"]
    printed = capsys.readouterr().out
    for site in sites:
        assert list(map(str, site.addresses)) == ["203.0.113.5:7000", "lab.example.org:7000", "None"]
        assert site.topology.edges == ((0, 1), (0, 2), (1, 2))
        assert [site.keys.key in path.read_text() for path in paths] == [other is site for other in sites]
        assert paths[site.rank].read_text().count("BEGIN PRIVATE KEY") == 1
        assert site.keys.key.splitlines()[1] not in printed + repr(site)
        assert site.keys.fingerprint in printed


def test_keys_are_never_overwritten(capsys):
    main(["network", *EXAMPLE])
    before = {path: path.read_bytes() for path in Path("sites").iterdir()}
    assert main(["network", "z=127.0.0.1:7000", "c"]) == 2
    assert "c.toml exists" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path("sites").iterdir()} == before


def test_ranks_follow_the_order_given_with_a_graph_and_a_listening_address_of_ones_own():
    Path("graph.txt").write_text("zurich oslo\noslo bern\n")
    words = ["zurich", "oslo=[2001:db8::1]:443", "bern", "--topology", "graph.txt"]
    assert main(["network", *words, "--listen", "oslo=127.0.0.1:7001"]) == 0
    site = read_site(Path("sites/oslo.toml"))
    assert (site.rank, site.names, site.topology.edges) == (1, ("zurich", "oslo", "bern"), ((0, 1), (1, 2)))
    assert (str(site.addresses[1]), str(site.listen)) == ("[2001:db8::1]:443", "127.0.0.1:7001")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("a=127.0.0.1:1", "two or more sites"),
        ("a b", "no site has an address"),
        ("a=127.0.0.1:1 A", "two sites are named A"),
        ("a=127.0.0.1:1 b=127.0.0.1:1", "two sites have the address"),
        ("a=127.0.0.1 b", "write HOST:PORT"),
        ("a=127.0.0.1:70000 b", "no valid port"),
        ("a=127.0.0.256:1 b", "neither a host name nor an IP address"),
        ("a=0.0.0.0:1 b", "nobody can dial"),
        ("127.0.0.1:1 b", "cannot name a site"),
        ("../a=127.0.0.1:1 b", "cannot name a site"),
        ("a=127.0.0.1:1 b --listen b=127.0.0.1:2", "name a site that has an address"),
        ("a=127.0.0.1:1 b c --topology path.txt", "neither has an address"),
        ("a=127.0.0.1:1 b d --topology path.txt", "differ in the site c"),
        ("a=127.0.0.1:1 b --timeout 3", "belongs to --check"),
        ("--check", "needs this site's file"),
        ("--check a.toml", "TORCHDQN_SITE"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(words, message, capsys):
    Path("path.txt").write_text("a b\nb c\n")
    assert main(["network", *words.split()]) == 2
    assert message in capsys.readouterr().err
    assert not Path("sites").exists()


@pytest.mark.parametrize("size", [2, 3, 4, 5, 6, 9, 40])
def test_the_default_graph_can_be_dialled_and_outlives_any_one_site(size):
    for count in range(1, size + 1):
        listens = [rank >= size - count for rank in range(size)]
        topology = default_graph(listens)
        assert topology.size == size
        assert all(listens[a] or listens[b] for a, b in topology.edges)
        assert count == 1 or not list(nx.articulation_points(topology.graph))


def test_the_check_measures_a_neighbour_that_runs_it_too(capsys, monkeypatch):
    main(["network", f"a={free_addresses(1)[0]}", "b"])
    theirs = []
    other = threading.Thread(target=theirs.extend, args=[check_links(read_site(Path("sites/a.toml")), 60)])
    other.start()
    monkeypatch.setenv("TORCHDQN_SITE", "sites/b.toml")
    assert main(["network", "--check"]) == 0
    other.join()
    [(peer, result)] = theirs
    assert (peer, type(result)) == (1, Measurement)
    line = r"site a \(rank 0\): round trip (.+) ms, rate (.+) Mbit/s to it, (.+) Mbit/s from it"
    round_trip, *rates = map(float, re.search(line, capsys.readouterr().out).groups())
    assert round_trip > 0
    assert rates == pytest.approx([result.receiving / 1e6, result.sending / 1e6], rel=0.06)


def test_the_check_says_why_a_neighbour_cannot_be_reached(capsys, monkeypatch):
    first, second = free_addresses(2)
    main(["network", f"a={first}", f"b={second}", "c"])
    monkeypatch.setenv("TORCHDQN_SITE", "sites/a.toml")
    assert main(["network", "--check", "--timeout", "3"]) == 3
    printed = capsys.readouterr().out
    assert f"site b (rank 1): not reached: nothing listens at {second}" in printed
    assert f"site c (rank 2): not reached: it has no address, and has not dialled {first}" in printed
