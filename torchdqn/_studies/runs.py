"""One run of one method, by the optimizers that users get, with its error and costs after each iteration."""

import math
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import minimize
from torch import Tensor

from .._links.simulation import simulate
from .._methods.node import Point
from .._methods.vectors import norm
from .._optim.contract.adadqn import AdaDQN
from .._optim.contract.optimizer import DecentralizedOptimizer
from .._topology.topology import Topology
from ..baselines import METHODS, create, default_lr
from .workloads import Problem, Workload, build

Array = NDArray[np.float64]

OURS, CENTRAL = "adadqn", "l-bfgs"
_TITLES = {OURS: "AdaDQN default (ours, not the paper's)", CENTRAL: "Centralized L-BFGS"}
_BLOW_UP = 1e6  # times the first error


class Sample(NamedTuple):
    """The error after an iteration, and all nodes' costs up to there."""

    error: float
    iterations: int
    volume: int  # the paper's: a broadcast of node i counts (degree + 1) p
    gradients: int  # as in the paper, without those at the start
    bytes_sent: int
    seconds: float  # of CPU time inside step()


@dataclass(frozen=True)
class Run:
    """``method`` is a name of ``METHODS``, or OURS or CENTRAL. Without ``lr`` it takes its default."""

    workload: Workload
    topology: Topology
    method: str
    lr: float | None = None
    settings: tuple[tuple[str, Any], ...] = ()
    tolerance: float = 1e-10
    max_iterations: int = 1000

    @property
    def title(self) -> str:
        settings = dict(self.settings)
        if self.method == "fixed-dqn" and "gossip_rounds" in settings:
            return f"Fixed-DQN ({settings['max_local_steps']},{settings['gossip_rounds']})"
        return _TITLES.get(self.method) or METHODS[self.method].title

    def starting_error(self) -> float:
        problem = build(self.workload, self.topology.size)
        return float(np.linalg.norm(_pooled(problem, np.zeros(problem.dimension))[1]))

    def __call__(self) -> "Trace":
        problem = build(self.workload, self.topology.size)
        lr = self.lr
        if lr is None and self.method in METHODS:
            lr = default_lr(self.method, problem.smoothness, self.topology, **dict(self.settings))
        trace = Trace(self, lr, [])
        with suppress(_Finished):
            try:
                (_run_centralized if self.method == CENTRAL else _run_simulated)(trace, problem)
            except FloatingPointError:
                trace.diverged = True
        return trace


@dataclass
class Trace:
    run: Run
    lr: float | None
    samples: list[Sample]
    diverged: bool = False

    @property
    def error(self) -> float:
        return math.inf if self.diverged else self.samples[-1].error

    @property
    def converged(self) -> bool:
        return self.error <= self.run.tolerance

    def cost(self, name: str) -> float:
        """What it took to reach the tolerance, in a field of ``Sample``. Infinite if it never did."""
        return float(getattr(self.samples[-1], name)) if self.converged else math.inf

    def record(self, sample: Sample) -> None:
        """Add a sample, and end the run if that decides it."""
        if not sample.error <= _BLOW_UP * (self.samples[0].error if self.samples else math.inf):
            raise FloatingPointError
        self.samples.append(sample)
        if self.converged or sample.iterations >= self.run.max_iterations:
            raise _Finished


class _Finished(Exception):
    """Ends all nodes of a simulation at once."""


class _RecordingClosure:
    """Keeps what a closure computes, so that the error needs no further gradient."""

    def __init__(self, closure: Callable[[], Tensor], x: Tensor) -> None:
        self._closure = closure
        self._x = x
        self._points: list[Point] = []

    def __call__(self) -> Tensor:
        loss = self._closure()
        assert self._x.grad is not None
        self._points.append(Point(self._x.detach().clone(), float(loss), self._x.grad.clone()))
        return loss

    def current_point(self) -> Point:
        """The evaluation at the present x. Call it after every step."""
        point = next(point for point in reversed(self._points) if torch.equal(point.x, self._x))
        self._points = [point]  # the next step may be taken back
        return point


def _run_simulated(trace: Trace, problem: Problem) -> None:
    run, size = trace.run, trace.run.topology.size
    # The error is measured here, from outside the network, so that it costs the nodes no time or messages.
    reports: dict[int, list[tuple[Point, int, int, int, float]]] = defaultdict(list)

    def train(rank: int) -> None:
        x = torch.zeros(problem.dimension, dtype=torch.float64, device="cpu", requires_grad=True)
        optimizer: DecentralizedOptimizer
        if trace.lr is None:
            optimizer = AdaDQN([x], run.topology)
        else:
            optimizer = create(run.method, [x], run.topology, trace.lr, **dict(run.settings))
        closure = _RecordingClosure(problem.closures[rank](x), x)
        degree, seconds = len(run.topology.neighbours(rank)), 0.0
        optimizer.should_stop(False)  # connects the nodes, before the clock starts
        for iteration in range(1, run.max_iterations + 2):
            began = time.thread_time()
            optimizer.step(closure)
            seconds += time.thread_time() - began
            stats = optimizer.stats
            volume = stats.messages_sent * (degree + 1) * problem.dimension // degree
            reports[iteration].append(
                (closure.current_point(), volume, stats.gradient_evaluations - 1, stats.bytes_sent, seconds)
            )
            if len(reports[iteration]) == size:
                points, *costs = zip(*reports.pop(iteration), strict=True)
                trace.record(Sample(_error(points), iteration, *map(sum, costs)))

    simulate(train, run.topology)


def _error(points: tuple[Point, ...]) -> float:
    x, gradients = torch.stack([p.x for p in points]), torch.stack([p.gradient for p in points])
    return norm(gradients.mean(dim=0)) + norm((x - x.mean(dim=0)).view(-1))


def _run_centralized(trace: Trace, problem: Problem) -> None:
    """SciPy's L-BFGS-B on the nodes' mean. An iteration here is one evaluation, which is n gradients."""
    began = time.thread_time()

    def recorded(point: Array) -> tuple[float, Array]:
        loss, gradient = _pooled(problem, point)
        count, error = len(trace.samples), float(np.linalg.norm(gradient))
        trace.record(Sample(error, count, 0, count * len(problem.closures), 0, time.thread_time() - began))
        return loss, gradient

    minimize(
        recorded, np.zeros(problem.dimension), jac=True, method="L-BFGS-B", options={"ftol": 0, "gtol": 0}
    )
    # Its line search gave up above the tolerance. What it tried after its best point is not held against it.
    del trace.samples[min(trace.samples).iterations + 1 :]


def _pooled(problem: Problem, point: Array) -> tuple[float, Array]:
    """The mean of the nodes' losses at one point, and its gradient."""
    x = torch.tensor(point, device="cpu")
    loss, gradient = 0.0, torch.zeros_like(x)
    for closure in problem.closures:
        loss += float(closure(x)())
        assert x.grad is not None
        gradient += x.grad
    return loss / len(problem.closures), gradient.numpy() / len(problem.closures)
