"""Measure the default full-gradient method: ``python tools/benchmarks/full_gradient.py [PART ...]``.

Every run is simulated, with default settings unless a column says otherwise. Evaluations are per node and
include the first one and the optimizer's checks of the closure.
"""

import argparse
import contextlib
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import scipy.optimize
import scipy.sparse
import sklearn.datasets
import torch
from torch import nn

from torchdqn import AdaDQN, Topology, simulate
from torchdqn._methods.self_tuning import lbfgs, line_search, tuning
from torchdqn._studies.graphs import benchmark_graph
from torchdqn.problems import Dataset, Logistic, Quadratic, load_dataset, partition

# The paper's stepsize and trigger decay, and the gradient evaluations in its table.
PAPER = {
    "mushrooms": (0.89, 0.25, 520),
    "ijcnn1": (0.88, 0.25, 300),
    "w8a": (0.89, 0.25, 340),
    "a9a": (0.88, 0.2, 240),
}
CODECS = ("bf16", "int8", "int4")
LIMIT = 1500


@dataclass(frozen=True)
class Row:
    name: str
    regularization: float = 1.0
    split: str = "contiguous"
    tolerance: float = 1e-10
    spread: float = 1.0  # the features are scaled by factors from 1 to this

    def __str__(self) -> str:
        scaled = f", features x 1 to {self.spread:g}" if self.spread != 1 else ""
        return f"{self.name}, {self.regularization:g}, {self.split}{scaled}"


EASY = [Row(name) for name in PAPER]
HARD = [
    Row("mushrooms", 0.1, "by-label", 1e-8),
    Row("w8a", 0.01, "contiguous", 1e-8),
    Row("ijcnn1", 0.001, "by-label", 1e-8),
    Row("a9a", 0.01, "by-label", 1e-8),
    Row("a9a", 0.001, "by-label", 1e-8),
    Row("german.numer", 0.01, "by-label", 1e-6),
]
SHUFFLED = Row("a9a", 0.01, "shuffled", 1e-8)


@dataclass
class Run:
    errors: list[float]
    converged: bool
    evaluations: float
    sent: int
    skipped: int
    size: int
    x: torch.Tensor
    seconds: float
    gradient_seconds: float

    def __str__(self) -> str:
        outcome = "" if self.converged else f" (error {self.errors[-1]:.0e})"
        return f"{len(self.errors)} / {self.evaluations:.0f}{outcome}"


def solve(
    parts: Sequence[Any],
    topology: Topology,
    tolerance: float,
    *,
    limit: int = LIMIT,
    dtype: torch.dtype = torch.float64,
    make: Callable[..., AdaDQN] = AdaDQN,
    **settings: Any,
) -> Run:
    spent = []

    def train(rank: int) -> Any:
        x = torch.zeros(parts[rank].dimension, dtype=dtype, requires_grad=True)
        evaluate, errors = parts[rank].closure(x), []

        def closure() -> torch.Tensor:
            begun = time.process_time()
            loss = evaluate()
            spent.append(time.process_time() - begun)
            return loss

        with make([x], topology, **settings) as optimizer:
            while len(errors) < limit and not (errors and errors[-1] <= tolerance):
                optimizer.step(closure)
                errors.append(optimizer.optimality_error())
            return x.detach(), errors, optimizer.stats

    begun = time.process_time()
    points, errors, stats = zip(*simulate(train, topology), strict=True)
    seconds = time.process_time() - begun
    keys = "gradient_evaluations", "messages_sent", "messages_skipped", "bytes_sent"
    evaluations, *traffic = (sum(node[key] for node in stats) for key in keys)
    x = torch.stack(points).mean(dim=0)
    return Run(
        errors[0], errors[0][-1] <= tolerance, evaluations / len(parts), *traffic, x, seconds, sum(spent)
    )


def pooled(parts: Sequence[Any], x: torch.Tensor) -> tuple[float, np.ndarray]:
    losses, gradients = zip(*(part.loss_and_gradient(x) for part in parts), strict=True)
    return float(np.mean(losses)), torch.stack(gradients).mean(dim=0).numpy()


def central(parts: Sequence[Any], tolerance: float) -> tuple[str, float]:
    """SciPy's L-BFGS-B on the pooled data: its evaluations until the gradient is small, and its objective."""
    seen = []

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = pooled(parts, torch.from_numpy(x))
        seen.append((loss, np.linalg.norm(gradient)))
        if seen[-1][1] <= tolerance:
            raise StopIteration
        return loss, gradient

    options = {"ftol": 0, "gtol": 0, "maxfun": LIMIT}
    with contextlib.suppress(StopIteration):
        start = np.zeros(parts[0].dimension)
        scipy.optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options)
    loss, error = seen[-1]
    return f"{len(seen)}" + ("" if error <= tolerance else f" (error {error:.0e})"), loss


