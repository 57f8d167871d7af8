"""The sites describe their files to each other, and settle on the label and on each column's role."""

from dataclasses import asdict
from typing import Any

from .._tables.label_column import LABEL_OPTION, find_position
from .._text import fault, name_key, show
from .cells import Cells
from .choices import Choices
from .guess import Candidate, guess_label
from .pooling import Sites
from .profile import Profile, profile
from .roles import Role, class_limit, role

_VERSION = 2


class Survey:
    """All files' columns by name. They come in the order of the first file with a header, if any has one."""

    def __init__(self, cells: Cells, choices: Choices, sites: Sites) -> None:
        table = cells.table
        # The strict preset judges no column, so it tells the others nothing about their values.
        profiled = range(0 if choices.strict else len(cells.names))
        own = {
            "version": _VERSION,
            "path": table.path,
            "format": table.format,
            "header": table.names,
            "names": cells.names,
            "label": cells.label,
            "profiles": [asdict(profile(cells, position)) for position in profiled],
        }
        self._files: list[dict[str, Any]] = sites.gather(own)
        for file in self._files:
            if file["version"] != _VERSION:
                cause = "another version of torchdqn read this file"
                raise fault(file["path"], None, f"{cause}: install the same one at every site")
        model = next((file for file in self._files if file["header"]), self._files[0])
        self.path: str = model["path"]
        self.paths: list[str] = [file["path"] for file in self._files]
        self.header: list[str] | None = model["header"]
        self.width = len(model["names"])
        # For each column, its name and its position at each site that has it.
        found: dict[str, tuple[str, dict[int, int]]] = {name_key(n): (n, {}) for n in model["names"]}
        for site, file in enumerate(self._files):
            _require_alike(file, model)
            for position, name in enumerate(file["names"] if file["header"] else model["names"]):
                found.setdefault(name_key(name), (name, {}))[1][site] = position
        self.names = [name for name, _ in found.values()]
        self._places = [places for _, places in found.values()]
        self.roles = [Role.NUMBER] * len(self.names)
        self.other_labels: list[int] = []
        self.is_guess = False
        self.label: int = model["label"] if choices.strict else self._judge(choices)
        for position, its_role in enumerate(self.roles):
            if its_role.is_used or position == self.label:
                self._require_everywhere(position, may_ignore=position != self.label and not choices.strict)

    def find(self, choice: int | str, option: str) -> int:
        names = self.names if self.header else None
        return find_position(self.path, None, names, len(self.names), " ".join(str(choice).split()), option)

    def _judge(self, choices: Choices) -> int:
        """Give each column its role, and return the label."""
        columns = [self._column(position) for position in range(len(self.names))]
        self.roles = [column.role for column in columns]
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
                if wanted is Role.NUMBER and not columns[position].profile.numbers:
                    cause = f"the column {show(self.names[position])} holds no number"
                    raise fault(self.path, None, f"{cause}: leave it out of --numeric")
                self.roles[position] = wanted
        if choices.label is not None:
            label = self.find(choices.label, LABEL_OPTION)
        elif self._files[0]["format"] == "LIBSVM":
            label = 0
        else:
            free = {at: column for at, column in enumerate(columns) if at not in given}
            label, self.other_labels, self.is_guess = guess_label(self.path, free, self.width)
        if given.get(label, "--categorical") != "--categorical":
            raise ValueError(f"{given[label]} names the label, {show(self.names[label])}: leave it out there")
        if (limit := class_limit(columns[label].profile)) is not None:
            cause = f"the label {show(self.names[label])} has too many different values to be classes"
            found = f"{columns[label].variety}, where the limit is {limit}"
            cure = f"choose another column with {LABEL_OPTION}, as fit predicts no quantities"
            raise fault(self.path, None, f"{cause} ({found}): {cure}")
        return label

    def _column(self, position: int) -> Candidate:
        places = [(self._files[site], at) for site, at in self._places[position].items()]
        pooled = Profile.pooled([Profile(**file["profiles"][at]) for file, at in places])
        written = next((file["header"][at] for file, at in reversed(places) if file["header"]), None)
        return Candidate(self.names[position], written, pooled, role(written, pooled, position == 0))

    def _listed(self, text: str) -> list[str]:
        return [text] if name_key(text) in map(name_key, self.names) else text.split(",")

    def _require_everywhere(self, position: int, may_ignore: bool) -> None:
        holders = self._places[position]
        for site, path in enumerate(self.paths):
            if site not in holders:
                cause = (
                    f"there is no column {show(self.names[position])}, which {self.paths[min(holders)]} has"
                )
                cure = "give all files the same column names" + ", or leave it out with --ignore" * may_ignore
                raise fault(path, None, f"{cause}: {cure}")


def _require_alike(file: dict[str, Any], model: dict[str, Any]) -> None:
    path, other = file["path"], model["path"]
    if (file["format"] == "LIBSVM") != (model["format"] == "LIBSVM"):
        cause = f"this is {file['format']} but {other} is {model['format']}"
        raise fault(path, None, f"{cause}: save all files in one format")
    if not file["header"]:
        here, there = len(file["names"]) - 1, len(model["names"]) - 1
        if here != there:
            cause = f"there are {here} feature columns here but {there} in {other}"
            raise fault(path, None, f"{cause}: give all files a header, or the same columns")
        if file["label"] != model["label"]:
            cause = f"the label was taken from another column than in {other}"
            raise fault(path, None, f"{cause}: give all files a header, or set {LABEL_OPTION} to a number")
    elif file["label"] is not None:
        ours, theirs = (each["header"][each["label"]] for each in (file, model))
        if name_key(ours) != name_key(theirs):
            cause = f"the label column is {show(ours)} here but {show(theirs)} in {other}"
            raise fault(path, None, f"{cause}: give it one name, and choose it with {LABEL_OPTION}")
