"""Rosters between real gRPC processes on loopback: who gets a wire, and what each site keeps and logs."""

import json
import random
import re
import shutil
from pathlib import Path

import pytest
from loopback_sites import eventually, free_addresses, make_sites
from test_site_wires import advice, assert_carries, call, lab  # noqa: F401  (lab is a fixture)

from torchdqn import NetworkError, __version__
from torchdqn._cli.main import main
from torchdqn._links.sites.files import open_site
from torchdqn._links.sites.roster import Roster
from torchdqn._links.transport import WireClosed

# ruff: noqa: F811


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def admin(*words):
    assert main(["network", "--admin", "admin.toml", *map(str, words)]) == 0


def site(name):
    """In a folder of its own, as a process that starts would open it."""
    if not (path := Path(name, f"{name}.toml")).exists():
        path.parent.mkdir()
        shutil.copy(f"sites/{name}.toml", path)
    return open_site(path)


def log(name):
    return Path(name, f"{name}.members.log").read_text()


def ending(wire):
    with pytest.raises(WireClosed) as end:
        wire.receive()
    return str(end.value), end.value.gone


def test_a_roster_is_passed_on_and_a_removed_key_loses_its_open_links_and_gets_no_other(lab):
    first, second = free_addresses(2)
    admin(f"a={first}", "b", f"c={second}")
    a, b, c = sites = [site(name) for name in "abc"]
    at_a, at_b, at_c = lab.pool.map(lab.start, sites)
    ab, ac, bc = lab.pair(at_a, at_b), lab.pair(at_a, at_c), lab.pair(at_b, at_c)
    admin("--remove", "c")
    shutil.copy("sites/roster.toml", "b")

    for ours, theirs in (ac, bc):
        assert ending(ours) == ("was removed from the network", True)
        assert ending(theirs) == ("refuses this site, which was removed from the network", False)
    assert_carries(lab, *ab)
    assert [each.roster.number for each in (a, b, c, site("a"))] == [2, 2, 1, 2]
    assert [each.removed for each in sites] == [False, False, True]
    assert not a.verify(2, b"data", c.sign(b"data"))
    with pytest.raises(NetworkError, match=r"site c .rank 2. was removed from the network: ask its"):
        at_c.prepare(5)

    at_c.close()
    again = site("c")
    asked = lab.ask(at_a, 2), lab.ask(at_c := lab.start(again), 0)
    eventually(lambda: again.removed)
    assert "this site was removed" in advice(at_c, 0)
    assert not any(future.done() for future in asked)
    eventually(lambda: "was refused" in log("a"))
    when, where = r"(?m)^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ", r"127\.0\.0\.1:\d+"
    for event in (
        rf"site b \(rank 1\) joined at {where}",
        r"took up roster 2 from site b",
        rf"site c \(rank 2\) was removed \(address {second}, key [0-9a-f]{{32}}\)",
        rf"site c \(rank 2\) left at {where}: it was removed",
        rf"site c \(rank 2\) was refused at {where}: the key that was shown was removed",
    ):
        assert re.search(f"{when} {event}", log("a"))


def test_a_site_that_was_down_shuts_a_removed_key_out_once_it_has_met_any_member(lab):
    admin(f"a={free_addresses(1)[0]}", "b", "c")
    at_a, at_c = lab.pool.map(lab.start, (a := site("a"), site("c")))
    admin("--remove", "c", "--add", "d")
    with_c, _ = lab.pair(at_a, at_c)
    asked = lab.ask(lab.start(site("d")), 0)  # a has never heard of d, and has not asked for it
    assert ending(with_c) == ("was removed from the network", True)
    assert a.names == ("a", "b", "c", "d")
    assert_carries(lab, lab.ask(at_a, 3).result(60), asked.result(60))
    lab.ask(lab.start(b := site("b")), 0)  # nor for b, which learns the roster all the same
    eventually(lambda: b.roster.number == 2)


