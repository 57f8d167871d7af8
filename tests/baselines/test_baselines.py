"""Each named method against its own recursion in plain matrices, and what its record promises."""

import io
from functools import partial

import networkx as nx
import numpy as np
import pytest
import torch
import transcription
from numpy.linalg import matrix_power, norm
from processes import run_ranks, timeless
from toys import Bowls

from torchdqn import AdaDQN, Topology, simulate
from torchdqn.baselines import METHODS, create, default_lr
from torchdqn.problems import Dataset, Logistic, Quadratic, load_dataset, partition

GRAPH = Topology.from_graph(nx.Graph([(0, 1), (1, 2), (2, 3), (1, 3)]))
BOWLS = Bowls(4)
W, EYE = GRAPH.matrix, np.eye(4)
LAPLACIAN = nx.laplacian_matrix(GRAPH.graph, range(4)).toarray()
LR, ITERATIONS = 0.15, 8


def g(x):
    return np.array([BOWLS.gradient(rank, row) for rank, row in enumerate(x)])


# Each recursion yields x after every iteration, with each node's gradients and broadcasts in it.


def gta(x, variant, steps, rounds):
    Z = matrix_power(W, rounds)
    Z2, Z4 = Z if variant > 1 else EYE, Z if variant > 2 else EYE
    y = g(x)
    while True:
        for _ in range(steps - 1):
            x, y = x - LR * y, y + g(x - LR * y) - g(x)
        new = Z @ x - LR * Z2 @ y
        x, y = new, Z @ y + Z4 @ (g(new) - g(x))
        yield x, steps, 2 * rounds


def lsgt(x, steps, rounds):
    Z, y, old, sent = matrix_power(W, rounds), g(x), g(x), 0
    while True:
        for _ in range(steps):
            x = x - LR * y
            y, old = y + g(x) - old, g(x)
        yield x, steps, sent
        x, y, sent = Z @ x, Z @ y, 2 * rounds


def dgd(x, rounds):
    while True:
        x = matrix_power(W, rounds) @ x - LR * g(x)
        yield x, 1, rounds


def near_dgd(x, steps, rounds, growth=0):
    while True:
        for _ in range(steps):
            x = x - LR * g(x)
        x = matrix_power(W, rounds) @ x
        yield x, steps, rounds
        rounds += growth


def extra(x):
    old, x = x, W @ x - LR * g(x)
    while True:
        yield x, 1, 1
        old, x = x, (EYE + W) @ x - (EYE + W) / 2 @ old - LR * (g(x) - g(old))


def exact_diffusion(x):
    psi = x
    while True:
        psi, x = x - LR * g(x), (EYE + W) / 2 @ (x - LR * g(x) + x - psi)
        yield x, 1, 1


def broadcast(value, copies, threshold, order=2):
    fires = np.ones(4, bool) if copies is None else norm(value - copies, order, axis=1) >= threshold
    return np.where(fires[:, None], value, 0 if copies is None else copies), fires.astype(int)


def detsgrad(x, laplacian, scale, rate, lr_power, mixing_power):
    xh = None
    for k in range(ITERATIONS):
        a, b = LR / (1 + rate * k) ** lr_power, 1 / (1 + rate * k) ** mixing_power
        xh, sent = broadcast(x, xh, scale * a, order=1)
        x = x - b * laplacian @ xh - a * g(x)
        yield x, 1, sent


def detno(x, laplacian, gamma, S):
    y, xh, yh = g(x), None, None
    for k in range(ITERATIONS):
        (xh, sent_x), (yh, sent_y) = broadcast(x, xh, gamma * S**k), broadcast(y, yh, gamma * S**k)
        new = x - laplacian @ xh - LR * y
        x, y = new, y - laplacian @ yh + g(new) - g(x)
        yield x, 1, sent_x + sent_y


def et_dogt(x, eta):
    y, zh, uh, move = g(x), None, None, 0
    while True:
        z = x - LR * y
        zh, sent_x = broadcast(z, zh, move / eta)
        new = z - (EYE - W) @ zh
        u = y + g(new) - g(x)
        uh, sent_y = broadcast(u, uh, move / eta)
        x, y, move = new, u - (EYE - W) @ uh, norm(new - x, axis=1)
        yield x, 1, sent_x + sent_y


