"""Whether the nodes train for the same task: the user's ``identity``, and the classes of the modules."""

import hashlib
import json
import warnings
from collections.abc import Mapping, Sequence, Set
from itertools import zip_longest
from numbers import Real
from typing import Any

from torch import nn
from torch.nn.parallel import DistributedDataParallel

from ..._group.network import Network
from ..._links.payloads import decode_json, encode_json
from .sharding import class_name

_SHOWN = 120  # characters of a value, after which a hash stands for it


def described(identity: Mapping[str, Any] | None) -> dict[str, str]:
    """The entries for the handshake: a short text for each value."""
    if not isinstance(identity, Mapping | None):
        raise TypeError(
            f'identity must be a dict, such as {{"labels": names}}, not {type(identity).__name__}'
        )
    entries = {}
    for key, value in (identity or {}).items():
        name = f"identity[{key!r}]"
        text = json.dumps(_plain(value, name), sort_keys=True, ensure_ascii=False)
        digest = hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]
        entries[name] = text if len(text) <= _SHOWN else f"{text[:_SHOWN]}... (SHA-256 {digest})"
    return dict(sorted(entries.items()))


def module_classes(model: nn.Module | None) -> list[str]:
    """Without the wrappers of ``torch.compile``, DDP and FSDP, which a site may or may not use."""
    modules = () if model is None else model.modules()
    return [
        class_name(module)
        for module in modules
        if not (isinstance(module, DistributedDataParallel) or "_orig_mod" in module._modules)
    ]


def compare_classes(network: Network, classes: list[str]) -> None:
    """All members call this together, and each warns of a neighbour that differs."""
    for peer, payload in network.exchange(encode_json(classes)).items():
        if isinstance(theirs := decode_json(payload), list):
            warn_if_classes_differ(network.name(), classes, network.name(peer), theirs)


def warn_if_classes_differ(name: str, mine: Sequence[str], other: str, theirs: Sequence[str]) -> None:
    for own, their in zip_longest(mine, theirs, fillvalue="no module"):
        if own != their:
            warnings.warn(
                f"the ranks' models differ: {name} has {own} where {other} has {their}. Their parameters "
                "fit, so training goes on, but unless both compute the same, make one model on every rank",
                stacklevel=2,
            )
            return


def _plain(value: Any, name: str) -> Any:
    """Equal values get one form: neither a container's type nor the order of a dict or set counts."""
    if hasattr(value, "tolist"):  # tensors, arrays and NumPy's scalars
        value = value.tolist()
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Real):
        return int(float(value)) if float(value).is_integer() else float(value)
    if isinstance(value, Mapping):
        return {str(_plain(key, name)): _plain(item, name) for key, item in value.items()}
    if isinstance(value, Set):
        return sorted((_plain(item, name) for item in value), key=repr)
    if isinstance(value, Sequence):
        return [_plain(item, name) for item in value]
    raise TypeError(
        f"{name} holds a {type(value).__name__}, which cannot be compared between ranks: use strings, "
        "numbers and tensors, or lists and dicts of them"
    )
