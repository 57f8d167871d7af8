"""The groups' numeric options, such as lr and betas, as a list that can travel."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeGuard

import torch
from torch import Tensor

from ..minibatch import Options


def numbers_of(options: Options, names: Sequence[str]) -> list[float]:
    values = (group.get(name) for group in options for name in names)
    items = (item for value in values for item in (value if isinstance(value, tuple | list) else [value]))
    return [float(item) for item in items if _is_number(item)]


def with_numbers(options: Options, names: Sequence[str], numbers: Iterable[float]) -> Options:
    """With another's ``numbers_of`` in place of the own."""
    remaining = iter(numbers)

    def replaced(value: Any) -> Any:
        if isinstance(value, tuple | list):
            return type(value)(map(replaced, value))
        if not _is_number(value):
            return value
        number = next(remaining)
        if isinstance(value, Tensor):
            return torch.full_like(value, number)
        return value if value == number else number

    return [group | {name: replaced(group[name]) for name in names if name in group} for group in options]


def _is_number(value: Any) -> TypeGuard[float | Tensor]:
    return isinstance(value, int | float | Tensor) and not isinstance(value, bool)
