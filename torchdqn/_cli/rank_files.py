"""Paths with ``{rank}`` in them."""

import glob
import re
from pathlib import PurePath

_RANK = "{rank}"


def is_per_rank(path: str) -> bool:
    return _RANK in path


def for_rank(path: str, rank: int) -> str:
    return path.replace(_RANK, str(rank))


def numbers_of(path: str) -> list[int]:
    """The numbers that have a file."""
    if not is_per_rank(path):
        return []
    parts = str(PurePath(path)).split(_RANK)
    name = re.compile("(0|[1-9][0-9]*)".join(map(re.escape, parts)))
    found = glob.glob("*".join(map(glob.escape, parts)))  # noqa: PTH207 (Path.glob refuses absolute patterns)
    return sorted(int(match[1]) for match in map(name.fullmatch, found) if match)


def first_number(path: str) -> int:
    """The number of rank 0's file: 0, or 1 if the files count from there."""
    return int(numbers_of(path)[:1] == [1])


def count_files(path: str) -> int | None:
    """Up to the highest number that has a file, so that a gap is an error and not a smaller network."""
    if not is_per_rank(path):
        return None
    numbers = numbers_of(path)
    if not numbers or numbers[0] > 1:
        raise ValueError(f"{for_rank(path, 0)}: there is no such file: number the ranks' files from 0 or 1")
    return numbers[-1] + 1 - numbers[0]