def dqn(x, **settings):
    iterates, evaluations, broadcasts = transcription.adadqn(BOWLS.gradient, W, 6, LR, ITERATIONS, **settings)
    for iterate in iterates[:-1]:
        yield iterate, 0, 0
    yield iterates[-1], evaluations - 1, broadcasts


def schedule(steps, rounds):
    return {"max_local_steps": steps, "gossip_rounds": rounds}


ALL_STEPS = {"consensus_ratio": 0, "min_step": 0, "max_drift": np.inf}
TRIGGER = {"trigger_scale": 0.5, "trigger_decay": 0.7}
DECAY = {"trigger_scale": 3.0, "decay_rate": 0.3, "lr_power": 0.9, "mixing_power": 0.25}
CASES = [
    ("paper", {"consensus_ratio": 8.0}, partial(dqn, consensus_ratio=8.0)),
    ("fixed-dqn", schedule(3, 2), partial(dqn, **schedule(3, 2), **ALL_STEPS, trigger_scale=0)),
    ("dnqn", {}, partial(dqn, **schedule(1, 1))),
    ("adacomp-dqn", {"max_drift": 1.5}, partial(dqn, max_drift=1.5, trigger_scale=0)),
    ("adacomm-dqn", TRIGGER, partial(dqn, **ALL_STEPS, **TRIGGER)),
    ("gta", {}, partial(gta, variant=3, steps=5, rounds=5)),
    ("gta-1", schedule(3, 2), partial(gta, variant=1, steps=3, rounds=2)),
    ("gta-2", schedule(3, 2), partial(gta, variant=2, steps=3, rounds=2)),
    ("gta-3", schedule(3, 2), partial(gta, variant=3, steps=3, rounds=2)),
    ("lu-gt", {"max_local_steps": 4}, partial(gta, variant=3, steps=4, rounds=1)),
    ("lsgt", {}, partial(lsgt, steps=5, rounds=1)),
    ("flexgt", schedule(2, 3), partial(lsgt, steps=2, rounds=3)),
    ("gt", {}, partial(gta, variant=1, steps=1, rounds=1)),
    ("gnsd", {}, partial(gta, variant=1, steps=1, rounds=1)),
    ("dgd", {"gossip_rounds": 3}, partial(dgd, rounds=3)),
    ("near-dgd", schedule(2, 3), partial(near_dgd, steps=2, rounds=3)),
    ("near-dgd+", {}, partial(near_dgd, steps=1, rounds=1, growth=1)),
    ("dfl", {}, partial(near_dgd, steps=5, rounds=5)),
    ("extra", {}, extra),
    ("exact-diffusion", {}, exact_diffusion),
    ("detsgrad", DECAY, lambda x: detsgrad(x, EYE - W, *DECAY.values())),
    ("detsgrad", {**DECAY, "link_weight": 0.1}, lambda x: detsgrad(x, 0.1 * LAPLACIAN, *DECAY.values())),
    ("detno", {}, lambda x: detno(x, EYE - W, 0.9, 0.9)),
    ("detno", {**TRIGGER, "link_weight": 0.1}, lambda x: detno(x, 0.1 * LAPLACIAN, 0.5, 0.7)),
    ("et-dogt", {"trigger_ratio": 0.6}, partial(et_dogt, eta=0.6)),
]


def run(rank, name, settings=None, iterations=ITERATIONS, lr=LR, topology=GRAPH, bowls=BOWLS):
    x, iterates = bowls.parameter(), []
    with create(name, [x], topology, lr, **(settings or {})) as optimizer:
        for _ in range(iterations):
            optimizer.step(bowls.closure(rank, x))
            iterates.append(x.detach().numpy().copy())
        return np.array(iterates), optimizer.stats


def test_every_method_has_a_recursion_here():
    assert {name for name, *_ in CASES} == set(METHODS)


