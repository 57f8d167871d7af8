"""The paper's method and the default on real data. tools/benchmarks/full_gradient.py has the whole grid."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import pytest
import torch
from processes import run_ranks, timeless

from torchdqn import AdaDQN, Topology, simulate
from torchdqn._studies.graphs import benchmark_graph
from torchdqn.problems import Logistic, load_dataset, partition

GRAPH = benchmark_graph()
# The paper's stepsize and trigger decay, and the iterations, volume and gradients of its table.
PUBLISHED = {
    "mushrooms": (0.89, 0.25, 14, 636496, 520),
    "ijcnn1": (0.88, 0.25, 14, 101992, 300),
    "w8a": (0.89, 0.25, 14, 1446600, 340),
    "a9a": (0.88, 0.2, 11, 482406, 240),
}


def train(rank, parts, tolerance, make=AdaDQN, topology=GRAPH, **settings):
    x = torch.zeros(parts[rank].dimension, dtype=torch.float64, requires_grad=True)
    with make([x], topology, **settings) as optimizer:
        for _ in range(100):
            optimizer.step(parts[rank].closure(x))
            if optimizer.optimality_error() <= tolerance:
                return x.tolist(), optimizer.stats
    raise AssertionError("no convergence in 100 iterations")


def solve(parts, tolerance, topology=GRAPH, **settings):
    return simulate(partial(train, parts=parts, tolerance=tolerance, topology=topology, **settings), topology)


def total(results, counter):
    return sum(stats[counter] for _, stats in results)


def objective(parts, results):
    x = torch.tensor(results[0][0], dtype=torch.float64)
    return sum(part.loss_and_gradient(x)[0] for part in parts) / len(parts)


def problem(data_dir, name, regularization=1.0, split="contiguous", nodes=10):
    shards = partition(load_dataset(data_dir / f"{name}.bz2"), nodes, split)
    return [Logistic(shard, regularization) for shard in shards]


class PaperRun(NamedTuple):
    name: str
    parts: list
    work: Callable
    results: list


@pytest.fixture(scope="module", params=PUBLISHED)
def paper(request, data_dir):
    parts, (lr, decay, *_) = problem(data_dir, request.param), PUBLISHED[request.param]
    work = partial(train, parts=parts, tolerance=1e-10, make=AdaDQN.paper, lr=lr, trigger_decay=decay)
    return PaperRun(request.param, parts, work, simulate(work, GRAPH))


def test_the_papers_table(paper):
    iterations, volume, gradients = PUBLISHED[paper.name][2:]
    stats = [stats for _, stats in paper.results]
    degrees = [len(GRAPH.neighbours(rank)) for rank in range(10)]
    vectors = sum(s.messages_sent / degree * (degree + 1) for s, degree in zip(stats, degrees, strict=True))
    assert stats[0].iterations <= iterations + 3
    assert vectors * paper.parts[0].dimension <= 1.35 * volume
    assert total(paper.results, "gradient_evaluations") <= 1.2 * gradients
    if paper.name == "mushrooms":
        for (x, own), (same_x, same) in zip(run_ranks(paper.work, 10), paper.results, strict=True):
            assert (x, timeless(own)) == (same_x, timeless(same))


def test_the_default_needs_less_than_the_tuned_paper_method(paper):
    exact, int8 = solve(paper.parts, 1e-10), solve(paper.parts, 1e-10, compression="int8")
    assert total(exact, "gradient_evaluations") <= 2 / 3 * PUBLISHED[paper.name][-1]
    assert total(exact, "messages_sent") <= total(paper.results, "messages_sent")
    assert total(int8, "bytes_sent") <= total(paper.results, "bytes_sent") / 4


# The evaluations and the minimum are those of SciPy's L-BFGS-B on the pooled data.
@pytest.mark.parametrize(
    ("name", "regularization", "tolerance", "evaluations", "minimum"),
    [("mushrooms", 0.1, 1e-8, 27, 0.3589), ("german.numer", 0.01, 1e-6, 514, 0.49177)],
)
def test_rows_sorted_by_label(data_dir, name, regularization, tolerance, evaluations, minimum):
    parts = problem(data_dir, name, regularization, "by-label")
    results = solve(parts, tolerance)
    assert total(results, "gradient_evaluations") / 10 <= 1.5 * evaluations
    assert objective(parts, results) == pytest.approx(minimum, rel=1e-4)


def test_int4_converges_on_unscaled_features(data_dir):
    """Unless the method adds gossip rounds, the error stalls near 1e-2 here."""
    parts = problem(data_dir, "german.numer", 0.01, "by-label", nodes=5)
    results = solve(parts, 1e-10, Topology.ring(5), compression="int4")
    assert objective(parts, results) == pytest.approx(0.49177, rel=1e-4)
