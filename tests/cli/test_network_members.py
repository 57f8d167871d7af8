"""``torchdqn network --admin`` and ``--request``: their files, the graphs, and damaged input."""

import math
import random
import re
import shutil
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

from torchdqn._cli.main import main
from torchdqn._links.sites import toml
from torchdqn._links.sites.admin import Admin, read_request
from torchdqn._links.sites.files import open_site, read_site
from torchdqn._links.sites.graph import default_graph, mended
from torchdqn._links.sites.keys import fingerprint
from torchdqn._links.sites.roster import Roster

RELEASED = Path(__file__).parents[1] / "released" / "sites_v2"
READERS = {
    "a.toml": read_site,
    "admin.toml": Admin.read,
    "roster.toml": Roster.read,
    "e.request": read_request,
}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TORCHDQN_SITE", raising=False)


def admin(words="", code=0):
    assert main(["network", "--admin", "admin.toml", *words.split()]) == code


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_sites_come_and_go_and_neither_a_rank_nor_a_key_is_used_twice():
    admin("a=127.0.0.1:1 b c")
    assert {str(path): path.stat().st_mode & 0o777 for path in files()} == dict.fromkeys(
        ["admin.toml", "sites/a.toml", "sites/b.toml", "sites/c.toml"], 0o600
    )
    old = read_site(Path("sites/c.toml"))
    admin("--add d=127.0.0.1:2 --listen d=127.0.0.1:3")
    admin("--remove c")
    admin("--add c")
    a, c, d = (open_site(Path(f"sites/{name}.toml")) for name in "acd")
    assert (c.rank, d.rank, str(d.listen), a.names) == (4, 3, "127.0.0.1:3", ("a", "b", "c", "d", "c"))
    assert c.keys.key != old.keys.key
    assert (a.roster.number, a.roster.members, a.peers, a.topology.size) == (4, [0, 1, 3, 4], (1, 3, 4), 4)
    membership = a.roster.membership
    assert (membership.epoch, membership.edges) == (4, ((0, 1), (0, 3), (0, 4), (1, 3), (3, 4)))
    assert np.allclose(membership.matrix.sum(0), 1)
    signer = Admin.read(Path("admin.toml")).signer.splitlines()[1]
    assert [path.name for path, text in files().items() if signer.encode() in text] == ["admin.toml"]
    assert "PRIVATE" not in Path("sites/roster.toml").read_text()
    assert a.keys.key.splitlines()[1] not in repr(a)


def test_requested_keys_stay_at_their_sites_and_both_sides_see_the_fingerprints(capsys):
    for word in ("e=127.0.0.1:1", "f"):
        assert main(["network", "--request", word, "--out", "mine"]) == 0
    keys = re.findall(r"key (\w{32})", capsys.readouterr().out)
    with pytest.raises(ValueError, match="has not been granted"):
        read_site(Path("mine/e.toml"))
    admin("mine/e.request mine/f.request")
    printed = capsys.readouterr().out
    assert re.findall(r"key (\w{32})", printed) == keys
    assert {str(path) for path, text in files().items() if b"PRIVATE" in text} == {
        "admin.toml",
        "mine/e.toml",
        "mine/f.toml",
    }
    shutil.copy("sites/roster.toml", "mine")
    e = open_site(Path("mine/e.toml"))
    assert (e.rank, str(e.listen), fingerprint(e.keys.key)) == (0, "127.0.0.1:1", keys[0])
    assert f"network {e.fingerprint}" in printed

    # Whoever has seen the request can list its key in a network of their own.
    assert main(["network", "--admin", "other.toml", "mine/e.request", "x", "--out", "mine"]) == 0
    assert open_site(Path("mine/e.toml")).fingerprint == e.fingerprint
    admin("--remove f")
    admin("--add mine/f.request", code=2)
    assert "ask for a new request" in capsys.readouterr().err


