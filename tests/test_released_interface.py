"""A program written against release 0.1.0 finds every name, argument and flag that it had."""

import json
import re
from pathlib import Path

import pytest
from released import interface

RELEASED = json.loads((Path(__file__).parent / "released" / "interface_0.1.0.json").read_text())
# Its constructor needs a private object, so no program can call it.
MADE_BY_THE_LIBRARY = {"torchdqn.baselines.Node"}


def assert_accepts_old_calls(old, new):
    """New parameters must be optional, and come after the old positional ones."""
    positional = [parameter for parameter in old if " POSITIONAL" in parameter]
    assert new[: len(positional)] == positional
    assert set(old) <= set(new)
    added = set(new) - set(old)
    assert not [
        parameter for parameter in added if parameter.endswith(" required") and " VAR_" not in parameter
    ]


@pytest.mark.parametrize("name", RELEASED["names"])
def test_a_name_keeps_its_arguments_and_members(name):
    old, new = RELEASED["names"][name], interface.describe(interface.exported()[name])
    assert set(old.get("bases", ())) <= set(new.get("bases", ()))
    if "parameters" in old and name not in MADE_BY_THE_LIBRARY:
        assert_accepts_old_calls(old["parameters"], new["parameters"])
    for member, parameters in old.get("members", {}).items():
        assert member in new["members"]
        assert (new["members"][member] is None) == (parameters is None), member
        if parameters is not None:
            assert_accepts_old_calls(parameters, new["members"][member])


def test_each_baseline_keeps_its_settings_and_their_defaults():
    methods = interface.methods()
    for name, settings in RELEASED["methods"].items():
        assert settings.items() <= methods[name].items(), name


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_a_command_keeps_its_flags(command):
    old, new = RELEASED["commands"][command], interface.flags(command)
    for flag, before in old.items():
        now = new[flag]
        assert (now["nargs"], now["default"]) == (before["nargs"], before["default"]), flag
        assert now["choices"] is None or set(before["choices"]) <= set(now["choices"]), flag
    assert not [flag for flag in new if new[flag]["required"] and not old.get(flag, {}).get("required")]


@pytest.mark.parametrize("name", ["AdaDQN", "Checkpoints", "NetworkError", "Stats", "baselines.Node"])
def test_every_member_and_argument_is_in_the_manual(name):
    """Each stays for ever, so none may become public by accident."""
    docs = Path(__file__).parents[1] / "docs"
    text = "".join((docs / f"{page}.md").read_text() for page in ("api", "checkpoints", "baselines"))
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", text))))
    record = interface.describe(interface.exported()[f"torchdqn.{name}"])
    names = {member for member in record["members"] if not member.startswith("__")}
    if name in ("AdaDQN", "Checkpoints"):
        names.update(parameter.split()[0] for parameter in record["parameters"])
    assert not names - words
