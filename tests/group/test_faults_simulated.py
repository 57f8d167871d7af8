"""Failures and mistakes in simulation, where they can be placed exactly."""

import contextlib
import random
from functools import partial

import networkx as nx
import numpy as np
import pytest
import torch
from toys import Bowls

from torchdqn import AdaDQN, NetworkError, Topology, simulate
from torchdqn._links.links import Outage
from torchdqn._links.local import LocalLinks


class Killed(BaseException):
    pass


def scripted(monkeypatch, kills, cuts):
    """Kill ranks, and cut links, at their given number of messages after the first step."""
    send, sent, happened = LocalLinks.send, {}, {"dead": set(), "cut": set()}

    def faulty(links, peer, message):
        rank = links._node.rank
        if rank in sent and (links.connected or links.dialling):
            sent[rank] += 1
            if kills.get(rank) == sent[rank]:
                happened["dead"].add(rank)
                raise Killed
            for (end, other), when in cuts.items():
                if (end, when) == (rank, sent[rank]):
                    happened["cut"].add((end, other))
                    links._node.simulation.severed.add(frozenset((end, other)))
                    links.cut(other, Outage("timed out", closed=False))
        send(links, peer, message)

    monkeypatch.setattr(LocalLinks, "send", faulty)
    return sent, happened


def survive(monkeypatch, topology, kills, cuts, make):
    """For each rank its error, or its answer and the ranks it counted; and the faults that took place."""
    bowls = Bowls(topology.size, dimension=3)
    sent, happened = scripted(monkeypatch, kills, cuts)

    def train(rank):
        x = bowls.parameter()
        optimizer = make([x])
        try:
            optimizer.should_stop(False)
            sent[rank] = 0
            for step in range(1, 500):
                optimizer.step(bowls.closure(rank, x))
                if step % 5 == 0 and optimizer.optimality_error() < 1e-7:
                    break
            else:
                raise AssertionError("no convergence")
            counted = set(range(topology.size)) - set(optimizer.stats.lost_ranks)
            with optimizer.averaged():
                return x.detach().numpy().copy(), counted
        except (Killed, NetworkError) as error:
            return error

    return simulate(train, topology), happened, bowls


