"""Checks of settings, with one wording."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any


def require_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")


def require_number(
    name: str, value: Any, *, above: float | None = None, at_most: float | None = None, infinite: bool = False
) -> None:
    """Require a number that is at least 0, or ``above`` a bound; finite unless ``infinite`` is allowed."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    low_enough = number <= at_most if at_most is not None else infinite or number < math.inf
    if not (low_enough and (number >= 0 if above is None else number > above)):
        bounds = "at least 0" if above is None else f"above {above:g}"
        bounds += "" if at_most is None else f" and at most {at_most:g}"
        raise ValueError(f"{name} must be a {'' if infinite else 'finite '}number, {bounds}, not {value!r}")


def require_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if not any(value is choice or (isinstance(value, str) and value == choice) for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
