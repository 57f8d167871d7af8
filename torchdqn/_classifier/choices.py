"""The pipeline's settings."""

from collections.abc import Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Choices:
    """What the user decided. A column is a name or a number, and several may be joined by commas."""

    label: int | str | None = None
    ignore: list[str] = field(default_factory=list)
    numeric: list[str] = field(default_factory=list)
    categorical: list[str] = field(default_factory=list)
    fill: list[tuple[str, float]] = field(default_factory=list)
    standardise: bool = True
    # The paper's problem: the label goes by name or is last, it has two classes, and all else is numbers.
    strict: bool = False
    classes: Sequence[str] | None = None  # if strict: the labels that mean -1 and +1
    dimension: int | None = None  # if strict: widens LIBSVM data beyond the highest index that occurs
