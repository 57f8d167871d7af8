"""``torchdqn solve``: the paper's logistic problem."""

import functools
import math
import zlib
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._classifier.model import FORMAT
from .._tables.download import SOURCES
from .._tables.two_classes.scaling import Scaling, fit_scaling, with_intercept
from .._tables.two_classes.schema import Schema, agree, conform
from .._tables.two_classes.strict import TwoClassTable, read_table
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
    schema: Schema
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
        return {"features": self.schema.dimension, "classes": self.schema.classes}

    def model(self, x: Tensor) -> dict[str, Any]:
        """The weights apply to rows as they are in the file: the score is ``row @ weights + intercept``."""
        schema, scaling, width = self.schema, self.scaling, self.schema.dimension
        trained = x.double().numpy()
        weights, shift = scaling.unscale(trained) if scaling else (trained, 0.0)
        return {
            "format": FORMAT,
            "version": _MODEL_VERSION,
            "weights": torch.tensor(weights[:width]),
            "intercept": shift + float(weights[width:].sum()),
            "classes": list(schema.classes),
            "columns": schema.columns,
            "first_index": schema.first_index if schema.model["format"] == "LIBSVM" else None,
            "center": torch.tensor(scaling.center[:width]) if scaling else None,
            "scale": torch.tensor(scaling.scale[:width]) if scaling else None,
        }


class _Solve:
    """What simulated nodes have in common is read once."""

    options: tuple[str, ...] = ("intercept", "remainder", "weight_by_rows")
    tolerances = TOLERANCES

    def __init__(self, arguments: Namespace) -> None:
        self._arguments = arguments
        self._split = functools.cache(self._read_and_split)
        self._tests: dict[str, tuple[Logistic, int]] = {}

    def load(self, peers: Peers) -> _Shard:
        arguments = self._arguments
        inputs = find_inputs(arguments, peers)
        if inputs.is_own:
            table = self._read(inputs.data)
            summaries = peers.gather(table.summary)
            schema = agree(summaries)
            dataset, total = conform(table, schema), sum(summary["rows"] for summary in summaries)
        else:
            schema, blocks, checksum = self._split(inputs.data, peers.size)
            peers.compare({CHECKSUM: checksum})
            dataset, total = blocks[peers.rank], sum(map(len, blocks))
        # Blocks of one file always count by rows, so that the answer does not depend on the number of nodes.
        weight = peers.size * len(dataset) / total if arguments.weight_by_rows or not inputs.is_own else 1.0

        dataset, scaling = self._widened(dataset), None
        if arguments.standardise:
            scaling = fit_scaling(dataset, peers.add_up)
            dataset = scaling.apply(dataset)
        test = self._test(inputs.test, schema, scaling) if inputs.test else None
        return _Shard(
            Logistic(dataset, arguments.regularization, weight), dataset, weight, test, schema, scaling
        )

    def summary(self, result: dict[str, Any]) -> list[tuple[str, str]]:
        return [
            ("paper's volume", f"{result['communication_volume']:,} numbers"),
            ("see also", "torchdqn fit, whose defaults give a model to use; these are the paper's"),
        ]

    def _read(self, path: str) -> TwoClassTable:
        arguments = self._arguments
        options = read_options(arguments)
        return read_table(
            path, data_dir=arguments.data_dir, label_column=arguments.label_column, options=options
        )

    def _read_and_split(self, path: str, nodes: int) -> tuple[Schema, list[Dataset], str]:
        arguments = self._arguments
        table = self._read(path)
        schema = agree([table.summary])
        dataset = conform(table, schema)
        if len(dataset) < nodes:
            raise ValueError(f"{path} has {len(dataset)} rows, too few for {nodes} nodes: lower --nodes")
        is_papers = path in SOURCES and not Path(path).is_file()
        keep = arguments.remainder == "keep" if arguments.remainder else not is_papers
        how = arguments.partition or "contiguous"
        return schema, partition(dataset, nodes, how, arguments.seed, keep_remainder=keep), _checksum(dataset)

    def _widened(self, dataset: Dataset) -> Dataset:
        intercept = self._arguments.intercept
        wanted = self._arguments.standardise if intercept is None else intercept
        return with_intercept(dataset) if wanted else dataset

    def _test(self, path: str, schema: Schema, scaling: Scaling | None) -> tuple[Logistic, int]:
        if path not in self._tests:
            dataset = self._widened(conform(self._read(path), schema))
            self._tests[path] = Logistic(scaling.apply(dataset) if scaling else dataset), len(dataset)
        return self._tests[path]


def _checksum(dataset: Dataset) -> str:
    features, value = dataset.features, 0
    for array in (dataset.labels, features.data, features.indices, features.indptr):
        # As float64, because the width of the indices differs between machines.
        value = zlib.crc32(np.ascontiguousarray(array, "<f8").data, value)
    return f"{value:08x}"
