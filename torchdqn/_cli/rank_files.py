"""Paths with ``{rank}`` in them."""

import glob
import re
from pathlib import PurePath

_RANK = "{rank}"


def is_per_rank(path: str) -> bool:
    return _RANK in path


def for_rank(path: str, rank: int) -> str:
    return path.replace(_RANK, str(rank))


def count_files(path: str) -> int | None:
    """The highest rank that has a file, plus 1, so that a gap is an error and not a smaller network."""
    if not is_per_rank(path):
        return None
    parts = str(PurePath(path)).split(_RANK)
    name = re.compile("(0|[1-9][0-9]*)".join(map(re.escape, parts)))
    found = glob.glob("*".join(map(glob.escape, parts)))  # noqa: PTH207 (Path.glob refuses absolute patterns)
    ranks = [int(match[1]) for match in map(name.fullmatch, found) if match]
    if 0 not in ranks:
        raise ValueError(f"{for_rank(path, 0)}: there is no such file: number the ranks' files from 0")
    return max(ranks) + 1
