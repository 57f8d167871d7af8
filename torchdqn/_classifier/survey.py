"""The sites describe their files to each other, and settle on the label and on each column's role."""

from dataclasses import asdict, dataclass, field
from typing import Any

from .._tables.label_column import LABEL_OPTION, find_named_label, find_position, named_labels
from .._text import fault, name_key, show
from .cells import Cells
from .pooling import Sites
from .profile import Profile, profile
from .roles import Role, could_be_label, is_quantity, role, sounds_like_outcome

_VERSION = 1


@dataclass(frozen=True)
class Choices:
    """What the user decided. A column is a name or a number, and several may be joined by commas."""

    label: str | None = None
    ignore: list[str] = field(default_factory=list)
    numeric: list[str] = field(default_factory=list)
    categorical: list[str] = field(default_factory=list)
    fill: list[tuple[str, float]] = field(default_factory=list)
    standardise: bool = True


class Survey:
    """All files' columns by name. They come in the order of the first file with a header, if any has one."""

    def __init__(self, cells: Cells, sites: Sites) -> None:
        table = cells.table
        own = {
            "version": _VERSION,
            "path": table.path,
            "format": table.format,
            "header": table.names,
            "names": cells.names,
            "profiles": [asdict(profile(cells, position)) for position in range(len(cells.names))],
        }
        self._files: list[dict[str, Any]] = sites.gather(own)
        for file in self._files:
            if file["version"] != _VERSION:
                cause = "another version of torchdqn read this file"
                raise fault(file["path"], None, f"{cause}: install the same one at every site")
        model = next((file for file in self._files if file["header"]), self._files[0])
        self.path: str = model["path"]
        self.header: list[str] | None = model["header"]
        self.width = len(model["names"])
        found: dict[str, tuple[str, dict[int, Profile]]] = {name_key(n): (n, {}) for n in model["names"]}
        for site, file in enumerate(self._files):
            _require_alike(file, model)
            names = file["names"] if file["header"] else model["names"]
            for name, counts in zip(names, file["profiles"], strict=True):
                found.setdefault(name_key(name), (name, {}))[1][site] = Profile(**counts)
        self.names = [name for name, _ in found.values()]
        self.profiles = [Profile.pooled(list(profiles.values())) for _, profiles in found.values()]
        self._holders = [set(profiles) for _, profiles in found.values()]
        written = {
            name_key(name): text
            for file in self._files
            for name, text in zip(file["names"], file["header"] or (), strict=False)
        }
        self.roles = [role(written.get(key), self.profiles[at], at == 0) for at, key in enumerate(found)]

    def find(self, choice: str, option: str) -> int:
        names = self.names if self.header else None
        return find_position(self.path, None, names, len(self.names), " ".join(choice.split()), option)

    def choose(self, choices: Choices) -> tuple[int, list[str]]:
        """Set the roles that the user gave. Returns the label, and the others if it is a guess."""
        given: dict[int, str] = {}
        for option, texts, wanted in (
            ("--ignore", choices.ignore, Role.IGNORED),
            ("--numeric", choices.numeric, Role.NUMBER),
            ("--categorical", choices.categorical, Role.CATEGORY),
        ):
            for position in (self.find(name, option) for text in texts for name in self._listed(text)):
                if given.setdefault(position, option) != option:
                    name = show(self.names[position])
                    raise ValueError(f"{given[position]} and {option} both name {name}: leave out one")
                if wanted is Role.NUMBER and not self.profiles[position].numbers:
                    cause = f"the column {show(self.names[position])} holds no number"
                    raise fault(self.path, None, f"{cause}: leave it out of --numeric")
                self.roles[position] = wanted
        label, others = self._find_label(choices.label, set(given))
        if given.get(label, "--categorical") != "--categorical":
            raise ValueError(f"{given[label]} names the label, {show(self.names[label])}: leave it out there")
        if is_quantity(self.profiles[label]):
            cause = f"the label {show(self.names[label])} has too many different values to be classes"
            cure = f"choose another column with {LABEL_OPTION}, as fit predicts no quantities"
            raise fault(self.path, None, f"{cause}: {cure}")
        for position, its_role in enumerate(self.roles):
            if its_role.is_used or position == label:
                self._require_everywhere(position, is_label=position == label)
        return label, [self.names[position] for position in others]

    def _listed(self, text: str) -> list[str]:
        return [text] if name_key(text) in map(name_key, self.names) else text.split(",")

    def _find_label(self, choice: str | None, features: set[int]) -> tuple[int, list[int]]:
        if choice is not None:
            return self.find(choice, LABEL_OPTION), []
        if self._files[0]["format"] == "LIBSVM":
            return 0, []
        names = ["" if position in features else name for position, name in enumerate(self.names)]
        possible = [
            at for at, name in enumerate(names) if name and could_be_label(self.profiles[at], self.roles[at])
        ]
        outcomes = [at for at in possible if sounds_like_outcome(names[at]) or at in named_labels(names)]
        named = find_named_label(self.path, None, names)
        if named is not None and not (name_key(names[named]) == "y" and is_quantity(self.profiles[named])):
            return named, [position for position in outcomes if position != named]
        if not possible:
            cause = "no column looks like a label, with a few classes that recur"
            raise fault(self.path, None, f"{cause}: name it with {LABEL_OPTION}")
        # Labels stand last or first. Otherwise words are likelier than counts, and few classes than many.
        filled = [at for at in range(self.width) if self.roles[at].is_used and names[at]] or [0]
        ranked = sorted(
            possible,
            key=lambda at: (
                at not in outcomes,
                at != filled[-1],
                at != filled[0],
                self.roles[at] is Role.NUMBER and self.profiles[at].distinct > 2,
                -at,
            ),
        )
        return ranked[0], ranked[1:]

    def _require_everywhere(self, position: int, is_label: bool) -> None:
        holders = self._holders[position]
        for site, file in enumerate(self._files):
            if site not in holders:
                other = self._files[min(holders)]["path"]
                cause = f"there is no column {show(self.names[position])}, which {other} has"
                cure = "give all files the same column names" + ", or leave it out with --ignore" * (
                    not is_label
                )
                raise fault(file["path"], None, f"{cause}: {cure}")


def _require_alike(file: dict[str, Any], model: dict[str, Any]) -> None:
    if file["format"] != model["format"]:
        cause = f"this is {file['format']} but {model['path']} is {model['format']}"
        raise fault(file["path"], None, f"{cause}: save all files in one format")
    if not file["header"] and len(file["names"]) != len(model["names"]):
        cause = f"there are {len(file['names'])} columns here but {len(model['names'])} in {model['path']}"
        raise fault(file["path"], None, f"{cause}: give all files a header, or the same columns")
