"""Identities, the graph of an epoch, and the sum over its tree."""

import time
from functools import partial

import numpy as np
import pytest
import torch
from processes import kill, run_ranks, was_restarted

from torchdqn import AdaDQN, Topology, simulate
from torchdqn._group.manager import Manager
from torchdqn._group.tree_sum import Encoding, tree_sum
from torchdqn._links.world import World
from torchdqn._topology.membership import Membership


def connect(topology):
    return Manager.of(World.find()).connect(topology, {}, timeout=1, tolerant=True)


def adopt_roster(connection, roster):
    """What the roster adds counts as lost, until it is admitted."""
    before = connection.membership
    members = [rank for rank in before.seniority if rank in roster.members]
    connection.change(roster.restricted(members, set(before.edges) & set(roster.edges), before.epoch + 1))


def test_another_roster_changes_the_graph_of_a_running_network_and_no_rank():
    """The path 0-1-2-3-4 loses rank 0 and becomes a ring, which then outlives rank 2."""
    ring = np.pad(Topology.ring(4).matrix, (1, 0))

    def node(rank):
        connection = connect(Topology.path(5))
        if rank == 0:
            return None
        adopt_roster(connection, Membership(ring, [1, 2, 3, 4], epoch=1))
        while not connection.intact:
            connection.training.agree()
            connection.admit(lambda: None)
        whole = connection.control.reduce(torch.tensor(10**rank)).item(), connection.membership.edges
        if rank == 2:
            return None
        return whole, connection.control.reduce(torch.tensor(10**rank)).item(), connection.membership.members

    expected = (11110, ((1, 2), (1, 4), (2, 3), (3, 4))), 11010, (1, 3, 4)
    assert simulate(node, Topology.path(5)) == [None, expected, None, expected, expected]


def test_a_rank_that_returns_with_an_older_roster_gets_the_newer_one():
    complete = Membership(Topology.complete(3).matrix, range(3), epoch=1)

    def node(rank):
        connection = connect(Topology.path(3))
        if rank == 0:
            connection.abort(KeyboardInterrupt())
            connection = connect(Topology.path(3))
            connection.enter(lambda _: None)
        else:
            connection.training.agree()
            adopt_roster(connection, complete)
        connection.admit(lambda: None)
        while not connection.intact:
            connection.training.agree()
            connection.admit(lambda: None)
        return connection.membership.edges, connection.membership.seniority

    assert simulate(node, Topology.path(3)) == [(complete.edges, (1, 2, 0))] * 3


@pytest.mark.parametrize("topology", [Topology.path(1), Topology.path(5), Topology.expander(9)], ids=str)
def test_a_sum_that_rounds_at_each_hop_is_the_same_everywhere_and_the_shares_add_up(topology):
    rounding = Encoding(
        merge=lambda a, b: a + b,
        encode=lambda part: torch.tensor([round(part)], dtype=torch.uint8),
        decode=lambda payload: float(payload),
    )
    sums = simulate(lambda rank: tree_sum(connect(topology).control, 1.3 * rank, rounding), topology)
    [total] = {result.total for result in sums}
    assert total == sum(result.subtree - sum(result.children) for result in sums)
    for rank, result in enumerate(sums):
        assert abs(result.subtree - sum(result.children) - 1.3 * rank) <= 0.5


def scheduled(rank, victim):
    """A rank that is started again has a new scheduler, which begins at the large stepsize."""
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    with AdaDQN([x], lr=1.0, local_optimizer=torch.optim.SGD, on_failure="continue") as optimizer:
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1.0 if step < 5 else 1 / 64)
        rejoined, moves, together = optimizer.connect(), [], 0
        while together < 3:
            if (rank, optimizer.stats.steps) == (victim, 6) and not was_restarted():
                kill()
            before, x.grad = x.item(), torch.ones_like(x)
            optimizer.step()
            scheduler.step()
            moves.append(before - x.item())
            together += optimizer.all_reduce(float(rejoined), "max")
            time.sleep(0.01)
    return moves


def test_the_schedule_of_the_rank_that_stayed_wins_over_a_lower_one_that_rejoins():
    returned, stayed = run_ranks(partial(scheduled, victim=0), 2, restarted=[0])
    assert set(stayed[5:]) == set(returned) == {1 / 64}