def table(title: str, header: Iterable[Any], rows: Iterable[Iterable[Any]]) -> None:
    header = list(header)
    print(f"\n{title}\n\n| {' | '.join(map(str, header))} |\n|{' --- |' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


@dataclass(frozen=True)
class Benchmark:
    folder: Path
    graph: Topology
    datasets: dict[str, Dataset] = field(default_factory=dict)

    def parts(self, row: Row, nodes: int = 10, weight: float = 1.0) -> list[Logistic]:
        if row.name not in self.datasets:
            self.datasets[row.name] = load_dataset(self.folder / f"{row.name}.bz2")
        data = self.datasets[row.name]
        scales = np.random.default_rng(0).permutation(np.geomspace(1, row.spread, data.dimension))
        data = Dataset(data.features @ scipy.sparse.diags_array(scales), data.labels)
        return [Logistic(shard, row.regularization, weight) for shard in partition(data, nodes, row.split)]

    def run(self, row: Row, topology: Topology | None = None, weight: float = 1.0, **settings: Any) -> Run:
        topology = topology or self.graph
        # The error's share of disagreement does not scale with the loss, so small weights ask for more.
        return solve(self.parts(row, topology.size, weight), topology, row.tolerance * weight, **settings)

    def grid(self, title: str, rows: Iterable[Row], columns: dict[str, dict[str, Any]]) -> None:
        cells = ([row, *(self.run(row, **settings) for settings in columns.values())] for row in rows)
        table(f"{title} (iterations / evaluations)", ["problem", *columns], cells)

    def paper(self) -> None:
        def cells(row: Row) -> list[Any]:
            lr, decay, evaluations = PAPER[row.name]
            paper, ours = self.run(row, make=AdaDQN.paper, lr=lr, trigger_decay=decay), self.run(row)
            return [
                row.name,
                ours,
                f"{ours.evaluations * self.graph.size / evaluations:.2f}",
                f"{ours.sent} / {paper.sent}",
                *(f"{self.run(row, compression=codec).size / paper.size:.2f}" for codec in CODECS),
                f"{ours.seconds:.2f} / {ours.gradient_seconds:.2f}",
            ]

        header = ["data", "iterations / evaluations", "evaluations over the paper's table"]
        header += ["messages / AdaDQN.paper's", *(f"{codec} bytes over AdaDQN.paper's" for codec in CODECS)]
        table("The paper's problems", [*header, "CPU seconds / in gradients"], map(cells, EASY))

    def hard(self) -> None:
        def cells(row: Row) -> list[Any]:
            parts, ours = self.parts(row), self.run(row)
            evaluations, objective = central(parts, row.tolerance)
            return [row, ours, evaluations, f"{pooled(parts, ours.x)[0] / objective:.4f}"]

        scaled = [
            Row(name, 0.01, "by-label", 1e-6, spread) for name in ("ijcnn1", "a9a") for spread in (1e3, 1e-3)
        ]
        header = ["problem", "iterations / evaluations", "L-BFGS-B evaluations", "objective over L-BFGS-B's"]
        table("Against SciPy on the pooled data", header, map(cells, [*EASY, *HARD, SHUFFLED, *scaled]))

    def graphs(self) -> None:
        graphs = {name: {"topology": getattr(Topology, name)(10)} for name in ("ring", "path", "star")}
        self.grid("Other graphs", EASY + HARD, graphs)

    def large(self) -> None:
        graphs = {f"{name} of 64": {"topology": getattr(Topology, name)(64)} for name in ("expander", "ring")}
        self.grid("64 nodes", [EASY[3], HARD[3]], graphs)

    def quadratic(self) -> None:
        graphs = {"benchmark": self.graph} | {
            name: getattr(Topology, name)(10) for name in ("ring", "path", "star")
        }

        def cells(largest: float) -> list[Any]:
            parts = [Quadratic(rank, largest_eigenvalue=largest) for rank in range(10)]
            return [largest, *(solve(parts, graph, 1e-10) for graph in graphs.values())]

        table("Quadratics with a Q per node, to 1e-10", ["a_p", *graphs], map(cells, (10, 1000)))

    def scale(self) -> None:
        self.grid("The loss's scale", EASY + HARD, {f"x {w:g}": {"weight": w} for w in (1e-4, 1, 1e4)})

    def budgets(self) -> None:
        columns = {f"{steps}": {"max_local_steps": steps} for steps in (1, 5, 50)}
        self.grid("max_local_steps", [*EASY, *HARD, SHUFFLED], columns)

    def compression(self) -> None:
        rows = [Row(row.name, row.regularization, row.split) for row in HARD]

        def cells(row: Row) -> list[Any]:
            runs = [self.run(row, compression=codec) for codec in (None, *CODECS)]
            return [row, *(f"{run}, {run.size / runs[0].size:.2f}" for run in runs)]

        title = "Compression, to 1e-10 (iterations / evaluations, share of the bytes)"
        table(title, ["problem", "none", *CODECS], map(cells, rows))

    def float32(self) -> None:
        def cells(row: Row) -> list[Any]:
            run = solve(self.parts(row), self.graph, 0.0, limit=1100, dtype=torch.float32)
            late, skipped = run.errors[100:], run.skipped / (run.sent + run.skipped)
            return [row, f"{np.median(late):.0e}", f"{np.max(late):.0e}", f"{skipped:.0%}"]

        header = ["problem", "median error", "largest", "messages skipped"]
        table("float32, iterations 101 to 1100", header, map(cells, [EASY[0], HARD[5]]))

    def network(self) -> None:
        def cells(decay: float, evaluations: int) -> list[Any]:
            target = min(_digits_central(decay, evaluations))
            losses = _digits_decentralized(self.graph, decay, 2 * evaluations)
            reached = next((f"{count:.0f}" for count, loss in losses if loss <= target), "not reached")
            return [decay, evaluations, f"{target:.6g}", reached, f"{losses[-1][1]:.6g}"]

        header = [
            "weight decay",
            "LBFGS evaluations",
            "its loss",
            "our evaluations to it",
            "our loss at twice",
        ]
        rows = (cells(decay, evaluations) for decay, evaluations in ((0, 50), (1e-4, 100), (1e-3, 200)))
        table("A tanh MLP on label-sorted digits, against torch.optim.LBFGS", header, rows)

    def ablations(self) -> None:
        def scalar(diagonal: torch.Tensor, step: torch.Tensor, change: torch.Tensor) -> torch.Tensor:
            return torch.ones_like(diagonal) / change.dot(change)

        patch, nothing = mock.patch.object, contextlib.nullcontext()
        variants = {
            "default": (nothing, {}),
            "history=1": (nothing, {"history": 1}),
            "no learned diagonal": (patch(lbfgs, "_updated_diagonal", scalar), {}),
            "no line search": (patch(line_search, "_SUFFICIENT_DECREASE", -1e300), {}),
            "max_local_steps=1": (nothing, {"max_local_steps": 1}),
            "trigger_threshold=0": (nothing, {"trigger_threshold": 0}),
            "gossip_rounds=1": (nothing, {"gossip_rounds": 1}),
            "int4": (nothing, {"compression": "int4"}),
            "int4, rounds never added": (patch(tuning, "_MAX_DEPTH", 1.0), {"compression": "int4"}),
        }
        rows = [HARD[2], HARD[3], HARD[5]]

        def cells(name: str) -> list[Any]:
            context, settings = variants[name]
            with context:
                runs = [self.run(row, limit=400, **settings) for row in rows]
            return [name, *(f"{run} / {run.sent / 1000:.1f}" for run in runs)]

        title = "One part left out (iterations / evaluations / thousands of messages)"
        table(title, ["variant", *rows], map(cells, variants))


def _digits(decay: float, shard: int | None = None) -> tuple[nn.Module, Callable[[], torch.Tensor]]:
    """A model, and its closure on one tenth of the rows in label order, or on all."""
    images, labels = map(torch.as_tensor, sklearn.datasets.load_digits(return_X_y=True))
    rows = labels[:1790].argsort(stable=True)
    rows = rows if shard is None else rows.chunk(10)[shard]
    images, labels = images[rows] / 16, labels[rows]
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(64, 32), nn.Tanh(), nn.Linear(32, 10)).double()

    def closure() -> torch.Tensor:
        model.zero_grad()
        penalty = sum(weights.square().sum() for weights in model.parameters())
        loss = nn.functional.cross_entropy(model(images), labels) + decay / 2 * penalty
        loss.backward()
        return loss.detach()

    return model, closure


