"""The trained model, and its files: version 2 from ``fit``, and version 1 from ``solve``."""

import json
import warnings
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import scipy.special
import torch

from .._tables.table import Array
from .._text import StrPath, fault, show
from .encoding import Encoding
from .features import Features
from .scaling import Scaling

FORMAT = "torchdqn logistic model"
VERSION = 2


@dataclass(frozen=True, eq=False)
class Model:
    """The weights apply to features in the file's own units."""

    encoding: Encoding
    weights: Array  # a row for each class; with two classes, for the second alone
    intercept: Array

    @classmethod
    def unscaled(cls, encoding: Encoding, scaling: Scaling, weights: Array, intercept: Array) -> "Model":
        """From weights that were trained on standardised features."""
        original, shift = scaling.unscale(weights)
        return cls(encoding, original, intercept + shift)

    def scores(self, features: Features) -> Array:
        return features.scores(self.weights, self.intercept)

    def as_record(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "version": VERSION,
            **asdict(self.encoding),
            "features": self.encoding.feature_names,
            "weights": torch.tensor(self.weights),
            "intercept": torch.tensor(self.intercept),
        }


def probabilities(scores: Array) -> Array:
    """A row for each class."""
    if len(scores) == 1:
        return np.asarray(scipy.special.expit(np.vstack([-scores, scores])))
    return np.asarray(scipy.special.softmax(scores, axis=0))


def load_model(path: StrPath) -> Model:
    record = _read(path)
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise fault(path, None, "this is no saved model: give the file that --save wrote, and then the rows")
    version: Any = record.get("version")
    if type(version) not in (int, float) or not (version >= 1 and version % 1 == 0):
        found = f"the text {show(version)}" if isinstance(version, str) else f"{version!r:.20}"
        cause = f"the model's version is {'missing' if version is None else found}"
        cure = "copy the file again as --save wrote it, or train again"
        raise fault(path, None, f"{cause}, but must be a whole number from 1: {cure}")
    if version > VERSION:
        cause = f"the model has version {version!r:.20}, and this release reads 1 to {VERSION}"
        raise fault(path, None, f"{cause}: upgrade torchdqn")
    try:
        return _checked(_from_version_1(record) if version == 1 else record)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        cause = f"the model is damaged ({error!r:.80})"
        raise fault(path, None, f"{cause}: copy it again, or train it again") from None


def _read(path: StrPath) -> Any:
    with Path(path).open("rb") as stream:
        is_torch = stream.read(2) == b"PK"
        stream.seek(0)
        try:
            with warnings.catch_warnings(action="ignore"):
                return torch.load(stream, "cpu", weights_only=True) if is_torch else json.load(stream)
        except Exception:  # torch.load raises whatever its unpickler meets
            cause = "this is no saved model, or a damaged one"
            raise fault(path, None, f"{cause}: give the file that --save wrote, and then the rows") from None


def _from_version_1(record: dict[str, Any]) -> dict[str, Any]:
    """It has two classes and only numbers. It knows neither values for gaps nor the label's column."""
    width, first = len(record["weights"]), record["first_index"]
    if first is None:
        names = [" ".join(name.split()) for name in record["columns"] or []]
        has_header, names = bool(names), names or [f"column {number + 1}" for number in range(width)]
        encoding = Encoding(None, record["classes"], names, has_header, dict.fromkeys(names))
    else:
        encoding = Encoding(
            None, record["classes"], indices=[*range(first, first + width)], first_index=first
        )
    weights = np.asarray(record["weights"], dtype=np.float64)
    return {**vars(encoding), "weights": weights[None], "intercept": [record["intercept"]]}


def _checked(record: dict[str, Any]) -> Model:
    # The weights follow the columns' order. That of the keys is lost when a tool sorts the JSON.
    order = {name: position for position, name in enumerate(record["columns"])}
    for key in "numbers", "categories":
        record[key] = {name: record[key][name] for name in sorted(record[key], key=order.__getitem__)}
    record["folded"] = record.get("folded") is True
    encoding = Encoding(**{field.name: record[field.name] for field in fields(Encoding)})
    weights, intercept = (np.asarray(record[key], dtype=np.float64) for key in ("weights", "intercept"))
    rows = 1 if len(encoding.classes) == 2 else len(encoding.classes)
    if weights.shape != (rows, encoding.width) or intercept.shape != (rows,) or not weights.size:
        raise ValueError("the weights do not fit the columns and classes")
    fills = np.array([fill for fill in encoding.numbers.values() if fill is not None], dtype=np.float64)
    if not all(np.isfinite(values).all() for values in (weights, intercept, fills)):
        raise ValueError("a number is not finite")
    values = (value for values in encoding.categories.values() for value in values)
    if not all(isinstance(text, str) for text in (*encoding.classes, *encoding.columns, *values)):
        raise ValueError("a name is no text")
    if not all(isinstance(index, int) and 0 <= index < 2**31 for index in encoding.indices or ()):
        raise ValueError("an index is out of range")
    return Model(encoding, weights, intercept)
