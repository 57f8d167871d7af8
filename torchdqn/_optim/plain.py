"""Nested plain data: copies for checkpoints, and settings as JSON."""

import dataclasses
import functools
from numbers import Integral, Real
from typing import Any, TypeVar

import torch

Data = TypeVar("Data")


def copied(data: Data, device: torch.device | None = None) -> Data:
    """A deep copy of tensors in dicts, lists and tuples, optionally on another device."""

    def copy(item: Any) -> Any:
        if isinstance(item, torch.Tensor):
            return item.detach().to(device, copy=True)
        if isinstance(item, dict):
            return {key: copy(value) for key, value in item.items()}
        if isinstance(item, list | tuple):
            return (list if isinstance(item, list) else tuple)(map(copy, item))
        return item

    result: Data = copy(data)
    return result


def settings_of(record: Any) -> dict[str, Any]:
    """The fields of a dataclass, and of the dataclasses in it, as one flat dict of JSON data."""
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
