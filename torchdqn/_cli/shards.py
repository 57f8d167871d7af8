"""From the data options to one rank's objective."""

import functools
import zlib
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from .._tables.download import SOURCES
from .._tables.two_classes.scaling import Scaling, fit_scaling, with_intercept
from .._tables.two_classes.schema import Schema, agree, conform
from .._tables.two_classes.strict import TwoClassTable, read_table
from ..problems import Dataset, Logistic, partition
from .rank_files import for_rank, is_per_rank
from .team import Team


@dataclass(frozen=True)
class Shard:
    problem: Logistic
    rows: int
    weight: float
    checksum: str  # of the rows as they are trained on
    test: Logistic | None
    test_rows: int
    schema: Schema
    scaling: Scaling | None


class Shards:
    """Loads each rank's shard. What simulated nodes have in common is read once."""

    def __init__(self, arguments: Namespace) -> None:
        self._arguments = arguments
        self._per_rank = is_per_rank(arguments.data)
        if self._per_rank and (arguments.partition or arguments.remainder):
            raise ValueError(
                "--partition and --remainder split one file: leave them out with a file per rank"
            )
        self._split = functools.cache(self._read_and_split)
        self._tests: dict[str, tuple[Logistic, int]] = {}

    def load(self, team: Team) -> Shard:
        arguments = self._arguments
        if self._per_rank:
            table = self._read(for_rank(arguments.data, team.rank))
            summaries = team.gather(table.summary)
            schema = agree(summaries)
            dataset, total = conform(table, schema), sum(summary["rows"] for summary in summaries)
        else:
            schema, blocks, checksum = self._split(team.size)
            team.compare({"the data file's checksum (for a file each, put {rank} in its name)": checksum})
            dataset, total = blocks[team.rank], sum(map(len, blocks))
        # Blocks of one file always count by rows, so that the answer does not depend on the number of nodes.
        weight = team.size * len(dataset) / total if arguments.weight_by_rows or not self._per_rank else 1.0

        dataset = self._widened(dataset)
        scaling = None
        if arguments.standardise:
            scaling = fit_scaling(dataset, lambda sums: team.add_up(torch.from_numpy(sums)).numpy())
            dataset = scaling.apply(dataset)
        test, test_rows = None, 0
        if arguments.test is not None:
            test, test_rows = self._test(for_rank(arguments.test, team.rank), schema, scaling)
        problem = Logistic(dataset, arguments.regularization, weight)
        return Shard(problem, len(dataset), weight, _checksum(dataset), test, test_rows, schema, scaling)

    def _read(self, path: str) -> TwoClassTable:
        return read_table(path, data_dir=self._arguments.data_dir, label_column=self._arguments.label_column)

    def _read_and_split(self, nodes: int) -> tuple[Schema, list[Dataset], str]:
        arguments = self._arguments
        table = self._read(arguments.data)
        schema = agree([table.summary])
        dataset = conform(table, schema)
        if len(dataset) < nodes:
            raise ValueError(
                f"{arguments.data} has {len(dataset)} rows, too few for {nodes} nodes: lower --nodes"
            )
        is_papers = arguments.data in SOURCES and not Path(arguments.data).is_file()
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
