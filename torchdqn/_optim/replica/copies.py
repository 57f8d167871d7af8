"""Copies of nested plain data."""

from typing import Any, TypeVar

import torch

Data = TypeVar("Data")


def copied(data: Data, device: torch.device | str = "cpu") -> Data:
    """A deep copy of tensors in dicts, lists and tuples. A view takes only its own values along."""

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