@pytest.mark.parametrize("seed", range(40))
def test_random_faults_give_the_right_answer_or_an_error(monkeypatch, seed):
    generator = random.Random(seed)
    nodes = generator.randint(3, 6)
    topology = Topology.random(nodes, generator.uniform(0.7, 1), seed)
    kills = {
        rank: generator.randint(1, 150) for rank in generator.sample(range(nodes), generator.randint(0, 2))
    }
    links = generator.sample(topology.edges, generator.randint(0 if kills else 1, 2))
    cuts = {tuple(generator.sample(link, 2)): generator.randint(1, 150) for link in links}

    def make(parameters):
        if seed % 2:
            return AdaDQN.paper(parameters, topology, 0.4, gossip_rounds=2, on_failure="continue")
        return AdaDQN(parameters, topology, compression=[None, "int8"][seed % 4 // 2], on_failure="continue")

    results, happened, bowls = survive(monkeypatch, topology, kills, cuts, make)
    answers = {rank: result for rank, result in enumerate(results) if isinstance(result, tuple)}
    for x, counted in answers.values():
        assert counted >= answers.keys()  # so no two parts both claim to be the network
        np.testing.assert_allclose(x, bowls.optimum(counted), atol=1e-6)
    left = topology.graph
    left.remove_edges_from(happened["cut"])
    left.remove_nodes_from(happened["dead"])
    assert happened["dead"] or happened["cut"]
    if nx.is_connected(left) and len(left) > nodes / 2 and nx.is_dominating_set(topology.graph, left):
        assert answers.keys() == set(left)


@pytest.mark.parametrize(
    ("topology", "kills", "cuts"),
    [
        (Topology.star(4), {0: 30}, {}),
        (Topology.path(6), {1: 30}, {}),
        (Topology.path(2), {}, {(0, 1): 10}),
        (Topology.ring(4), {}, {(0, 1): 30, (2, 3): 30}),
    ],
)
def test_a_graph_that_falls_apart_is_reported(monkeypatch, topology, kills, cuts):
    results, *_ = survive(monkeypatch, topology, kills, cuts, lambda x: AdaDQN(x, on_failure="continue"))
    assert all("fell apart" in str(result) for rank, result in enumerate(results) if rank not in kills)


def test_the_last_of_two_goes_on_alone(monkeypatch):
    results, _, bowls = survive(
        monkeypatch, Topology.path(2), {0: 9}, {}, lambda x: AdaDQN(x, on_failure="continue")
    )
    np.testing.assert_allclose(results[1][0], bowls.optimum([1]), atol=1e-6)


@pytest.mark.parametrize("settings", [{}, {"compression": "int8", "overlap": True}])
@pytest.mark.parametrize("when", range(20, 28))
def test_minibatch_survivors_go_on_learning(monkeypatch, settings, when):
    bowls = Bowls(5, dimension=3)
    sent, _ = scripted(monkeypatch, {when % 5: when}, {})

    def train(rank):
        x = bowls.parameter()
        optimizer = AdaDQN([x], stochastic=True, on_failure="continue", **settings)
        try:
            for _ in range(250):
                optimizer.step(bowls.closure(rank, x))
                sent.setdefault(rank, 0)
        except Killed:
            return None
        return x.detach().numpy()

    results = {rank: x for rank, x in enumerate(simulate(train, Topology.ring(5))) if x is not None}
    assert len(results) == 4
    assert abs(np.array(list(results.values())) - bowls.optimum(results)).max() < 2e-3


@pytest.mark.parametrize("stochastic", [False, True])
def test_what_was_saved_after_a_failure_resumes(monkeypatch, stochastic):
    bowls, saved = Bowls(4), {}
    sent, _ = scripted(monkeypatch, {1: 40}, {})

    def train(rank):
        x, resuming = bowls.parameter(), len(saved) == 4
        optimizer = AdaDQN([x], stochastic=stochastic)
        if resuming:
            x.data.copy_(saved[rank][0])
            optimizer.load_state_dict(saved[rank][1])
        try:
            for _ in range(400 if stochastic else 40):
                optimizer.step(bowls.closure(rank, x))
                sent.setdefault(rank, 0)
        except (Killed, NetworkError):
            saved[rank] = x.detach(), optimizer.state_dict()
        return x.detach().numpy()

    simulate(train, Topology.path(4))
    assert len(saved) == 4
    assert abs(np.array(simulate(train, Topology.path(4))) - bowls.optimum()).max() < 1e-6


def test_an_exception_on_one_node_ends_the_simulation_with_it():
    bowls = Bowls(4)

    def train(rank):
        x = bowls.parameter()
        optimizer = AdaDQN([x])
        for step in range(10):
            if (rank, step) == (2, 3):
                raise KeyError("mine")
            optimizer.step(bowls.closure(rank, x))

    with pytest.raises(KeyError, match="mine"):
        simulate(train, Topology.ring(4))


@pytest.mark.parametrize(
    ("odd", "words"),
    [
        ({"shape": (3, 2)}, r"parameter 0.*\[3, 2\]"),
        ({"dtype": torch.float64}, "float64"),
        ({"topology": Topology.ring(4, weights="laplacian").matrix * 0.9 + 0.1 * np.eye(4)}, "topology"),
        ({"closure": True}, "mode"),
        ({"compression": "int8"}, "compression.*int8"),
        ({"max_local_steps": 3}, "max_local_steps"),
        ({"lr": 0.5}, "lr"),
        ({"on_failure": "continue"}, "on_failure"),
    ],
)
def test_all_ranks_are_told_what_differs(odd, words):
    def train(rank):
        settings = dict(odd) if rank == 2 else {}
        x = torch.ones(settings.pop("shape", (2, 3)), dtype=settings.pop("dtype", None), requires_grad=True)
        closure = (lambda: x.sum()) if settings.pop("closure", False) else None
        topology = Topology(settings.pop("topology")) if "topology" in settings else None
        x.grad = torch.ones_like(x)
        with pytest.raises(ValueError, match=words):
            AdaDQN([x], topology, **settings).step(closure)

    simulate(train, Topology.ring(4))


def test_another_graph_or_world_size_is_refused():
    with pytest.raises(ValueError, match=r"has 3 nodes but the world size is 1"):
        AdaDQN([torch.ones(1, requires_grad=True)], Topology.ring(3))

    def train(rank):
        AdaDQN([torch.ones(1, requires_grad=True)], Topology.path(4) if rank else Topology.ring(4)).step()

    with pytest.raises((ValueError, NetworkError), match="topology"):
        simulate(train, Topology.ring(4))


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda optimizer, x: optimizer.all_reduce(1.0), "some ranks called"),
        (lambda optimizer, x: optimizer.step(Bowls(3).closure(0, x)), "equally often"),
        (lambda optimizer, x: optimizer.close(), "has left"),
    ],
)
def test_calls_that_do_not_match_end_in_an_error(mistake, words):
    def train(rank):
        x = Bowls(3).parameter()
        optimizer = AdaDQN([x])
        optimizer.step(Bowls(3).closure(rank, x))
        return mistake(optimizer, x) if rank == 0 else optimizer.should_stop(False)

    with pytest.raises((ValueError, NetworkError), match=words):
        simulate(train, Topology.ring(3))


@pytest.mark.parametrize("bad", [float("nan"), float("inf")])
@pytest.mark.parametrize("mode", ["paper", "full", "minibatch"])
def test_a_gradient_that_is_not_finite_stays_on_its_node(mode, bad):
    bowls = Bowls(3)

    def train(rank):
        x, calls = bowls.parameter(), iter(range(10**6))
        optimizer = (
            AdaDQN.paper([x], None, 0.4) if mode == "paper" else AdaDQN([x], stochastic=mode != "full")
        )

        def closure():
            loss = bowls.closure(rank, x)()
            if rank == 1 and next(calls) == 4:
                x.grad[0] = bad
            return loss

        try:
            for _ in range(400 if mode == "minibatch" else 40):
                optimizer.step(closure)
        except (FloatingPointError, NetworkError) as error:
            assert mode == "paper"
            assert "rank 1" in str(error)
        return x.detach().numpy()

    results = np.array(simulate(train, Topology.ring(3)))
    assert np.isfinite(results).all()
    assert mode == "paper" or abs(results - bowls.optimum()).max() < 1e-6


@pytest.mark.parametrize("last_step", [5, 16])
def test_a_complete_graph_outlives_a_node_whether_or_not_the_weights_are_due(last_step):
    def train(rank):
        x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
        local = partial(torch.optim.SGD, lr=0.1)
        with (
            contextlib.suppress(Killed),
            AdaDQN([x], local_optimizer=local, on_failure="continue") as optimizer,
        ):
            for step in range(200):
                if (rank, step) == (0, last_step):
                    raise Killed
                x.grad = x.detach() - rank
                optimizer.step()
            return x[0].item(), optimizer.stats.lost_ranks

    assert simulate(train, Topology.complete(4))[1:] == [(pytest.approx(2), [0])] * 3
