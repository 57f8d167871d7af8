"""The default full-gradient method on small problems whose answers are known."""

import io
import math
from contextlib import suppress
from functools import partial
from itertools import count, pairwise
from typing import NamedTuple

import numpy as np
import pytest
import torch
from processes import run_ranks
from torch.nn import functional

from torchdqn import AdaDQN, Topology, simulate

PATH = Topology.path(3)
generator = torch.Generator().manual_seed(0)
ROWS = torch.randn(3, 12, 8, generator=generator, dtype=torch.float64)
TARGETS = torch.randn(3, 12, generator=generator, dtype=torch.float64)
ROTATION = torch.linalg.qr(torch.randn(8, 8, generator=generator, dtype=torch.float64)).Q
SCALES = torch.logspace(0, 3, 8, dtype=torch.float64)
ZERO = torch.zeros(8, dtype=torch.float64)


def squares(rank, x):
    return (ROWS[rank].to(x) @ x - TARGETS[rank].to(x)).square().mean()


def least_squares(weights=(1, 1, 1)):
    roots = np.sqrt(weights)[:, None]
    rows, targets = (ROWS.numpy() * roots[..., None]).reshape(-1, 8), (TARGETS.numpy() * roots).ravel()
    return torch.tensor(np.linalg.lstsq(rows, targets)[0])


OPTIMUM = least_squares()


def closure_of(loss, rank, x):
    def closure():
        x.grad = None
        value = loss(rank, x)
        value.backward()
        return value.detach()

    return closure


class Run(NamedTuple):
    iterates: torch.Tensor
    errors: list
    stats: list

    @property
    def x(self):
        return self.iterates[-1]


def train(rank, loss, start, topology, steps, tolerance, **settings):
    x = start.clone().requires_grad_()
    iterates, errors, stats = [], [], []
    with AdaDQN([x], topology, **settings) as optimizer:
        while len(errors) < steps and not (errors and errors[-1] < tolerance):
            optimizer.step(closure_of(loss, rank, x))
            iterates.append(x.detach().clone())
            errors.append(optimizer.optimality_error())
            stats.append(optimizer.stats)
    return Run(torch.stack(iterates), errors, stats)


def solve(loss=squares, start=ZERO, topology=PATH, steps=120, tolerance=1e-9, **settings):
    """The mean iterates, and rank 0's stats. With a tolerance, the run must reach it."""
    node = partial(train, loss=loss, start=start, topology=topology, steps=steps, tolerance=tolerance)
    runs = simulate(partial(node, **settings), topology)
    assert not tolerance or runs[0].errors[-1] < tolerance
    return runs[0]._replace(iterates=torch.stack([run.iterates for run in runs]).mean(dim=0))


def assert_near(x, expected, tolerance=1e-7):
    torch.testing.assert_close(x.double(), expected, atol=tolerance, rtol=0)


@pytest.mark.parametrize("nodes", [1, 2, 3])
@pytest.mark.parametrize("compression", [None, "bf16", "int8", "int4"])
def test_it_finds_the_least_squares_solution(nodes, compression):
    run = solve(topology=Topology.path(nodes), compression=compression, tolerance=1e-11, steps=35)
    assert_near(run.x, least_squares([rank < nodes for rank in range(3)] * np.ones(3)), 1e-9)


@pytest.mark.parametrize(
    ("loss_scale", "x_scale"), [(2.0**-60, 1), (2.0**60, 1), (1, 2.0**-20), (1, 2.0**20)]
)
def test_the_units_change_no_iterate(loss_scale, x_scale):
    plain = solve(steps=8, tolerance=0)
    scaled = solve(lambda rank, x: loss_scale * squares(rank, x / x_scale), steps=8, tolerance=0)
    assert_near(scaled.iterates / x_scale, plain.iterates, 1e-12)


def rosenbrock(rank, x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)[rank::3].sum()


