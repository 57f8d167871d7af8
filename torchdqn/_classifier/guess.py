"""Guessing the label as a person would: by what a column's name says, where it stands, and what it holds.

A quantity competes too. If it wins, the table is one for regression, and no other column is fitted instead.
"""

import re
from dataclasses import dataclass
from functools import cached_property

from .._tables.label_column import LABEL_OPTION, find_named_label
from .._text import FileError, fault, name_key, show
from .cells import listed
from .profile import Profile
from .roles import Role, class_limit, could_be_label, words_of


def _has(words: str) -> re.Pattern[str]:
    return re.compile(rf"\b({words})\b")


def _ends_in(words: str) -> re.Pattern[str]:
    return re.compile(rf"\b({words})( (in )?(usd|eur|euros?|gbp|inr|dollars|k|\d+k?)| per \w+)?$")


# Names, from those that surely say "this is what happened" to those that surely do not.
_OUTCOME = _has(
    r"labels?|target|outcome|verdict|churn(ed)?|surviv(ed|al)|died|dead|deaths?|deceased|mortality|spam"
    r"|fraud(ulent)?|phishing|defaulted|bankrupt(cy)?|attrition|exited|approv(ed|al)|accepted|admit(ted)?"
    r"|readmi(tted|ssion)|purchased|bought|clicked|converted|subscribed|responded|cancell?ed|renewed|lapsed"
    r"|recurred|relapsed?|hired|promoted|passed|failed|winner|anomaly|no show|^(quality|left|satisfaction)$"
)
_LIKELY_OUTCOME = _has(
    r"diagnosis|malignant|species|variety|cultivar|default|claim|decision|recurrence|success|failure|won"
    r"|^(win|purchase|result|response|class|classes|class name|classification)$"
)
_FLAG = re.compile(r"\b(flag|flg|indicator|binary)$")
_CLASS = re.compile(r"^(type|kind|category|group|party|genre|cluster)$|\b(status|class|risk|segment|result)$")
_CONDITION = _has(
    r"disease|diabetes|diabetic|stroke|cancer|tumou?r|sick|ill|illness|infect(ed|ion)|attack|chd"
)
_PERSON_OR_PLACE = _has(
    r"sex|gender|male|female|race|ethnicity|marital|married|smoking|education|employment|occupation|job"
    r"|region|area|country|city|county|district|zone|location|origin|nationality|source|site"
)
_BOOKKEEPING = re.compile(
    r"(?<!per )\b(years?|yr|months?|weeks?|weekday|days?|hours?|season|quarter|age|id|fold|split|batch)$"
    r"|^((is )?(train|test)|set|subset|dataset|wave|count|n)$|^(num|number of|no of|n) "
)
# These turn an outcome into a fact about the past, or into one of its circumstances.
_QUALIFIED = _has(
    r"prev|previous(ly)?|prior|past|last|history|hist|family|ever|on file|num|number|count|times|date|time"
    r"|age|reason|cause|method|predicted|pred|flagged|total|amount|rate"
)
_PRICE = _ends_in(r"(sale)?price|(house|home|property|market) value")
_YIELD = _ends_in(
    r"sales|revenue|profit|salary|wages?|charges|expenses|rent|yield|mpg|target|label|outcome|response|^y"
)
_AMOUNT = _ends_in(r"cost|amount|value|score|total|count|rate|rating|strength|output|consumption|demand")
_SERIES = re.compile(r"(.*?) ?\d+|(.+) \w+")

# Points. A column gets those for its name and those for its place, and the later of two equals wins.
_FOR_LABEL_NAME, _FOR_CLASS_NAME = 100, 60
_FOR_OUTCOME, _FOR_LIKELY_OUTCOME, _FOR_TWO_KINDS, _FOR_KINDS, _FOR_CONDITION = 50, 45, 25, 17, 17
_LAST_YES_NO, _LAST_TWO, _LAST_FEW, _LAST_PERSON_OR_PLACE, _LAST_MANY, _LAST_OF_SERIES = (
    48,
    43,
    40,
    23,
    20,
    12,
)
_FIRST, _FIRST_COUNTS, _UNLIKELY = 20, 10, -5
_TARGET_QUANTITY, _LAST_AMOUNT, _LAST_QUANTITY = 41, 22, 15


