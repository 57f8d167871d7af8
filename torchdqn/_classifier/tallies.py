"""The values of a column of classes or categories, counted over all sites."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._tables.table import Column, folded_key, value_key, value_order
from .._text import plain_spelling
from .encoding import GAP


def tally_of(column: Column, counted: bool) -> dict[str, int]:
    """What one site sends. It is sorted, so that it says nothing of the rows' order."""
    codes, names = column.distinct()
    rows = np.bincount(codes + 1, minlength=len(names) + 1).tolist()
    return {name: times * counted for name, times in sorted(zip([GAP, *names], rows, strict=True)) if times}


@dataclass(frozen=True)
class Tally:
    rows: dict[str, int]  # for each value, in their order
    variants: dict[str, list[str]]  # the other spellings that were folded into a value

    @classmethod
    def pooled(cls, sites: Iterable[dict[str, int]], fold: bool) -> "Tally":
        """A value is spelt as at the first site that has it. Of those that fold, the plainest stands."""
        spellings: dict[str, str] = {}
        total: Counter[str] = Counter()
        for value, rows in (item for site in sites for item in site.items()):
            total[spellings.setdefault(value_key(value), value)] += rows
        groups: defaultdict[str, list[str]] = defaultdict(list)
        for value in sorted(total, key=lambda value: (plain_spelling(value) != value, -total[value], value)):
            groups[folded_key(value) if fold else value].append(value)
        ordered = sorted(groups.values(), key=lambda group: value_order(group[0]))
        return cls(
            {group[0]: sum(total[value] for value in group) for group in ordered},
            {group[0]: group[1:] for group in ordered if group[1:]},
        )
