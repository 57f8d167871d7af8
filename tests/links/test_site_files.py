"""Reading site files: as they were released, as editors and mail programs leave them, and damaged."""

import re
from pathlib import Path

import pytest
from loopback_sites import make_sites

from torchdqn._links.sites.files import read_site, write_sites

RELEASED = Path(__file__).parents[1] / "released" / "sites_v1"
TEXT = (RELEASED / "a.toml").read_text()


def test_files_of_the_first_format_open_whole():
    a, b = (read_site(RELEASED / f"{name}.toml") for name in "ab")
    assert [(site.rank, str(site.listen)) for site in (a, b)] == [(0, "127.0.0.1:7001"), (1, "None")]
    for site in (a, b):
        assert site.names == ("a", "b", "c")
        assert list(map(str, site.addresses)) == ["127.0.0.1:7000", "None", "[::1]:7002"]
        assert site.topology.edges == ((0, 1), (0, 2), (1, 2))
        assert site.keys.fingerprint == "d53adcf41fc89444"


@pytest.mark.parametrize(
    "saved",
    [
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.replace("\n", "  \n\n  ").encode(),
        TEXT.replace(" ", "\N{NO-BREAK SPACE}").encode(),
        ("# Zürich\n" + TEXT).encode("cp1252"),
        f"```toml\n{TEXT}```\n".encode(),
    ],
    ids=["Notepad", "PowerShell", "indented", "pasted from a web page", "a Windows code page", "a chat"],
)
def test_a_file_that_was_saved_another_way_means_the_same(saved, tmp_path):
    (tmp_path / "a.toml").write_bytes(saved)
    assert read_site(tmp_path / "a.toml") == read_site(RELEASED / "a.toml")


@pytest.mark.parametrize(
    ("pattern", "replacement", "message"),
    [
        ("version = 1", "version = 3", "upgrade torchdqn"),
        ("rank = 0", "rank = 1", "good for its own rank only"),
        ("rank = 0", "rank = 3", "lists 3 sites"),
        ("rank = 0", "rank = false", "whole number"),
        ("listen =", "listens =", "'listens' is misspelt"),
        (":7001", "", "write HOST:PORT"),
        ('name = "b"', 'name = "a"', "two sites are named a"),
        (r"links = .*", "links = [[0, 1]]", "not connected"),
        (r"links = .*", "links = [[0, 7]]", "not a pair of ranks"),
        (r'address = "\[.*', "", "neither has an address"),
        (r"(PRIVATE KEY-----\n).*", r"\1AAAA", "damaged"),
        (r"(?s)\[keys\].*", "", "`keys` is missing"),
        (r"(?s).{100}$", "", "not valid TOML"),
        (r"(?s).*", "", "it is empty"),
    ],
)
def test_damage_is_named_without_showing_the_key(pattern, replacement, message, tmp_path):
    (tmp_path / "a.toml").write_text(re.sub(pattern, replacement, TEXT, count=1))
    with pytest.raises(ValueError, match=message) as error:
        read_site(tmp_path / "a.toml")
    assert "a.toml" in str(error.value)
    assert not re.search(r"[A-Za-z0-9+]{40}", str(error.value))


def test_a_missing_file_and_one_that_others_can_read_are_named(tmp_path, caplog):
    with pytest.raises(ValueError, match=r"a\.toml cannot be read.*TORCHDQN_SITE"):
        read_site(tmp_path / "a.toml")
    sites = make_sites(True, False)
    path = write_sites(sites, tmp_path)[0]
    assert read_site(path) == sites[0]
    assert not caplog.text
    path.chmod(0o644)
    read_site(path)
    assert "chmod 600" in caplog.text
