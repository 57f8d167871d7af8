"""A network takes up a newer roster, in simulation. The schedules add faults to this."""

from functools import partial

import networkx as nx
import numpy as np
import pytest
from torch import nn
from toys import Bowls

from torchdqn import AdaDQN, Checkpoints, NetworkError, Topology, simulate
from torchdqn._links.simulation import current_node
from torchdqn._topology.membership import Membership

BOWLS = Bowls(4)
METHODS = {
    "shared": {"stochastic": True},
    "gossip": {"stochastic": True, "exchange": "gossip", "overlap": True},
    "full": {"stochastic": False},
}


def roster(number, *edges):
    members = sorted(graph := nx.Graph(edges))
    matrix = np.eye(max(3, members[-1] + 1))
    matrix[np.ix_(members, members)] = Topology.from_graph(graph).matrix
    return Membership(matrix, members, number)


FIRST = roster(1, (0, 1), (0, 2), (1, 2))
SWAPPED = roster(3, (0, 1), (0, 3), (1, 3))  # rank 2 is removed, and rank 3 added


def train(rank, first, then=None, folder=None, until=200, leaver=None, **settings):
    """Each rank learns the roster ``then`` at another step. Returns the error, or what it ends with."""
    node = current_node()
    node.roster = first if rank in first.members else then
    if node.roster is None or rank not in node.roster.members:
        return None
    model = nn.ParameterList([BOWLS.parameter()])
    try:
        with AdaDQN(model.parameters(), **{"on_failure": "continue", **settings}) as optimizer:
            checkpoints = folder and Checkpoints(folder / str(rank), model, optimizer)
            checkpoints.resume() if folder else optimizer.connect()
            start = optimizer.stats.steps
            while optimizer.stats.steps < until:
                if then is not None and optimizer.stats.steps >= 3 + rank:
                    node.roster = then
                if (rank, optimizer.stats.steps) == leaver:
                    raise NetworkError("gone")
                optimizer.step(BOWLS.closure(rank, model[0]))
            if folder:
                checkpoints.save()
    except NetworkError as error:
        return str(error)
    stats = optimizer.stats
    return {"start": start, "x": model[0].tolist(), "size": optimizer.topology.size, "lost": stats.lost_ranks}


def run(first, then=None, **options):
    return simulate(partial(train, first=first, then=then, **options), Topology.complete(4))


def assert_trained_by(results, members, exactly=True):
    for rank in members:
        assert (results[rank]["size"], results[rank]["lost"]) == (len(members), [])
        np.testing.assert_allclose(results[rank]["x"], BOWLS.optimum(members), atol=2e-2)
        assert not exactly or results[rank]["x"] == results[members[0]]["x"]


@pytest.mark.parametrize(("method", "until"), [("shared", 200), ("full", 40)])
def test_one_member_is_added_and_one_removed_in_mid_run(method, until, caplog):
    results = run(FIRST, SWAPPED, until=until, **METHODS[method])
    assert_trained_by(results, [0, 1, 3], exactly=method == "shared")
    assert "rank 2 was removed from the network" in results[2]
    assert results[3]["start"] > 5
    for rank in (0, 1):
        assert f"rank {rank} at iteration 5: roster 3 takes effect, with ranks 0, 1, 3" in caplog.text


def test_the_members_go_on_when_the_one_that_joined_them_is_removed():
    results = run(roster(1, (0, 1), (1, 2)), roster(2, (0, 2), (2, 3)), stochastic=True)
    assert_trained_by(results, [0, 2, 3])


def test_min_ranks_and_the_majority_count_only_the_rosters_members():
    """Two of four could not start, and one of three may not train."""
    pair = run(roster(5, (0, 3)), min_ranks=1, leaver=(3, 2), until=6, stochastic=True)
    assert (pair[0]["size"], pair[0]["lost"]) == (2, [3])
    results = run(FIRST, roster(2, (0, 1)), min_ranks=3, until=20, stochastic=True)
    assert "min_ranks is 3, but the network is down to 2" in results[0]


def test_removing_those_that_have_left_for_good_ends_a_pause():
    def node(rank):
        if rank < 3:
            return train(rank, FIRST, leaver=(rank or None, 2), until=6, min_ranks=1, stochastic=True)
        current_node().block(lambda: False, patience=0.3)  # until rank 0 has paused
        paused = current_node().simulation.nodes[0]
        paused.roster = Membership(np.eye(3), [0], 2)
        return paused.wake()

    assert simulate(node, Topology.complete(4))[0]["size"] == 1


@pytest.mark.parametrize(
    ("settings", "words"),
    [({"on_failure": "raise"}, 'has on_failure="raise"'), (METHODS["gossip"], 'uses exchange="gossip"')],
)
def test_a_network_that_can_take_no_newcomer_says_so_and_trains_on(settings, words):
    larger = roster(2, *FIRST.edges, (0, 3))
    *members, newcomer = run(FIRST, larger, until=20, **{"stochastic": True, **settings})
    assert f"rank 3 cannot rejoin: the running network {words}" in newcomer
    assert all(isinstance(result, dict) for result in members)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("later", [SWAPPED, roster(2, (0, 2))], ids=["swapped", "smaller"])
def test_checkpoints_load_under_another_roster(tmp_path, method, later):
    run(FIRST, folder=tmp_path, until=5, **METHODS[method])
    results = run(later, folder=tmp_path, until=40 if method == "full" else 200, **METHODS[method])
    assert {results[rank]["start"] for rank in later.members} == {5}
    assert_trained_by(results, later.members, exactly=method == "shared")
