"""What it costs to agree on the membership."""

import networkx as nx
import pytest

from torchdqn import Topology, simulate
from torchdqn._group.manager import Manager
from torchdqn._links.world import World


def rounds(topology, leaver=None):
    """The most messages that any rank posts on a link in one agreement."""

    def node(rank):
        connection = Manager.of(World.find()).connect(topology, {}, timeout=1, tolerant=True)
        if rank == leaver:
            return 0
        network, posts = connection.training, []
        network.post = lambda *message, post=network.post: posts.append(post(*message))
        assert network.agree() == (leaver is not None)
        assert set(network.membership.members) == set(range(topology.size)) - {leaver}
        return len(posts)

    return max(simulate(node, topology))


@pytest.mark.parametrize(
    "topology",
    [Topology.complete(4), Topology.complete(16), Topology.expander(32), Topology.ring(9)],
    ids=str,
)
def test_rounds_grow_with_the_diameter_and_not_with_the_size(topology):
    graph = topology.graph
    assert rounds(topology) <= nx.diameter(graph) + 1
    graph.remove_node(1)
    assert rounds(topology, leaver=1) <= 3 * nx.diameter(graph) + 2