@dataclass(frozen=True, eq=False)
class Candidate:
    name: str
    written: str | None  # in a header
    profile: Profile
    role: Role

    @cached_property
    def words(self) -> str:
        return re.sub(
            r"^(label|target|class|category|species) (id|code)$", r"\1", words_of(self.written or "")
        )

    @property
    def variety(self) -> str:
        return f"{'' if self.profile.is_exact else 'at least '}{self.profile.distinct:,}"

    @property
    def says_outcome(self) -> bool:
        return (
            bool(_OUTCOME.search(self.words) or _LIKELY_OUTCOME.search(self.words)) and not self.is_qualified
        )

    @property
    def is_qualified(self) -> bool:
        return bool(_QUALIFIED.search(self.words)) or self.is_bookkeeping

    @property
    def is_bookkeeping(self) -> bool:
        # The answer to "back within 30 days" is no number of days.
        return bool(_BOOKKEEPING.fullmatch(self.words) if self.is_yes_no else _BOOKKEEPING.search(self.words))

    @cached_property
    def holds_classes(self) -> bool:
        if could_be_label(self.profile, self.role):
            return True
        return self.role is Role.CATEGORY and self.says_outcome and class_limit(self.profile) is None

    @property
    def is_quantity(self) -> bool:
        return self.role is Role.NUMBER and not self.holds_classes

    @property
    def is_yes_no(self) -> bool:
        profile = self.profile
        return profile.distinct == 2 and profile.cells in (profile.numbers, profile.answers)

    @property
    def kind(self) -> tuple[Role, bool, bool]:
        return self.role, self.profile.distinct == 2, self.holds_classes

    @property
    def stem(self) -> str | None:
        """What ``V27`` has in common with ``V28``, and ``ward_east`` with ``ward_north``."""
        match = _SERIES.fullmatch(self.words)
        return match and (match[1] or match[2])


def guess_label(path: str, columns: dict[int, Candidate], width: int) -> tuple[int, list[int], bool]:
    """The label, its rivals, and whether it is a guess. Columns from ``width`` on are not in every file."""
    order = list(columns)
    found = find_named_label(path, None, [column.name for column in columns.values()])
    named = None if found is None else order[found]
    if named is not None and name_key(columns[named].name) == "y" and class_limit(columns[named].profile):
        named = None  # a coordinate, unless it stands where a target does
    points = _Points(columns, width, named)
    ranked = sorted(points.contenders, key=lambda at: (points.of(at), at), reverse=True)
    classes = [at for at in ranked if columns[at].holds_classes]
    if ranked and ranked[0] == named:
        column = columns[ranked[0]]
        # Above the limit for classes, the caller says more.
        if column.is_quantity and column.profile.is_scattered and class_limit(column.profile) is None:
            raise _no_classes(path, column, [columns[at] for at in classes])
        return ranked[0], [at for at in classes if at != named and columns[at].says_outcome], False
    if classes and classes[0] == ranked[0]:
        return classes[0], classes[1:], True
    raise _no_classes(path, columns[ranked[0]] if ranked else None, [columns[at] for at in classes])


def _no_classes(path: str, target: Candidate | None, others: list[Candidate]) -> FileError:
    causes = [] if others else ["no column looks like a label, with a few classes that recur"]
    if target is not None:
        causes.append(
            f"the likely target {show(target.name)} is a quantity, with {target.variety} different values"
        )
    cure = f"fit predicts only classes, so name the label with {LABEL_OPTION}"
    if others:
        cure += f", such as {listed([show(column.name) for column in others])}"
    return fault(path, None, f"{', and '.join(causes)}: {cure}")


