"""What each column is for, judged by its name and its profile. All sites decide alike."""

import re
from enum import Enum

from .profile import Profile

MAX_CLASSES = 1000

_FEW = 20  # values that are categories whatever the number of rows
_MOST_GUESSED_CLASSES = {"numbers": 30, "words": 100}

_IDENTIFIER = re.compile(
    r"(.* )?(id|ids|uuid|guid|uid|identifier|mrn|ssn)|id .*"
    r"|(patient|subject|customer|client|user|record|sample|case|row|order|passenger|employee|member) ?id"
    r"|unnamed 0|row ?(names?|number|no)"
)
_MAYBE_IDENTIFIER = re.compile(
    r"(.* )?(no|nr|num|number|nummer|code|key|ref|index|idx|serial|phone)|"
    r"|patient|subject|participant|respondent|customer|client|user|record|sample|case|row|obs|account|name"
)
_MEASURE = re.compile(r"(.* )?(year|yr|month|week|day|hour|minute|second|time|age|dose)s?( .*)?")


class Role(Enum):
    """The values are the words of the summary."""

    NUMBER = "numbers"
    TRUTH = "True and False"
    CATEGORY = "categories"
    IDENTIFIER = "identifier"
    TEXT = "free text"
    DATE = "dates"
    EMPTY = "empty"
    CONSTANT = "constant"
    IGNORED = "by --ignore"

    @property
    def is_used(self) -> bool:
        return self in (Role.NUMBER, Role.TRUTH, Role.CATEGORY)


def role(name: str | None, profile: Profile, is_first: bool) -> Role:
    """``name`` is None if the file has no header."""
    if not profile.cells:
        return Role.EMPTY
    if profile.constant is not None:
        return Role.CONSTANT
    if profile.truths == profile.cells:
        return Role.TRUTH
    if profile.is_nominal and (profile.distinct <= _FEW or 2 * profile.repeats >= profile.cells):
        return Role.CATEGORY
    words = None if name is None else words_of(name)
    seldom_repeats = profile.repeats < 0.1 * profile.cells
    is_varied = profile.distinct > _FEW
    if words is not None and profile.is_whole and _IDENTIFIER.fullmatch(words):
        # A few values that recur, such as those of a store_id, name groups and not rows.
        return Role.IDENTIFIER if is_varied or 2 * profile.repeats < profile.cells else Role.CATEGORY
    if holds_numbers(profile):
        return Role.IDENTIFIER if seldom_repeats and _numbers_rows(words, profile, is_first) else Role.NUMBER
    if 2 * profile.dates > profile.cells:
        return Role.DATE
    is_prose = 2 * profile.sentences > profile.cells
    mostly_new = 2 * profile.repeats < profile.cells
    if seldom_repeats or (is_varied and mostly_new):
        return Role.TEXT if 4 * profile.sentences > profile.cells else Role.IDENTIFIER
    if is_prose and (mostly_new or (is_varied and profile.repeats < 0.9 * profile.cells)):
        return Role.TEXT
    return Role.CATEGORY


def holds_numbers(profile: Profile) -> bool:
    """Whether any words among the numbers are slips or remarks, and not categories such as ``3+``."""
    if profile.words <= 1:
        return profile.numbers > profile.words
    has_many_numbers = profile.distinct - profile.distinct_words > _FEW // 2
    if profile.words <= 0.05 * profile.cells and has_many_numbers:
        return True
    return has_many_numbers and profile.distinct_words <= 3 and profile.numbers > profile.words


def _numbers_rows(words: str | None, profile: Profile, is_first: bool) -> bool:
    if not profile.is_whole or (words is not None and _MEASURE.fullmatch(words)):
        return False
    if words is not None and _MAYBE_IDENTIFIER.fullmatch(words):
        return True
    return bool(profile.is_serial) and (is_first or profile.cells >= 50)


def could_be_label(profile: Profile, its_role: Role) -> bool:
    """Whether a column that nobody named is worth a guess."""
    if not its_role.is_used:
        return False
    if its_role is Role.NUMBER and not profile.is_whole:
        return profile.distinct <= 3
    limit = _MOST_GUESSED_CLASSES["numbers" if its_role is Role.NUMBER else "words"]
    share = 0.5 if profile.distinct <= 10 or its_role is not Role.NUMBER else 0.8
    return profile.distinct <= 2 or (profile.distinct <= limit and profile.repeats >= share * profile.cells)


def class_limit(profile: Profile) -> str | None:
    """The limit by which a column cannot be classes, even if the user says so; None if it can."""
    if profile.distinct <= _FEW:
        return None
    if holds_numbers(profile) and not profile.is_whole:
        return f"{_FEW} for numbers with fractions"
    if 2 * profile.repeats < profile.cells:
        return f"{min(max(_FEW, profile.cells // 2), MAX_CLASSES):,} for {profile.cells:,} rows"
    return f"{MAX_CLASSES:,}" if profile.distinct > MAX_CLASSES else None


def words_of(name: str) -> str:
    """``PassengerId`` and ``passenger_id`` as ``passenger id``."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))).casefold()
