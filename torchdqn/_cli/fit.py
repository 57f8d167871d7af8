"""``torchdqn fit``: a logistic classifier for a table as people save it."""

import functools
import math
from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._classifier.cells import count, listed
from .._classifier.choices import Choices
from .._classifier.features import Examples, predicted
from .._classifier.model import Model
from .._classifier.objective import CrossEntropy
from .._classifier.opening import open_labelled, read_examples
from .._classifier.partitions import split_rows
from .._classifier.pooling import OneSite, Sites
from .._classifier.preparation import Prepared, prepare
from .._text import show
from . import job
from .inputs import CHECKSUM, find_inputs, read_options
from .peers import Peers

TOLERANCES = {"float64": 1e-5, "float32": 1e-4}

_LISTED = 8  # classes or other labels in one line of the summary


def run(arguments: Namespace) -> int:
    return job.run(arguments, _Fit(arguments))


@dataclass(frozen=True)
class _Shard:
    objective: CrossEntropy
    examples: Examples
    test: Examples | None  # in the file's own units
    prepared: Prepared
    notes: list[str]  # on the test files
    weight: float = 1.0

    @property
    def rows(self) -> int:
        return len(self.examples)

    def checksum(self) -> str:
        return self.examples.checksum()

    def scores(self, x: Tensor | None) -> dict[str, tuple[float, int]]:
        commonest = np.argmax(self.prepared.class_sizes)
        test_labels = self.test.labels if self.test else np.zeros(0)
        hits = test_hits = math.nan
        if x is not None:
            hits = self.objective.hits(x)
            if self.test:
                test_hits = (predicted(self._model(x).scores(self.test.features)) == test_labels).sum()
        return {
            "accuracy": (hits, self.rows),
            "baseline_accuracy": ((self.examples.labels == commonest).sum(), self.rows),
            "test_accuracy": (test_hits, len(test_labels)),
            "test_baseline_accuracy": ((test_labels == commonest).sum(), len(test_labels)),
        }

    def description(self) -> dict[str, Any]:
        report = self.prepared.report
        return {**report, "notes": [*report["notes"], *self.notes]}

    def model(self, x: Tensor) -> dict[str, Any]:
        scaling = self.prepared.scaling
        record = self._model(x).as_record()
        return {**record, "center": torch.tensor(scaling.center), "scale": torch.tensor(scaling.scale)}

    def _model(self, x: Tensor) -> Model:
        return Model.unscaled(self.prepared.encoding, self.prepared.scaling, *self.objective.unpack(x))


class _Fit:
    """What simulated nodes have in common is read once."""

    options: tuple[str, ...] = ("label_column", "ignore", "numeric", "categorical", "fill")
    tolerances = TOLERANCES

    def __init__(self, arguments: Namespace) -> None:
        self._arguments = arguments
        self._choices = Choices(
            label=arguments.label_column,
            ignore=arguments.ignore,
            numeric=arguments.numeric,
            categorical=arguments.categorical,
            fill=arguments.fill,
            standardise=arguments.standardise,
        )
        self._split = functools.cache(self._prepare_and_split)
        self._tests: dict[str, tuple[Examples, list[str]]] = {}

    def load(self, peers: Peers) -> _Shard:
        arguments = self._arguments
        inputs = find_inputs(arguments, peers)
        if inputs.is_own:
            prepared = self._prepare(inputs.data, peers)
            examples = prepared.examples
        else:
            prepared, blocks = self._split(inputs.data, peers.size)
            if not peers.are_simulated:
                peers.compare({CHECKSUM: prepared.examples.checksum()})
            examples = prepared.examples.take(blocks[peers.rank])
        test = None
        notes: list[str] = []
        if inputs.test:
            if inputs.test not in self._tests:
                self._tests[inputs.test] = read_examples(
                    inputs.test, prepared.encoding, self._choices, read_options(arguments), arguments.data_dir
                )
            test, notes = self._tests[inputs.test]
            notes = list(dict.fromkeys(note for site in peers.gather(notes) for note in site))
        sizes = prepared.class_sizes
        objective = CrossEntropy(examples, len(sizes), arguments.regularization, peers.size, sum(sizes))
        return _Shard(objective, examples, test, prepared, notes)

    def summary(self, result: dict[str, Any]) -> list[tuple[str, str]]:
        sizes = zip(result["classes"], result["class_sizes"], strict=True)
        lines = [
            ("label", _label(result)),
            ("classes", listed([f"{show(name)} ({n:,})" for name, n in sizes], _LISTED)),
        ]
        for name, values in result["encoded"].items():
            how = (
                "False and True as 0 and 1"
                if name not in result["indicators"]
                else count(len(values), "indicator")
            )
            lines.append(("encoded", f"{show(name)}: {how}"))
        for name, gaps in result["filled"].items():
            how = "as a category of their own" if gaps["value"] is None else f"with {gaps['value']:.6g}"
            lines.append(("filled", f"{show(name)}: {count(gaps['cells'], 'missing cell')} {how}"))
        for reason in dict.fromkeys(result["left_out"].values()):
            names = (show(name) for name, why in result["left_out"].items() if why == reason)
            lines.append(("left out", f"{', '.join(names)}: {reason}"))
        if result["rows_without_label"]:
            lines.append(("left out", f"{count(result['rows_without_label'], 'row')} without a label"))
        return [*lines, *(("note", note) for note in result["notes"])]

    def _prepare(self, path: str, sites: Sites) -> Prepared:
        arguments, choices = self._arguments, self._choices
        return prepare(
            open_labelled(path, choices, read_options(arguments), arguments.data_dir), choices, sites
        )

    def _prepare_and_split(self, path: str, nodes: int) -> tuple[Prepared, list[Any]]:
        prepared, arguments = self._prepare(path, OneSite()), self._arguments
        how = arguments.partition or "contiguous"
        return prepared, split_rows(prepared.examples.labels, nodes, how, arguments.seed)


def _label(result: dict[str, Any]) -> str:
    if result["label"] is None:
        return "the first word of each line"
    if not result["other_possible_labels"]:
        doubt = ", guessed as the only column that looks like one; choose with --label-column"
        return show(result["label"]) + doubt * bool(result["label_is_guess"])
    others = listed(list(map(show, result["other_possible_labels"])), _LISTED)
    return f"{show(result['label'])}, a guess: it could also be {others}; choose with --label-column"
