"""Describes the public interface of the torchdqn that is imported, as plain data.

To record a release, run ``PYTHONPATH=RELEASE python interface.py > interface_VERSION.json``.
"""

import argparse
import contextlib
import importlib
import inspect
import json
import re
from unittest import mock

from torchdqn._cli.main import main
from torchdqn.baselines import METHODS

MODULES = (
    "torchdqn",
    "torchdqn.baselines",
    "torchdqn.problems",
    "torchdqn.theory",
    "torchdqn.integrations.lightning",
    "torchdqn.integrations.transformers",
)
COMMANDS = ("", "solve", "reproduce", "fit", "predict", "network")
TRAINERS = ("lightning", "transformers")
PROTOCOLS = ("__call__", "__enter__", "__exit__", "__len__", "__iter__", "__getitem__", "__eq__")


def exported():
    """Every public object, by its full name."""
    modules = map(importlib.import_module, MODULES)
    return {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}


def parameters(function):
    """Each parameter as "name kind default", in order."""
    return [
        f"{p.name} {p.kind.name} {'required' if p.default is p.empty else repr(p.default)}"
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def trainer_base(cls):
    """The class of another library's trainer that ``cls`` extends, if any."""
    return next((base for base in cls.__mro__ if base.__module__.split(".")[0] in TRAINERS), None)


def members(cls):
    """The parameters of each public method, and None for each attribute.

    What a trainer's base class has too is that library's interface, and changes with its version.
    """
    names = set()
    for owner in cls.__mro__:
        if owner.__module__.startswith("torchdqn"):
            names.update(vars(owner), inspect.get_annotations(owner))
            if inspect.isfunction(init := vars(owner).get("__init__")):
                with contextlib.suppress(OSError):  # a dataclass's has no source
                    names.update(
                        re.findall(
                            r"self\.(\w+)(?=(?:, self\.\w+)*(?::[^=\n]+)? = )", inspect.getsource(init)
                        )
                    )
    names -= set(dir(trainer_base(cls))) if trainer_base(cls) else set()
    found = {name: getattr(cls, name, None) for name in sorted(names) if name[0] != "_" or name in PROTOCOLS}
    return {name: parameters(value) if callable(value) else None for name, value in found.items()}


def is_public(cls):
    return cls in exported().values() or cls.__module__.split(".")[0] in ("builtins", "torch")


def describe(value):
    if not inspect.isclass(value):
        return {"parameters": parameters(value)} if callable(value) else {}
    bases = [base for base in value.__mro__[1:] if is_public(base)]
    record = {"bases": [base.__name__ for base in bases]}
    if base := trainer_base(value):
        own = [parameter for parameter in parameters(value) if parameter not in parameters(base)]
        return {"bases": [base.__name__], "parameters": own, "members": members(value)}
    with contextlib.suppress(ValueError):  # the constructor is a built-in class's
        record["parameters"] = parameters(value)
    return record | {"members": members(value)}


def flags(command):
    """What a command accepts, taken from the parser that would print its help."""
    with (
        mock.patch.object(argparse.ArgumentParser, "print_help", autospec=True) as print_help,
        contextlib.suppress(SystemExit),
    ):
        main([*command.split(), "--help"])
    actions = print_help.call_args.args[0]._actions
    positionals = [action for action in actions if not action.option_strings]
    found = {
        name: {
            "nargs": action.nargs,
            "default": action.default,
            "required": action.required,
            "choices": action.choices and list(action.choices),
        }
        for action in actions
        for name in action.option_strings or [f"positional {positionals.index(action)}"]
    }
    return json.loads(json.dumps(found, default=str))


def methods():
    return {
        name: {key: repr(value) for key, value in info.settings.items()} for name, info in METHODS.items()
    }


if __name__ == "__main__":
    names = {name: describe(value) for name, value in exported().items()}
    commands = {command: flags(command) for command in COMMANDS}
    print(json.dumps({"names": names, "methods": methods(), "commands": commands}, indent=1))