def test_older_forged_and_damaged_rosters_and_greetings_disturb_nothing(lab):
    admin(f"a={free_addresses(1)[0]}", "b", "c")
    admin()
    older = Path("sites/roster.toml").read_text()
    shutil.copy("admin.toml", "old.toml")
    admin("--add", "d")
    assert main(["network", "--admin", "old.toml", "--out", "old", "--add", "x"]) == 0
    assert main(["network", "--admin", "old.toml", "--out", "old", "--add", "y"]) == 0
    for words in (["a=127.0.0.1:1", "b"], *(["--add", name] for name in "xyz")):
        assert main(["network", "--admin", "other.toml", "--out", "other", *words]) == 0
    newer, foreign = (Path(folder, "roster.toml").read_text() for folder in ("sites", "other"))
    at_a, at_b = lab.pool.map(lab.start, (a := site("a"), site("b")))
    pair, awaited = lab.pair(at_a, at_b), lab.ask(at_a, 2)
    for text, words in (
        (newer, "took up roster 2"),
        (older, "roster 1 is older than 2"),
        (Path("old/roster.toml").read_text(), "came from an old admin file"),
        (foreign, "was signed by network"),
        (newer.replace("number = 2", "number = 9"), "its signature does not hold"),
        (newer[:300], "not valid TOML"),
    ):
        Path("a/roster.toml").write_text(text)
        eventually(lambda words=words: words in log("a"))

    draw, keys = random.Random(0), site("c").keys
    good = {"version": __version__, "purpose": "train", "process": "x", "received": {}}
    forged = [
        *(Roster.read(Path(folder, "roster.toml")).as_data() for folder in ("other", "old")),
        a.roster.as_data() | {"number": 9},
        *(a.roster.as_data() | {key: junk} for key in a.roster.as_data() for junk in ([], "x")),
        *(7, "x", [], {}),
    ]
    text = json.dumps(good | {"roster": a.roster.as_data()})
    greetings = [json.dumps(good | {"roster": roster}) for roster in forged]
    greetings += [json.dumps(good | {key: [[]]}) for key in ("version", "purpose", "received")]
    greetings += [text[: draw.randrange(1, len(text))] for _ in range(20)] + ["[" * 100_000, "null"]
    own = [keys.authority, keys.key, keys.certificate]
    for result in call(a, {n: (own, [greeting]) for n, greeting in enumerate(greetings)}).values():
        assert (result["received"], result["code"]) == (0, "FAILED_PRECONDITION")
        assert "\n" not in result["details"]
    assert not awaited.done()
    assert_carries(lab, *pair)
    assert a.roster.number == site("a").roster.number == 2
    assert log("a").count("was refused") < 8, "a caller that tries again must not fill the log"


def test_a_key_that_never_left_its_site_connects(lab):
    admin(f"a={free_addresses(1)[0]}", "b")
    at_a = lab.start(a := site("a"))
    assert main(["network", "--request", "e", "--out", "e"]) == 0
    admin("--add", "e/e.request")
    shutil.copy("sites/roster.toml", "e")
    asked = lab.ask(lab.start(e := site("e")), 0)
    eventually(lambda: a.size == 3)
    assert_carries(lab, lab.ask(at_a, 2).result(60), asked.result(60))
    assert a.verify(2, b"data", e.sign(b"data"))


@pytest.mark.parametrize("listening", [(True, False), (False, True), (True, True)])
def test_a_wire_that_one_end_gives_up_is_replaced_with_no_restart(lab, listening):
    a, b = lab.pool.map(lab.start, make_sites(*listening))
    one, other = lab.pair(a, b)
    for both in (False, True):
        assert_carries(lab, one, other)
        other.send(b"for the old wire")
        one.close()
        asked = lab.ask(a, 1)
        if both:
            other.close()
        else:
            assert ending(other) == ("began its link afresh, after a damaged message", False)
        lab.ask(b, 0).result(60), asked.result(60)
        one, other = eventually(lambda: (pair := lab.pair(a, b)) and not any(w.ending for w in pair) and pair)
    assert_carries(lab, one, other)
