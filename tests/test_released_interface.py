"""A program written against a release finds every name, argument and flag that it had."""

import inspect
import json
import re
from pathlib import Path

import pytest
from released import interface

RELEASED = {
    version: json.loads((Path(__file__).parent / "released" / f"interface_{version}.json").read_text())
    for version in ("0.1.0", "0.2.0", "0.3.0")
}
# Its constructor needs a private object, so no program can call it.
MADE_BY_THE_LIBRARY = {"torchdqn.baselines.Node"}


def released(part):
    return [(version, name) for version, record in RELEASED.items() for name in record[part]]


def assert_accepts_old_calls(old, new):
    """New parameters must be optional, and come after the old positional ones."""
    positional = [parameter for parameter in old if " POSITIONAL" in parameter]
    assert new[: len(positional)] == positional
    assert set(old) <= set(new)
    added = set(new) - set(old)
    assert not [
        parameter for parameter in added if parameter.endswith(" required") and " VAR_" not in parameter
    ]


@pytest.mark.parametrize(("version", "name"), released("names"))
def test_a_name_keeps_its_arguments_and_members(version, name):
    old, new = RELEASED[version]["names"][name], interface.describe(interface.exported()[name])
    assert set(old.get("bases", ())) <= set(new.get("bases", ()))
    if "parameters" in old and name not in MADE_BY_THE_LIBRARY:
        assert_accepts_old_calls(old["parameters"], new["parameters"])
    for member, parameters in old.get("members", {}).items():
        assert member in new["members"]
        assert (new["members"][member] is None) == (parameters is None), member
        if parameters is not None:
            assert_accepts_old_calls(parameters, new["members"][member])


@pytest.mark.parametrize("name", ["lightning.AdaDQNStrategy", "transformers.AdaDQNTrainer"])
def test_a_trainer_takes_the_arguments_of_its_base_class(name):
    trainer = interface.exported()[f"torchdqn.integrations.{name}"]
    old, new = interface.parameters(interface.trainer_base(trainer)), interface.parameters(trainer)
    kinds = {parameter.kind for parameter in inspect.signature(trainer).parameters.values()}
    if kinds >= {inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD}:  # it passes them on
        assert not [parameter for parameter in new if " POSITIONAL" in parameter]
    else:
        assert_accepts_old_calls(old, new)


@pytest.mark.parametrize("version", RELEASED)
def test_each_baseline_keeps_its_settings_and_their_defaults(version):
    methods = interface.methods()
    for name, settings in RELEASED[version]["methods"].items():
        assert settings.items() <= methods[name].items(), name


@pytest.mark.parametrize(("version", "command"), released("commands"))
def test_a_command_keeps_its_flags(version, command):
    old, new = RELEASED[version]["commands"][command], interface.flags(command)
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
