"""``torchdqn reproduce``: the paper's experiments, as figures, tables and one report."""

import os
import tempfile
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

from .._topology.topology import Topology

_PARTS = {
    "ablation": "the paper's table, its curves and the scatter",
    "logistic": "the comparison on the four data sets",
    "quadratic": "the comparison on the quadratic problem",
    "stability": "the largest stable stepsize against K_g",
    "graphs": "the spread over random graphs",
    "defaults": "every method at its default stepsize",
}
_GRAPH_FILE = "benchmark.edgelist"
_MOST_WORKERS = 8  # by default; each holds torch and the data


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    parts = "; ".join(f"{name}: {purpose}" for name, purpose in _PARTS.items())
    add("parts", nargs="*", metavar="PART", help=f"what to run (default: all). {parts}")
    add("--data-dir", metavar="DIR", help="where to look for data before downloading ($TORCHDQN_DATA)")
    add("--out", metavar="DIR", default="reproduction", help="the folder for the results (reproduction)")
    add("--datasets", metavar="A,B", help="names or files (mushrooms,ijcnn1,w8a,a9a)")
    add("--topology", metavar="FILE", help=f"an edge list ({_GRAPH_FILE} in the data folder, else built in)")
    add("--workers", type=int, metavar="N", help=f"processes (one a core, at most {_MOST_WORKERS})")
    add("--quick", action="store_true", help="a tiny version that takes seconds and needs no download")


def run(arguments: Namespace) -> int:
    _check(arguments)
    from .._studies import report, workers, workloads
    from .._studies.study import QUICK, Size, Study

    size = QUICK if arguments.quick else Size()
    if arguments.datasets is not None:
        size = replace(size, datasets=tuple(dict.fromkeys(map(str.strip, arguments.datasets.split(",")))))
    parts = [name for name in _PARTS if name in arguments.parts or not arguments.parts]
    topology, source = _choose_graph(arguments, size.nodes)
    # All that can fail does so now, and not minutes later. This also downloads each set once.
    used = size.datasets if {"ablation", "logistic", "graphs"}.intersection(parts) else size.datasets[:1]
    for name in used if parts != ["quadratic"] else ():
        workloads.build(workloads.LogisticWorkload(name, arguments.data_dir), topology.size)
    out = Path(arguments.out)
    out.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=out).close()

    with workers.start(arguments.workers or (1 if arguments.quick else _cores())) as pool:
        path, sections = report.write_report(
            Study(size, topology, arguments.data_dir, out, pool), parts, source
        )
    for section in () if arguments.quick else sections:
        for claim in section.claims:
            print(f"{claim.statement}: {claim.verdict}")
    print(f"report: {path}")
    return 0


def _check(arguments: Namespace) -> None:
    for name in arguments.parts:
        if name not in _PARTS:
            raise ValueError(f"there is no part {name!r}: choose from {', '.join(_PARTS)}")
    if arguments.workers is not None and arguments.workers < 1:
        raise ValueError(f"--workers must be at least 1, not {arguments.workers}")
    if os.environ.get("WORLD_SIZE", "1") != "1":
        raise ValueError("reproduce simulates its networks: start it without torchrun")


def _choose_graph(arguments: Namespace, nodes: int) -> tuple[Topology, str]:
    from .._studies.graphs import benchmark_graph, random_graph
    from .._tables.download import find_in_folder

    path = arguments.topology or (
        None if arguments.quick else find_in_folder(_GRAPH_FILE, arguments.data_dir)
    )
    if path is None and arguments.quick:
        return random_graph(nodes, 0), "random, from seed 0"
    if path is None:
        return benchmark_graph(), "torchdqn's benchmark graph"
    topology = Topology.from_file(path)
    if topology.size < 2:
        raise ValueError(f"{path} has one node: the studies need a network of at least two")
    return topology, Path(path).name


def _cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_WORKERS)
