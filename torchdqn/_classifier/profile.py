"""What a site tells the others about each column: counts, and no cell."""

import re
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._tables.numbers import TRUTH_VALUES
from .._tables.table import Array
from .._text import narrow
from .cells import Cells

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d\d){1,2}"
    rf"|\d\d?[-. ]+{_MONTH}[-, ]+\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})([T ].*)?",
    re.IGNORECASE,
)
_ANSWERS = {*TRUTH_VALUES, "yes", "no", "y", "n", "t", "f", "positive", "negative", "pos", "neg"}
_SENTENCE_WORDS = 5
_PREFIX = 4096  # so many fractions show whether a column has few distinct values
_EXPECTED_REPEATS = 8
_MANY = 50


@dataclass(frozen=True)
class Profile:
    """Of one column at one site, or pooled over the sites."""

    cells: int  # those that are not gaps
    numbers: int
    words: int
    truths: int  # the numbers that are written as True or False
    answers: int  # cells such as yes and no
    dates: int
    sentences: int
    distinct: int  # pooled: the most at one site
    distinct_words: int  # likewise
    repeats: int  # cells whose value occurred earlier at the same site
    is_exact: bool  # else there may be more distinct values than were counted
    is_nominal: bool  # a file declares that it holds categories
    is_whole: bool
    is_scattered: bool  # many values with holes between them, unlike classes that were numbered
    is_serial: bool | None  # whole numbers that are too dense never to repeat by chance; None if too few
    constant: int | None  # a 16-bit checksum of the only value

    @classmethod
    def pooled(cls, profiles: "list[Profile]") -> "Profile":
        filled = [profile for profile in profiles if profile.cells] or profiles

        def each(name: str) -> list[Any]:
            return [getattr(profile, name) for profile in filled]

        sums = ("cells", "numbers", "words", "truths", "answers", "dates", "sentences", "repeats")
        verdicts = set(each("is_serial")) - {None}
        return cls(
            **{name: sum(each(name)) for name in sums},
            distinct=max(each("distinct")),
            distinct_words=max(each("distinct_words")),
            is_exact=len(filled) == 1 and filled[0].is_exact,
            is_nominal=any(each("is_nominal")),
            is_scattered=all(each("is_scattered")),
            is_whole=all(each("is_whole")),
            is_serial=all(verdicts) if verdicts else None,
            constant=filled[0].constant if len(set(each("constant"))) == 1 else None,
        )


def profile(cells: Cells, position: int) -> Profile:
    column, values = cells.table.columns[position], cells.numbers[position].values
    gaps = np.isnan(values)
    numbers = values[~gaps] if gaps.any() else values
    is_whole = all((part == np.floor(part)).all() for part in (numbers[:_PREFIX], numbers))
    distinct = np.unique(numbers if is_whole else numbers[:_PREFIX])
    is_exact = is_whole or len(numbers) <= _PREFIX
    if not is_exact and len(distinct) < _PREFIX // 4:
        distinct, is_exact = np.unique(numbers), True
    found = dict.fromkeys(("words", "truths", "answers", "dates", "sentences", "distinct_words"), 0)
    filled, variety, only = len(numbers), len(distinct), repr(distinct[:1].tolist())
    if column.codes is not None:
        is_word = cells.words(position)
        uses = np.bincount(column.codes[column.codes >= 0], minlength=len(column.texts)).tolist()
        for text, times in zip(column.texts, uses, strict=True):
            found["truths"] += times * (text.lower() in TRUTH_VALUES)
            found["answers"] += times * (text.lower() in _ANSWERS)
            found["dates"] += times * bool(_DATE.fullmatch(narrow(text)))
            found["sentences"] += times * (text.count(" ") + 1 >= _SENTENCE_WORDS)
        found |= {"words": int(is_word.sum()), "distinct_words": len(np.unique(column.codes[is_word]))}
        if found["words"]:
            codes, names = column.distinct()
            filled, variety, only = int((codes >= 0).sum()), len(names), names[0].casefold()
    return Profile(
        cells=filled,
        numbers=len(numbers),
        **found,
        distinct=variety,
        repeats=filled - variety,
        is_exact=is_exact or bool(found["words"]),
        is_nominal=column.is_nominal,
        is_whole=is_whole,
        is_scattered=len(distinct) > _MANY
        and float(distinct[-1]) - float(distinct[0]) > 1.25 * len(distinct),
        is_serial=_is_serial(distinct, len(numbers)) if is_whole else False,
        constant=zlib.crc32(only.encode()) % 2**16 if variety == 1 else None,
    )


def _is_serial(distinct: Array, count: int) -> bool | None:
    if len(distinct) < count:
        return False
    if count < 10:
        return None
    # Among n measurements with r possible values, some n^2 / 2r pairs would be equal.
    possible = float(distinct[-1]) - float(distinct[0]) + 1
    return possible == count or count * count / (2 * possible) > _EXPECTED_REPEATS
