"""The default full-gradient method on real data. tools/benchmarks/full_gradient.py has the whole grid."""

import pytest
import torch

from torchdqn import AdaDQN, Topology, simulate
from torchdqn.problems import Logistic, load_dataset, partition


def solve(data_dir, shards, regularization, tolerance, make=AdaDQN, **settings):
    """The counters, summed over the nodes, and the objective at rank 0's weights."""
    topology = Topology.from_file(data_dir / "benchmark.edgelist")
    parts = [Logistic(shard, regularization) for shard in shards]

    def train(rank):
        x = torch.zeros(parts[rank].dimension, dtype=torch.float64, requires_grad=True)
        with make([x], topology, **settings) as optimizer:
            for _ in range(100):
                optimizer.step(parts[rank].closure(x))
                if optimizer.optimality_error() <= tolerance:
                    return x, optimizer.stats
        pytest.fail("no convergence in 100 iterations")

    points, stats = zip(*simulate(train, topology), strict=True)
    keys = "iterations", "gradient_evaluations", "messages_sent", "bytes_sent"
    objective = sum(part.loss_and_gradient(points[0])[0] for part in parts) / len(parts)
    return {key: sum(node[key] for node in stats) for key in keys} | {"objective": objective}


@pytest.mark.parametrize(
    ("name", "lr", "decay", "evaluations_in_the_paper"),
    [
        ("mushrooms", 0.89, 0.25, 520),
        ("ijcnn1", 0.88, 0.25, 300),
        ("w8a", 0.89, 0.25, 340),
        ("a9a", 0.88, 0.2, 240),
    ],
)
def test_it_needs_less_than_the_tuned_paper_method(data_dir, name, lr, decay, evaluations_in_the_paper):
    problem = data_dir, partition(load_dataset(data_dir / f"{name}.bz2"), 10), 1.0, 1e-10
    paper, ours = solve(*problem, make=AdaDQN.paper, lr=lr, trigger_decay=decay), solve(*problem)
    assert ours["gradient_evaluations"] <= 2 / 3 * evaluations_in_the_paper
    assert ours["messages_sent"] <= paper["messages_sent"]
    assert solve(*problem, compression="int8")["bytes_sent"] <= paper["bytes_sent"] / 4


# The evaluations and the objective are those of SciPy's L-BFGS-B on the pooled data.
@pytest.mark.parametrize(
    ("name", "regularization", "tolerance", "evaluations", "objective"),
    [("mushrooms", 0.1, 1e-8, 27, 0.3589), ("german.numer", 0.01, 1e-6, 514, 0.49177)],
)
def test_rows_sorted_by_label(data_dir, name, regularization, tolerance, evaluations, objective):
    shards = partition(load_dataset(data_dir / f"{name}.bz2"), 10, "by-label")
    ours = solve(data_dir, shards, regularization, tolerance)
    assert ours["gradient_evaluations"] / 10 <= 1.5 * evaluations
    assert ours["objective"] == pytest.approx(objective, rel=1e-4)


def test_int4_converges_on_unscaled_features(data_dir):
    shards = partition(load_dataset(data_dir / "german.numer.bz2"), 10, "by-label")
    ours = solve(data_dir, shards, 0.01, 1e-10, compression="int4")
    assert ours["objective"] == pytest.approx(0.49177, rel=1e-4)