def test_an_edited_address_holds_and_an_unedited_one_follows_the_roster():
    admin("a=127.0.0.1:1 b=127.0.0.1:2 c")
    path = Path("sites/c.toml")
    path.write_text(path.read_text().replace("127.0.0.1:1", "127.0.0.1:11"))
    admin("--remove b --add b=127.0.0.1:22")
    site = open_site(path)
    assert [str(site.addresses[peer]) for peer in site.peers] == ["127.0.0.1:11", "127.0.0.1:22"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--add d", "created with --admin"),
        ("--admin admin.toml x=127.0.0.1:5 y --out new", "admin.toml exists"),
        ("--admin new/x.toml x=127.0.0.1:5 y --out new", "another name"),
        ("--admin missing.toml --add d", "cannot be read"),
        ("--admin sites/a.toml --add d", "admin file sites/a.toml cannot be used"),
        ("--admin old.toml --add d", "an old copy"),
        ("--admin admin.toml --add B", "a member already"),
        ("--admin admin.toml --add roster", "another name"),
        ("--admin admin.toml --add d=127.0.0.1:1", "two sites have the address"),
        ("--admin admin.toml --add d taken", "taken.toml exists"),
        ("--admin admin.toml --add d.request", "request d.request cannot be read"),
        ("--admin admin.toml --remove z", "the members are a, b, c"),
        ("--admin admin.toml --remove a", "no site with an address"),
        ("--admin admin.toml --remove a b c", "no site"),
        ("--admin admin.toml --topology path.txt", "neither has an address"),
        ("--admin admin.toml --request e", "takes only --out"),
        ("--request a", "a.toml exists"),
        ("--check --admin admin.toml", "takes only --timeout"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(words, message, capsys):
    admin("a=127.0.0.1:1 b")
    shutil.copy("admin.toml", "old.toml")
    admin("--add c")
    Path("sites/taken.toml").write_text("something else")
    Path("path.txt").write_text("a b\nb c\n")
    before = files()
    assert main(["network", *words.split()]) == 2
    assert message in capsys.readouterr().err
    assert files() == before


def test_a_change_that_cannot_be_recorded_leaves_no_key_and_two_cannot_run_at_once(monkeypatch, capsys):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    admin("a=127.0.0.1:1 b")
    Path("admin.toml.lock").touch()
    admin("--add c", code=2)
    assert "another command is changing" in capsys.readouterr().err
    Path("admin.toml.lock").unlink()
    before = files()
    monkeypatch.setattr(toml, "overwrite", full_disk)
    admin("--add c", code=2)
    assert files() == before


@pytest.mark.parametrize("seed", range(6))
def test_the_graph_keeps_its_links_and_stays_connected_and_shallow(seed):
    draw, listeners = random.Random(seed), {0}
    graph, share = default_graph([True, False]).graph, (0.1, 0.5, 1)[seed % 3]
    for rank in range(2, 70):
        graph.add_node(rank)
        listeners |= {rank} if draw.random() < share else set()
        if draw.random() < 0.4 and listeners - {leaver := draw.choice(list(graph))}:
            graph.remove_node(leaver)
            listeners.discard(leaver)
        before, graph = graph, mended(graph, listeners)
        assert all(graph.has_edge(*link) for link in before.edges)
        assert all(listeners.intersection(link) for link in graph.edges)
        assert nx.diameter(graph) <= math.ceil(math.log2(len(graph)))
        assert len(listeners) == 1 or not list(nx.articulation_points(graph))
        assert len(graph.edges) <= 3 * len(graph)


def test_the_files_of_a_network_with_an_administrator_open_whole(capsys):
    shutil.copytree(RELEASED, ".", dirs_exist_ok=True)
    first, a, e = read_site(Path("a.toml")), open_site(Path("a.toml")), open_site(Path("e.toml"))
    assert (first.roster.number, first.names, first.proxy) == (1, ("a", "b", "c"), "http://127.0.0.1:3128")
    assert [(site.rank, str(site.listen)) for site in (a, e)] == [
        (0, "127.0.0.1:7001"),
        (3, "127.0.0.1:7003"),
    ]
    for site in (a, e):
        assert (site.roster.number, site.roster.members, site.names) == (2, [0, 1, 3], ("a", "b", "c", "e"))
        assert list(map(str, site.addresses)) == ["127.0.0.1:7000", "None", "[::1]:7002", "127.0.0.1:7003"]
        assert (site.fingerprint, site.roster.links) == (
            "53f1228c347a5fdc8aee2303b4d3f6f2",
            ((0, 1), (0, 3), (1, 3)),
        )
    assert a.verify(3, b"data", e.sign(b"data"))
    assert a.roster.rank_of(read_request(Path("e.request")).request) == 3
    admin("--add f --out .")
    assert open_site(Path("a.toml")).names[4] == "f"


def damaged(text, draw):
    lines, place = text.splitlines(keepends=True), draw.randrange(len(text))
    line = draw.randrange(len(lines))
    name = lines[line].partition("=")[0]
    junk = draw.choice(["[]", "[[0, 9]]", "-1", "3", "true", '"x"', '"\\n"', "{}", "1.5", "1979-05-27"])
    return draw.choice(
        [
            text[:place],
            text[:place] + draw.choice('Az09"[]=\n\0') + text[place + 1 :],
            "".join([*lines[:line], *lines[line + 1 :]]),
            "".join([*lines[:line], f"{name}= {junk}\n", *lines[line + 1 :]]),
            "".join([*lines, lines[line]]),
        ]
    )


@pytest.mark.filterwarnings("ignore::cryptography.utils.CryptographyDeprecationWarning")
@pytest.mark.parametrize("name", READERS)
def test_a_damaged_file_is_refused_in_one_line_or_means_the_same(name):
    def meaning():
        found = READERS[name](path)
        if name == "a.toml":  # its addresses are its owner's to change
            return found.rank, found.roster, fingerprint(found.keys.key)
        if name == "e.request":
            return found[:2], fingerprint(found.request)
        return (fingerprint(found.signer), found.roster) if name == "admin.toml" else found

    text, path, draw, refused = (RELEASED / name).read_text(), Path(name), random.Random(0), 0
    path.touch(0o600)
    path.write_text(text)
    expected = meaning()
    for saved in (text.encode("utf-16"), f"```\n{text}```".replace("\n", "  \r\n\r\n ").encode("utf-8-sig")):
        path.write_bytes(saved)
        assert meaning() == expected
    for _ in range(400):
        path.write_text(damaged(text, draw))
        try:
            found = meaning()
        except ValueError as error:
            refused, found, message = refused + 1, expected, str(error)
            assert name in message
            assert not re.search(r"\n|[A-Za-z0-9+/]{41}", message)
        assert found == expected
    assert refused > 250
