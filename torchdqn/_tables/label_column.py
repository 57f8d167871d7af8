"""Finding a column that the user names, and the label by its usual names."""

from .._text import fault, is_number, name_key, show
from .table import Table

LABEL_OPTION = "label_column (--label-column)"
LABEL_NAMES = ("label", "labels", "class", "target", "outcome", "y")


def header_names(label_column: int | str | None) -> tuple[str, ...]:
    """The names that mark a row as the header."""
    return (label_column,) if isinstance(label_column, str) and not is_number(label_column) else LABEL_NAMES


def refuse_label_column(path: str, label_column: int | str | None) -> None:
    if label_column is not None:
        raise fault(
            path, None, f"only CSV files and other tables have a label column: leave out {LABEL_OPTION}"
        )


def named_labels(names: list[str]) -> list[int]:
    """The positions of the columns that are called like a label."""
    keys = list(map(name_key, names))
    found = [position for position, key in enumerate(keys) if key in LABEL_NAMES]
    # Beside another candidate, y is a coordinate. Beside x it is one too.
    return [at for at in found if keys[at] != "y"] if len(found) > 1 or "x" in keys else found


def find_named_label(path: str, line: int | None, names: list[str]) -> int | None:
    found = named_labels(names)
    if len(found) > 1:
        cause = f"both {show(names[found[0]])} and {show(names[found[1]])} may be the label"
        raise fault(path, line, f"{cause}: choose with {LABEL_OPTION}")
    return found[0] if found else None


def find_label(table: Table, choice: int | str | None) -> int:
    """Without a guess: the column that is given, else the one that is called like a label, else the last."""
    path, line, width = table.path, table.header_line, len(table.columns)
    if choice is not None:
        return find_position(path, line, table.names, width, choice, LABEL_OPTION)
    named = find_named_label(path, line, table.names or [])
    return width - 1 if named is None else named


def find_position(
    path: str, line: int | None, names: list[str] | None, width: int, choice: int | str, option: str
) -> int:
    """The position of a column that is given by name, by number from 1, or backwards from -1."""
    keys = list(map(name_key, names or []))
    if isinstance(choice, str) and name_key(choice) in keys:
        return keys.index(name_key(choice))
    text = str(choice)
    if text.removeprefix("-").isdecimal() and 1 <= abs(int(text)) <= width:
        return int(text) - 1 if int(text) > 0 else width + int(text)
    cure = f"set {option} to a number from 1 to {width}"
    if names:
        cure += f", or to one of {', '.join(map(show, names[:8]))}" + (", ..." if width > 8 else "")
    raise fault(path, line, f"there is no column {show(text)}{'' if names else ', and no header'}: {cure}")
