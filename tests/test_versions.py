"""The files of exact versions fit the ranges in setup.cfg."""

import configparser
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version

ROOT = Path(__file__).parents[1]


def ranges():
    """What users install: the package and its extras, apart from those for development."""
    (config := configparser.ConfigParser()).read(ROOT / "setup.cfg")
    extras = config["options.extras_require"]
    texts = [config["options"]["install_requires"], *(extras[e] for e in extras if e not in ("test", "lint"))]
    return {each.name: each.specifier for each in map(Requirement, "\n".join(texts).split())}


def pins(name):
    lines = [line for line in (ROOT / name).read_text().splitlines() if not line.startswith("#")]
    return {package: Version(version) for package, version in (line.split("==") for line in lines)}


def test_the_lowest_versions_are_the_lower_bounds():
    lowest = pins("tools/lowest-versions.txt")
    for name, bounds in ranges().items():
        assert [Version(bound.version) for bound in bounds if bound.operator == ">="] == [lowest[name]], name


def test_the_tested_versions_lie_within_the_ranges():
    tested = pins("constraints.txt")
    assert not [name for name, bounds in ranges().items() if tested[name] not in bounds]
