"""A state as a node's other processes get it: without the tensors that they are then sent their parts of."""

from typing import Any

import torch
from torch import Tensor

_LARGE = ("wide_weights", "residuals", "tensors")


def outlined(data: Any, is_large: bool = False) -> Any:
    if isinstance(data, Tensor):
        return torch.empty(0, device="cpu") if is_large else data
    if isinstance(data, dict):
        return {key: outlined(value, is_large or key in _LARGE) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return (list if isinstance(data, list) else tuple)(outlined(item, is_large) for item in data)
    return data