@pytest.mark.parametrize(("name", "settings", "recursion"), CASES, ids=[case[0] for case in CASES])
def test_agrees_with_its_recursion(name, settings, recursion):
    steps = [step for _, step in zip(range(ITERATIONS), recursion(np.zeros((4, 6))), strict=False)]
    expected, gradients, broadcasts = zip(*steps, strict=True)
    gradients, broadcasts = np.ones(4) + sum(gradients), np.zeros(4) + sum(broadcasts)
    results = simulate(partial(run, name=name, settings=settings), GRAPH)
    for rank, (iterates, stats) in enumerate(results):
        np.testing.assert_allclose(iterates, np.array(expected)[:, rank], atol=1e-9)
        assert stats.gradient_evaluations == gradients[rank]
        assert stats.messages_sent == broadcasts[rank] * len(GRAPH.neighbours(rank))
    triggered = any(setting.startswith("trigger") for setting in METHODS[name].settings)
    assert any(stats.messages_skipped for _, stats in results) == triggered


def run_all(rank):
    return [run(rank, name, settings, iterations=3) for name, settings, _ in CASES]


def test_gloo_gives_the_bits_and_counts_of_the_simulation():
    for real, simulated in zip(run_ranks(run_all, 4), simulate(run_all, GRAPH), strict=True):
        for (iterates, stats), (same_iterates, same_stats) in zip(real, simulated, strict=True):
            np.testing.assert_array_equal(iterates, same_iterates)
            assert timeless(stats) == timeless(same_stats)


@pytest.mark.parametrize("name", ["gta-1", "lsgt", "near-dgd+", "extra", "detsgrad", "detno", "et-dogt"])
def test_a_checkpoint_resumes_bit_for_bit(name):
    def train(rank):
        x = BOWLS.parameter()
        with create(name, [x], GRAPH, LR) as first:
            for _ in range(2):
                first.step(BOWLS.closure(rank, x))
            torch.save(first.state_dict(), file := io.BytesIO())
        with create(name, [x], GRAPH, LR) as second:
            second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
            for _ in range(2):
                second.step(BOWLS.closure(rank, x))
        np.testing.assert_array_equal(x.detach().numpy(), run(rank, name, iterations=4)[0][-1])

    simulate(train, GRAPH)


@pytest.mark.parametrize("name", [name for name, info in METHODS.items() if not info.exact])
def test_a_bias_remains_and_shrinks_with_the_stepsize(name):
    pair, bowls = Topology([[0.7, 0.3], [0.3, 0.7]]), Bowls(2)
    settings = {"decay_rate": 0.0} if name == "detsgrad" else {"gossip_rounds": 1}

    def bias(lr):
        work = partial(run, name=name, settings=settings, iterations=80, lr=lr, topology=pair, bowls=bowls)
        iterates = simulate(work, pair)[0][0]
        assert name == "detsgrad" or norm(iterates[-1] - iterates[-2]) < 1e-4
        return norm(iterates[-1] - bowls.optimum())

    assert 1e-2 < bias(0.08) < 0.7 * bias(0.4)