def _digits_central(decay: float, evaluations: int) -> list[float]:
    model, closure = _digits(decay)
    losses = []
    optimizer = torch.optim.LBFGS(
        model.parameters(), 1, 2 * evaluations, evaluations, 0, 0, line_search_fn="strong_wolfe"
    )
    optimizer.step(lambda: losses.append(float(closure())) or losses[-1])
    return losses[:evaluations]


def _digits_decentralized(topology: Topology, decay: float, evaluations: int) -> list[tuple[float, float]]:
    """The evaluations so far and the averaged model's loss, after each iteration within the budget."""

    def train(rank: int) -> list[tuple[float, float]]:
        (model, closure), losses = _digits(decay, rank), []
        with AdaDQN(model.parameters(), topology) as optimizer:
            while True:
                optimizer.step(closure)
                if (count := optimizer.all_reduce(optimizer.stats.gradient_evaluations)) > evaluations:
                    return losses
                with optimizer.averaged():
                    loss = float(closure())
                losses.append((count, optimizer.all_reduce(loss)))

    return simulate(train, topology)[0]


def main() -> None:
    names = "paper hard graphs large quadratic scale budgets compression float32 network ablations"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of: {names} (default: all)")
    parser.add_argument("--data-dir", type=Path, default=Path(__file__).resolve().parents[3] / "shared/data")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(names.split()):
        parser.error(f"there is no part {', '.join(sorted(unknown))}: choose from {names}")
    if not arguments.data_dir.is_dir():
        parser.error(f"{arguments.data_dir} is missing: give --data-dir a folder with the sets as NAME.bz2")
    torch.set_num_threads(1)
    benchmark = Benchmark(arguments.data_dir, benchmark_graph())
    for part in arguments.parts or names.split():
        getattr(benchmark, part)()


if __name__ == "__main__":
    main()