class _Points:
    def __init__(self, columns: dict[int, Candidate], width: int, named: int | None) -> None:
        self._columns, self._named = columns, named
        self._used = [at for at, column in columns.items() if column.role.is_used and at < width]
        # A year or a fold that was added at the end leaves the column before it as the last.
        proper = [at for at in self._used if not columns[at].is_bookkeeping] or self._used
        self._first, self._last = min(self._used, default=-1), max(proper, default=-1)
        self._classes = [at for at, column in columns.items() if column.holds_classes]
        self._flags = [at for at in self._classes if _FLAG.search(columns[at].words)]
        self.contenders = [
            at
            for at, column in columns.items()
            if at == named or column.holds_classes or (column.is_quantity and self._as_quantity(at) > 0)
        ]

    def of(self, at: int) -> int:
        column = self._columns[at]
        if at == self._named:
            # Travellers and cars have a class too, so that name is sure only where no rival follows.
            is_sure = name_key(column.name) != "class" or at >= max(self._classes, default=at)
            return (
                _FOR_LABEL_NAME if is_sure or not column.holds_classes else _FOR_CLASS_NAME + self._place(at)
            )
        return self._name(at) + self._place(at) if column.holds_classes else self._as_quantity(at)

    def _name(self, at: int) -> int:
        column = self._columns[at]
        words, is_two = column.words, column.profile.distinct == 2
        if column.says_outcome:
            return _FOR_OUTCOME if _OUTCOME.search(words) else _FOR_LIKELY_OUTCOME
        if column.is_qualified or _PERSON_OR_PLACE.search(words):
            return 0 if at == self._last else _UNLIKELY
        if self._flags == [at] and is_two:
            return _FOR_LIKELY_OUTCOME
        if _CLASS.search(words):
            return _FOR_TWO_KINDS if is_two else _FOR_KINDS
        return _FOR_CONDITION if _CONDITION.search(words) else 0

    def _place(self, at: int) -> int:
        column = self._columns[at]
        distinct, is_number = column.profile.distinct, column.role is Role.NUMBER
        is_trait = _PERSON_OR_PLACE.search(column.words) and not column.says_outcome
        if at == self._last:
            if is_trait:
                return _LAST_PERSON_OR_PLACE
            if self._continues(at, -1) and not column.says_outcome:
                return _LAST_OF_SERIES
            if distinct == 2:
                return _LAST_YES_NO if column.is_yes_no else _LAST_TWO
            return _LAST_MANY if is_number and distinct > 10 else _LAST_FEW
        if at == self._first and not (is_trait or column.is_qualified or self._continues(at, 1)):
            return _FIRST_COUNTS if is_number and distinct > 3 else _FIRST
        # Elsewhere, words are likelier than counts.
        return -(is_number and distinct > 2)

    def _as_quantity(self, at: int) -> int:
        words = self._columns[at].words
        if _PRICE.search(words) or (
            at in (self._first, self._last) and _YIELD.search(words) and words != "y"
        ):
            return _TARGET_QUANTITY
        if at != self._last or at != self._used[-1] or self._continues(at, -1):
            return 0
        if words == "y":
            return 0 if any(column.words == "x" for column in self._columns.values()) else _TARGET_QUANTITY
        return _LAST_AMOUNT if _AMOUNT.search(words) else _LAST_QUANTITY

    def _continues(self, at: int, direction: int) -> bool:
        """Whether a column at one end is just one more of its neighbour's kind."""
        index = self._used.index(at) + direction
        if not 0 <= index < len(self._used):
            return False
        column, neighbour = self._columns[at], self._columns[self._used[index]]
        if column.kind != neighbour.kind:
            return False
        if column.stem and column.stem == neighbour.stem:
            # Of two or three numbered columns, the last may well be the final result.
            members = sum(other.stem == column.stem for other in self._columns.values())
            return members > 3 or not column.words[-1].isdigit()
        # So are counts after counts, in a table whose only words stand first.
        worded = [other for other in self._used if self._columns[other].profile.words]
        is_count = column.role is Role.NUMBER and column.holds_classes and column.profile.distinct > 2
        return is_count and worded == [self._first] and self._name(at) <= 0
