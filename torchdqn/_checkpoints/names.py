"""The names in a model's state, which the wrappers of DDP and ``torch.compile`` lengthen."""

import re
from collections.abc import Iterable
from typing import Any

_WRAPPERS = re.compile(r"(?:^|(?<= ))(?:module\.|_orig_mod\.)+|(?<=\.)_orig_mod\.")


def unwrapped(text: str) -> str:
    return _WRAPPERS.sub("", text)


def renamed(state: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """Under these ``names``, as far as they differ from its own only by wrappers."""
    names = list(names)
    if state.keys() <= set(names):
        return state
    wrapped = {unwrapped(name): name for name in names}
    return {wrapped.get(unwrapped(name), name): value for name, value in state.items()}