HARD = {
    "scales differ": (lambda rank, x: squares(rank, SCALES * x), ZERO, OPTIMUM / SCALES),
    "ill-conditioned": (
        lambda rank, x: squares(rank, SCALES * (ROTATION @ x)),
        ZERO,
        ROTATION.T @ (OPTIMUM / SCALES),
    ),
    "curvatures differ": (
        lambda rank, x: squares(rank, x) / 1000**rank,
        ZERO,
        least_squares([1, 1e-3, 1e-6]),
    ),
    "one node counts": (lambda rank, x: squares(rank, x) * (rank == 0), ZERO, least_squares([1.0, 0, 0])),
    "a concave node": (lambda rank, x: squares(rank, x) + 50 * (rank - 1) * x @ x, ZERO, OPTIMUM),
    "an offset": (lambda rank, x: squares(rank, x) + 1e9, ZERO, OPTIMUM),
    "zero by cancelling": (lambda rank, x: squares(rank, x) - squares(rank, OPTIMUM), ZERO, OPTIMUM),
    "a far start": (squares, ZERO + 1e12, OPTIMUM),
    "a warm start": (squares, OPTIMUM + 1e-6, OPTIMUM),
    "NaN beyond a wall": (lambda rank, x: (100 * rank * x - x.log()).sum(), ZERO + 5, ZERO + 0.01),
    "a long flat way": (lambda rank, x: functional.huber_loss(x, ZERO + 1000 + rank), ZERO, ZERO + 1001),
    "near a maximum": (lambda rank, x: ((x * x - 1) ** 2 + (rank - 1) * x).sum(), ZERO + 1e-4, ZERO + 1),
    "Rosenbrock": (rosenbrock, ZERO, ZERO + 1),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_problems(name):
    loss, start, optimum = HARD[name]
    assert_near(solve(loss, start).x, optimum)


def test_a_closure_that_works_in_float32_on_float64_weights():
    run = solve(lambda rank, x: squares(rank, x.float()).double() / 3, tolerance=1e-6, steps=25)
    assert_near(run.x, OPTIMUM, 1e-5)


def test_a_relu_network_fits_rows_that_are_sorted_by_class():
    def loss(rank, x):
        hidden = (ROWS[rank] @ x[:128].view(8, 16)).relu()
        return functional.cross_entropy(hidden @ x[128:].view(16, 3), torch.full((12,), rank))

    start = torch.randn(176, generator=torch.Generator().manual_seed(0), dtype=torch.float64) / 4
    x = solve(loss, start, steps=50, tolerance=0).x
    assert max(loss(rank, x) for rank in range(3)) < 1e-3


def test_a_step_that_raises_the_loss_is_shortened():
    run = solve(rosenbrock, lr=10.0, steps=20, tolerance=0)
    losses = [sum(rosenbrock(rank, x) for rank in range(3)) for x in [ZERO, *run.iterates]]
    assert min(stats.step_fraction for stats in run.stats) < 1
    assert all(after <= before * 1.001 for before, after in pairwise(losses))


@pytest.mark.parametrize("fault", ["loss", "gradient", "a whole iteration"])
@pytest.mark.parametrize("value", [math.inf, math.nan])
def test_it_outlives_values_that_are_not_finite(fault, value):
    calls, bad_calls = count(), range(4, 16) if fault == "a whole iteration" else (1, 4, 5)

    def loss(rank, x):
        if rank != 1 or next(calls) not in bad_calls:
            return squares(rank, x)
        if fault != "gradient":
            return squares(rank, x) - value
        copy = x.clone()
        copy.register_hook(lambda gradient: gradient * value)
        return squares(rank, copy)

    run = solve(loss, stochastic=False)
    assert run.iterates.isfinite().all()
    assert min(stats.step_fraction for stats in run.stats) <= (0 if fault == "a whole iteration" else 0.1)
    assert_near(run.x, OPTIMUM)


@pytest.mark.parametrize(
    ("loss", "start"),
    [(squares, OPTIMUM), (lambda rank, x: x @ x, ZERO), (lambda rank, x: 0 * x.sum() + 1, ZERO + 1)],
    ids=["gradients cancel", "gradients are zero", "constant"],
)
def test_a_stationary_start_stays(loss, start):
    assert_near(solve(loss, start, steps=12, tolerance=0).iterates, start.expand(12, 8), 1e-13)


@pytest.mark.parametrize("start", [0.0, 1e6])
def test_float32_stays_at_its_rounding_and_the_trigger_still_saves(start):
    run = solve(start=(ZERO + start).float(), steps=300 if start == 0 else 80, tolerance=0)
    assert max(run.errors[60:]) < 3e-6
    assert_near(run.x, OPTIMUM, 1e-6)
    assert run.stats[-1].messages_skipped > run.stats[-20].messages_skipped + 20


def test_on_separable_data_the_weights_stop():
    def loss(rank, x):
        return functional.softplus(-(ROWS[rank].float() @ x) * ROWS[rank, :, 0].sign().float()).mean()

    run = solve(loss, ZERO.float(), steps=120, tolerance=0)
    assert loss(0, run.x) < 1e-15
    assert_near(run.iterates[-20], run.x.double(), 1e-3)


def test_local_steps_save_iterations_where_nodes_are_alike():
    def loss(rank, x):
        return squares(0, SCALES.sqrt() * (ROTATION @ x)) + rank * x.sum()

    one, five = (solve(loss, max_local_steps=budget) for budget in (1, 5))
    assert max(stats.local_steps for stats in one.stats) == 1
    assert max(stats.local_steps for stats in five.stats) == 5
    assert len(five.errors) < 0.7 * len(one.errors)


def test_local_steps_are_dropped_where_a_node_misleads():
    run = solve(HARD["a concave node"][0], max_local_steps=50)
    assert {stats.local_steps for stats in run.stats} == {1}


def test_choices_can_be_overridden_and_read_back():
    choices = {"gossip_rounds": 4, "history": 3, "max_local_steps": 2, "trigger_threshold": 0.0}
    automatic, chosen = solve().stats[-1], solve(**choices).stats[-1]
    assert {name: chosen[name] for name in choices} == choices
    assert all(automatic[name] != value for name, value in choices.items())
    assert chosen.messages_skipped == 0


def test_lr_scales_the_step():
    whole, half, none = (solve(steps=1, tolerance=0, trigger_threshold=0, lr=lr).x for lr in (None, 0.5, 0.0))
    assert_near(half, whole / 2, 1e-15)
    assert_near(none, ZERO, 0)


def test_nodes_that_are_moved_apart_come_together_again():
    def node(rank):
        x = ZERO.clone().requires_grad_()
        with AdaDQN([x], PATH, compression="int8") as optimizer:
            for step in range(25):
                if step == 3:
                    x.detach().copy_(10 * ROWS[rank, 0])
                optimizer.step(closure_of(squares, rank, x))
        return x.detach()

    assert_near(torch.stack(simulate(node, PATH)), OPTIMUM.expand(3, 8))


def test_it_follows_an_objective_that_changes():
    def node(rank):
        x = ZERO.clone().requires_grad_()
        with AdaDQN([x], PATH, stochastic=False) as optimizer:
            for weights in [(1, 1, 1)] * 30 + [(1, 5, 9)] * 45:
                optimizer.step(closure_of(lambda rank, x, w=weights: w[rank] * squares(rank, x), rank, x))
        return x.detach()

    assert_near(simulate(node, PATH)[0], least_squares([1, 5, 9]))


@pytest.mark.parametrize("compression", [None, "int4"])
def test_resuming_after_every_step_changes_no_bit(compression):
    def node(rank):
        x, saved = ZERO.clone().requires_grad_(), None
        for _ in range(12):
            with AdaDQN([x], PATH, compression=compression) as optimizer:
                if saved:
                    optimizer.load_state_dict(torch.load(io.BytesIO(saved.getvalue()), weights_only=True))
                optimizer.step(closure_of(rosenbrock, rank, x))
                torch.save(optimizer.state_dict(), saved := io.BytesIO())
        return x.detach()

    unbroken = solve(rosenbrock, steps=12, tolerance=0, compression=compression)
    assert_near(torch.stack(simulate(node, PATH)).mean(dim=0), unbroken.x, 0)


@pytest.mark.parametrize("compression", [None, "int4"])
def test_gloo_gives_the_bits_of_the_simulation(compression):
    node = partial(
        train, loss=rosenbrock, start=ZERO, topology=PATH, steps=15, tolerance=0, compression=compression
    )
    for real, simulated in zip(run_ranks(node, 3), simulate(node, PATH), strict=True):
        assert torch.equal(real.iterates, simulated.iterates)
        assert real.stats[-1].bytes_sent == simulated.stats[-1].bytes_sent


@pytest.mark.parametrize("call", [1, 2, 6])
def test_the_survivors_solve_their_own_problem(call):
    def node(rank):
        x, calls = ZERO.clone().requires_grad_(), count()

        def loss(rank, x):
            if rank == 2 and next(calls) == call:
                raise MemoryError
            return squares(rank, x)

        with suppress(MemoryError), AdaDQN([x], PATH, on_failure="continue", compression="int8") as optimizer:
            for _ in range(25):
                optimizer.step(closure_of(loss, rank, x))
        return x.detach()

    assert_near(torch.stack(simulate(node, PATH)[:2]), least_squares([1.0, 1, 0]).expand(2, 8))
