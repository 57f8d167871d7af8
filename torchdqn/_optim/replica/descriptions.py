"""Models and settings as JSON data, which the ranks compare and saved states hold."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from .sharding import local

SIZE = "the number of parameters"


def describe(parameters: Iterable[Tensor]) -> dict[str, Any]:
    """What two models must share to be averaged. Saved states hold it, so a new form needs a migration."""
    parameters = list(parameters)
    description: dict[str, Any] = {SIZE: sum(p.numel() for p in parameters)}
    for index, parameter in enumerate(parameters):
        words = [f"shape {list(parameter.shape)}", str(parameter.dtype)]
        if not (like := torch.empty_like(local(parameter), device="meta")).is_contiguous():
            words.append(f"strides {list(like.stride())}")
        description[f"parameter {index}"] = ", ".join(words)
    return description


def settings_of(record: Any) -> dict[str, Any]:
    """The fields of a dataclass, and of the dataclasses in it, as one flat dict."""
    settings: dict[str, Any] = {}
    for field in dataclasses.fields(record) if dataclasses.is_dataclass(record) else ():
        value = getattr(record, field.name)
        settings |= settings_of(value) if dataclasses.is_dataclass(value) else {field.name: as_json(value)}
    return settings


def as_json(value: Any) -> Any:
    """A value in a form that is the same in every process: functions and objects go by their name."""
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, functools.partial):
        return as_json(value.func)
    return getattr(value, "__name__", type(value).__name__)


def option_as_json(value: Any) -> Any:
    """As ``as_json``, but tensors and dicts go by their content: an optimizer's options may be such."""
    if isinstance(value, Tensor):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(name): option_as_json(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [option_as_json(item) for item in value]
    return str(value) if isinstance(value, torch.dtype) else as_json(value)