@pytest.mark.parametrize("name", [name for name, info in METHODS.items() if info.minibatches])
def test_minibatches_train_a_module(name):
    def train(rank):
        model, truth = torch.nn.Linear(3, 1), torch.tensor([[1.0], [-2.0], [3.0]])
        optimizer = create(name, model.parameters(), None, 0.1)

        def closure():
            optimizer.zero_grad()
            inputs = torch.randn(16, 3)
            loss = (model(inputs) - inputs @ truth).square().mean()
            loss.backward()
            return loss

        for _ in range(40 // METHODS[name].settings.get("max_local_steps", 1)):
            optimizer.step(closure)
        return norm(model.weight.detach().numpy() - truth.numpy().T)

    assert max(simulate(train, Topology.ring(3))) < 0.3


def iterations_to_converge(name, problems, topology, limit):
    lr = default_lr(name, max(problem.smoothness for problem in problems), topology)

    def train(rank):
        x = torch.zeros(problems[rank].dimension, dtype=torch.float64, requires_grad=True)
        optimizer = create(name, [x], topology, lr)
        for iteration in range(1, limit + 1):
            optimizer.step(problems[rank].closure(x))
            if iteration % 10 == 0 and optimizer.optimality_error() <= 1e-8:
                return iteration
        return None

    return simulate(train, topology)[0]


@pytest.fixture(scope="module")
def mushrooms(data_dir):
    """Three nodes keep this quick. `torchdqn reproduce defaults` has ten."""
    return [Logistic(shard) for shard in partition(load_dataset("mushrooms", data_dir=data_dir), 3)]


@pytest.mark.parametrize("name", sorted({name for name in METHODS if METHODS[name].exact} - {"gta", "gnsd"}))
def test_the_exact_methods_converge_at_the_default_stepsize(mushrooms, name):
    assert iterations_to_converge(name, mushrooms, Topology.path(3), 400)


@pytest.mark.parametrize("name", ["lu-gt", "lsgt", "gt", "extra", "et-dogt"])
def test_the_default_stepsize_is_stable_where_mixing_oscillates(name):
    pair = Topology([[0.1, 0.9], [0.9, 0.1]])
    problems = [Quadratic(rank, dimension=2, largest_eigenvalue=2, regularization=0) for rank in range(2)]
    lr = default_lr(name, 2.0, pair)

    def train(rank):
        x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        optimizer, errors = create(name, [x], pair, lr), []
        for iteration in range(60):
            optimizer.step(problems[rank].closure(x))
            if iteration % 20 == 19:
                errors.append(optimizer.optimality_error())
        return errors

    first, second, third = simulate(train, pair)[0]
    assert first > second > third or third < 1e-12


@pytest.mark.parametrize("shape", [(1, 4), (4, 1), (30, 8), (8, 30)])
def test_smoothness_is_the_largest_curvature(shape):
    features = np.random.default_rng(0).normal(size=shape)
    problems = [Quadratic(dimension=5), Logistic(Dataset(features, np.ones(shape[0])), 0.3, weight=2.0)]
    for problem in problems:
        # Both Hessians are largest at zero.
        steps = 1e-6 * torch.eye(problem.dimension, dtype=torch.float64)
        rows = [problem.loss_and_gradient(step)[1] - problem.loss_and_gradient(-step)[1] for step in steps]
        assert problem.smoothness == pytest.approx(norm(torch.stack(rows).numpy() / 2e-6, 2), rel=1e-6)


def test_settings_name_the_method_and_match_the_papers_optimizer():
    x = BOWLS.parameter()
    assert create("paper", [x], None, 0.1).settings == AdaDQN.paper([x], None, 0.1).settings
    for name, info in METHODS.items():
        settings = create(name, [x], None, 0.1, **info.settings).settings
        assert settings["method"] == name
        assert set(settings) == {"method", "lr", "on_failure", "timeout", *info.settings}
        assert info.reconstruction == ("reconstruction" in info.title) == (name[:3] in ("det", "et-"))


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("GTA", {}, "must be one of 'paper'"),
        ("lu-gt", {"gossip_rounds": 2}, "no setting gossip_rounds: its settings are max_local_steps"),
        ("extra", {"mixes_step": True}, "it has none but lr"),
        ("flexgt", {"max_local_steps": 0}, "max_local_steps must be a whole number"),
        ("detno", {"link_weight": -1}, "link_weight must be"),
        ("detno", {"trigger_decay": 2}, "trigger_decay must be"),
        ("et-dogt", {"trigger_ratio": 0}, "trigger_ratio must be"),
        ("detsgrad", {"lr_power": 0.5, "mixing_power": 0.6}, "mixing_power must be"),
    ],
)
def test_bad_settings_are_named(name, settings, message):
    with pytest.raises(ValueError, match=message):
        create(name, [BOWLS.parameter()], None, 0.1, **settings)
    with pytest.raises(ValueError, match=message):
        default_lr(name, 1.0, GRAPH, **settings)


def test_default_lr_refuses_what_no_stepsize_can_cure():
    with pytest.raises(ValueError, match=r"keep it below 0\.5"):
        default_lr("detno", 1.0, GRAPH, link_weight=0.6)
    with pytest.raises(ValueError, match="smoothness must be"):
        default_lr("gta", float("nan"), GRAPH)
