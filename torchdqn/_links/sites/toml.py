"""Reading and writing the TOML files of a network, which people copy, mail and edit."""

import os
import re
import tomllib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from .address import Address

NAME = re.compile(r"\w[\w.-]{0,62}")

_LARGEST_FILE = 1 << 22
_PEM = re.compile(r"\s*(-----BEGIN [A-Z ]+-----)([^-]*)(-----END [A-Z ]+-----)\s*")
_CODE_FENCE = re.compile(r"\s*```\w*\s*")  # around a file that was pasted from a chat
_KINDS = {
    int: "a whole number",
    str: "text in quotes",
    list: "a list",
    dict: "a table",
    bool: "true or false",
}

Table = Mapping[str, Any]
Value = TypeVar("Value")


def read(path: Path, what: str, parse: Callable[[Table], Value], cure: str) -> Value:
    """Any fault is a ValueError of one line."""
    try:
        return parse(tomllib.loads(_read_text(path)))
    except OSError as error:
        raise ValueError(f"the {what} {path} cannot be read ({error.strerror}). {cure}") from None
    except (ValueError, RecursionError) as error:
        cause = f"it is not valid TOML. {error}" if isinstance(error, tomllib.TOMLDecodeError) else error
        raise ValueError(f"the {what} {path} cannot be used: {cause}. {cure}") from None


def version(table: Table, newest: int) -> int:
    if not 1 <= (number := field(table, "version", int)) <= newest:
        raise ValueError(f"it has version {number} and this torchdqn reads {newest}, so upgrade torchdqn")
    return number


def field(table: object, name: str, kind: type[Value]) -> Value:
    value = table.get(name) if isinstance(table, dict) else None
    if type(value) is not kind:
        raise ValueError(f"`{name}` is missing" if value is None else f"`{name}` must be {_KINDS[kind]}")
    return value


def refuse_others(table: Table, *known: str) -> None:
    for name in table:
        if name not in known:
            raise ValueError(f"{name!r:.40} is misspelt or misplaced (its section takes {', '.join(known)})")


def site_name(table: object) -> str:
    if not NAME.fullmatch(name := field(table, "name", str)):
        raise ValueError(f"{name!r:.80} is not a site's name")
    return name


def address(table: Table, name: str = "address") -> Address | None:
    return Address.parse(field(table, name, str)) if name in table else None


def links(table: Table, ranks: Sequence[int]) -> list[tuple[int, int]]:
    for link in (pairs := field(table, "links", list)):
        if not (type(link) is list and len(link) == 2 and all(type(n) is int and n in ranks for n in link)):
            raise ValueError(f"the link {link!r:.40} is not a pair of ranks of its sites")
    return [(a, b) for a, b in pairs]


def pem(table: Table, name: str) -> str:
    """Without the blank lines and indents that a mail program or an editor may have added."""
    match = _PEM.fullmatch(text := field(table, name, str))
    return "\n".join([match[1], *match[2].split(), match[3], ""]) if match else text


def assignments(**values: object) -> list[str]:
    """Those that are not None."""

    def written(value: object) -> str:
        if isinstance(value, int | list):
            return str(value).lower()
        return f'"""\n{value}"""' if "\n" in str(value) else f'"{value}"'

    return [f"{name} = {written(value)}" for name, value in values.items() if value is not None]


def create(texts: Mapping[Path, str]) -> None:
    """Write files that only their owner can read: all of them or none, and over no other."""
    for path in texts:
        if os.path.lexists(path):
            raise ValueError(
                f"{path} exists, and new keys would not work with the files already handed out: "
                "choose another place, or delete the old files"
            )
    written = []
    try:
        for path, text in texts.items():
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
            written.append(path)
            with os.fdopen(descriptor, "w", encoding="utf-8") as stream:
                stream.write(text)
                stream.flush()
                os.fsync(descriptor)
    except BaseException:
        for path in written:
            path.unlink()
        raise


def overwrite(path: Path, text: str, mode: int = 0o600) -> None:
    """A reader, also after a crash, finds the old text or the new."""
    draft = path.with_name(f".{path.name}.{os.urandom(4).hex()}")
    create({draft: text})
    try:
        draft.chmod(mode)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _read_text(path: Path) -> str:
    with path.open("rb") as stream:
        raw = stream.read(_LARGEST_FILE + 1)
    if not 0 < len(raw) <= _LARGEST_FILE:
        raise ValueError("it is far too large" if raw else "it is empty")
    encoding = "utf-16" if raw.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
    # What does not decode does no harm in a comment, and fails the checks anywhere else.
    lines = raw.decode(encoding, "replace").replace("\N{NO-BREAK SPACE}", " ").splitlines()
    return "\n".join("" if _CODE_FENCE.fullmatch(line) else line for line in lines)
