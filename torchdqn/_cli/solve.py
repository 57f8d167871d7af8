"""``torchdqn solve``: the paper's logistic problem."""

import functools
import math
from argparse import Namespace
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._classifier.agreement import agree
from .._classifier.choices import Choices
from .._classifier.encoding import Encoding
from .._classifier.features import checksum
from .._classifier.model import FORMAT
from .._classifier.opening import open_labelled, read_examples
from .._classifier.pooling import OneSite, Sites
from .._classifier.scaling import Scaling, fit_scaling, with_intercept
from .._tables.download import SOURCES
from ..problems import Dataset, Logistic, partition
from . import job
from .inputs import CHECKSUM, find_inputs, read_options
from .peers import Peers

TOLERANCES = {"float64": 1e-8, "float32": 1e-4}

_MODEL_VERSION = 1


def run(arguments: Namespace) -> int:
    return job.run(arguments, _Solve(arguments))


@dataclass(frozen=True)
class _Shard:
    objective: Logistic
    dataset: Dataset
    weight: float
    test: tuple[Logistic, int] | None  # with its number of rows
    encoding: Encoding
    columns: list[str] | None  # the features' names, as a header has them
    scaling: Scaling | None

    @property
    def rows(self) -> int:
        return len(self.dataset)

    def checksum(self) -> str:
        return _checksum(self.dataset)

    def scores(self, x: Tensor | None) -> dict[str, tuple[float, int]]:
        def score(problem: Logistic, rows: int) -> tuple[float, int]:
            return math.nan if x is None else round(problem.accuracy(x) * rows), rows

        test = score(*self.test) if self.test else (0, 0)
        return {"accuracy": score(self.objective, self.rows), "test_accuracy": test}

    def description(self) -> dict[str, Any]:
        return {"features": self.encoding.width, "classes": self.encoding.classes}

    def model(self, x: Tensor) -> dict[str, Any]:
        """The weights apply to rows as they are in the file: the score is ``row @ weights + intercept``."""
        scaling, width = self.scaling, self.encoding.width
        trained = x.double().numpy()
        weights, shift = scaling.unscale(trained) if scaling else (trained, 0.0)
        return {
            "format": FORMAT,
            "version": _MODEL_VERSION,
            "weights": torch.tensor(weights[:width]),
            "intercept": float(shift + weights[width:].sum()),
            "classes": self.encoding.classes,
            "columns": self.columns,
            "first_index": self.encoding.first_index,
            "center": torch.tensor(scaling.center[:width]) if scaling else None,
            "scale": torch.tensor(scaling.scale[:width]) if scaling else None,
        }


class _Solve:
    """What simulated nodes have in common is read once."""

    options: tuple[str, ...] = ("intercept", "remainder", "weight_by_rows")
    tolerances = TOLERANCES

    def __init__(self, arguments: Namespace) -> None:
        self._arguments = arguments
        self._choices = Choices(arguments.label_column, strict=True)
        self._split = functools.cache(self._read_and_split)
        self._tests: dict[str, tuple[Logistic, int]] = {}

    def load(self, peers: Peers) -> _Shard:
        arguments = self._arguments
        inputs = find_inputs(arguments, peers)
        if inputs.is_own:
            encoding, columns, dataset = self._read(inputs.data, peers)
            total = sum(peers.gather(len(dataset)))
        else:
            encoding, columns, blocks, whole = self._split(inputs.data, peers.size)
            peers.compare({CHECKSUM: whole})
            dataset, total = blocks[peers.rank], sum(map(len, blocks))
        # Blocks of one file always count by rows, so that the answer does not depend on the number of nodes.
        weight = peers.size * len(dataset) / total if arguments.weight_by_rows or not inputs.is_own else 1.0

        dataset, scaling = self._widened(dataset), None
        if arguments.standardise:
            scaling = fit_scaling(dataset.features, peers.add_up)
        dataset = _scaled(dataset, scaling)
        test = self._test(inputs.test, encoding, scaling) if inputs.test else None
        objective = Logistic(dataset, arguments.regularization, weight)
        return _Shard(objective, dataset, weight, test, encoding, columns, scaling)

    def summary(self, result: dict[str, Any]) -> list[tuple[str, str]]:
        return [
            ("paper's volume", f"{result['communication_volume']:,} numbers"),
            ("see also", "torchdqn fit, whose defaults give a model to use; these are the paper's"),
        ]

    def _read(self, path: str, sites: Sites) -> tuple[Encoding, list[str] | None, Dataset]:
        arguments, choices = self._arguments, self._choices
        agreed = agree(
            open_labelled(path, choices, read_options(arguments), arguments.data_dir), choices, sites
        )
        encoding, columns = agreed.encoding, None
        if agreed.header:
            names = zip(agreed.header, encoding.columns, strict=True)
            columns = [written for written, name in names if name != encoding.label]
        return encoding, columns, Dataset(*agreed.examples.signed())

    def _read_and_split(self, path: str, nodes: int) -> tuple[Encoding, list[str] | None, list[Dataset], str]:
        arguments = self._arguments
        encoding, columns, dataset = self._read(path, OneSite())
        if len(dataset) < nodes:
            raise ValueError(f"{path} has {len(dataset)} rows, too few for {nodes} nodes: lower --nodes")
        is_papers = path in SOURCES and not Path(path).is_file()
        keep = arguments.remainder == "keep" if arguments.remainder else not is_papers
        how = arguments.partition or "contiguous"
        blocks = partition(dataset, nodes, how, arguments.seed, keep_remainder=keep)
        return encoding, columns, blocks, _checksum(dataset)

    def _widened(self, dataset: Dataset) -> Dataset:
        intercept = self._arguments.intercept
        wanted = self._arguments.standardise if intercept is None else intercept
        return replace(dataset, features=with_intercept(dataset.features)) if wanted else dataset

    def _test(self, path: str, encoding: Encoding, scaling: Scaling | None) -> tuple[Logistic, int]:
        if path not in self._tests:
            arguments = self._arguments
            examples, _ = read_examples(
                path, encoding, self._choices, read_options(arguments), arguments.data_dir
            )
            dataset = _scaled(self._widened(Dataset(*examples.signed())), scaling)
            self._tests[path] = Logistic(dataset), len(dataset)
        return self._tests[path]


def _scaled(dataset: Dataset, scaling: Scaling | None) -> Dataset:
    return replace(dataset, features=scaling.apply(dataset.features)) if scaling else dataset


def _checksum(dataset: Dataset) -> str:
    return checksum(dataset.labels, dataset.features.data, dataset.features.indices, dataset.features.indptr)
