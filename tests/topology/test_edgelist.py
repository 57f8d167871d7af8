import gzip

import networkx as nx
import pytest

from torchdqn._text import FileError
from torchdqn._topology.edgelist import MAX_NODES, read_edgelist

CLEAN = "0 1\n1 2\n2 3\n0 2\n1 3\n"
EDGES = {(0, 1), (1, 2), (2, 3), (0, 2), (1, 3)}


def named(*names, separator=" "):
    return "".join(f"{names[a]}{separator}{names[b]}\n" for a, b in sorted(EDGES, reverse=True))


def ranked_edges(graph):
    rank = {node: position for position, node in enumerate(graph)}
    return {tuple(sorted((rank[a], rank[b]))) for a, b in graph.edges}


@pytest.fixture
def read(tmp_path):
    def save_and_read(content):
        (tmp_path / "graph").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_edgelist(tmp_path / "graph")

    return save_and_read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").replace(" ", "\t").encode("utf-16"),
        pytest.param(gzip.compress(CLEAN.encode()), id="gzip"),
        "# a graph\n\n" + CLEAN.replace("\n", "  # link\n\n"),
        "Source;Target;Weight\n" + CLEAN.replace(" ", ";").replace("\n", ";1,0\n"),
        "The links of our lab\nu, v\n" + CLEAN.replace(" ", ", "),
        CLEAN + "1 0\n0 1\n2 2\n",
        CLEAN.replace("\n", ".0 1\n"),
        named(1, 2, 3, 4),
        "4 5\n" + named(10, 20, 30, 40),
        "from to\n" + named("a", "B", "c", "d"),
        named("gpu1", "gpu2", "gpu10", "gpu11"),
        named("10.0.0.1", "10.0.0.9", "10.0.0.10", "10.0.1.1"),
        named("Bern", "New York", "Oslo", '"Rome"', separator=","),
        named("node1", "node2", "source", "target"),
    ],
)
def test_ways_of_writing_one_graph(read, content):
    graph = read(content)
    assert len(graph) == 4
    assert ranked_edges(graph) == EDGES


def test_labels_are_all_integers_or_all_strings(read):
    assert list(read("10 9\n9 1\n")) == [1, 9, 10]
    assert list(read("hub 10\nhub 9\n")) == ["9", "10", "hub"]
    assert list(read("b a\n")) == ["a", "b"]
    assert list(read("0 0\n")) == [0]


@pytest.mark.parametrize("graph", [nx.karate_club_graph(), nx.path_graph(4), nx.cycle_graph(4)])
@pytest.mark.parametrize("data", [True, False])
def test_what_networkx_writes(tmp_path, graph, data):
    nx.write_edgelist(graph, tmp_path / "graph", data=data)
    assert ranked_edges(read_edgelist(tmp_path / "graph")) == ranked_edges(graph)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no edge"),
        ("source target\n", "no edge"),
        (CLEAN + "3\n", "line 6: '3' is not an edge"),
        ("3\n" + CLEAN, "line 1: '3' is not an edge"),
        (CLEAN + "0 1 2 3\n", "line 6: .*not an edge"),
        (CLEAN + ",3\n", "line 6: a cell is empty"),
        ("NaN NaN\n" + CLEAN, "line 1: 'NaN' is not a node"),
        (CLEAN + "1.5 2\n", "line 6: '1.5' is not a node"),
        (CLEAN + "3 l\n", "line 6: 'l' is a name"),
        ("Graph 1\n" + CLEAN, "line 1: 'Graph' is a name"),
        ("left right\na b\nb c\n", "line 1: .*not connected.*header"),
        ("4 5\n" + CLEAN.replace("0", "4"), "line 1: .*number of nodes and of edges"),
        ("0 1 0.5\n1 2 0.25\n", "line 2: the third column"),
        ("0 1 1\n1 0 0\n1 0 0\n", "line 2: the third column"),
        ("0 1 0\n", "line 1: the third column"),
        ('a "b\n', "line 1: .*quotes"),
    ],
)
def test_faults_name_the_line(read, content, message):
    with pytest.raises(FileError, match=message):
        read(content)


def test_node_limit(read):
    def path(nodes):
        return "source target\n" + "".join(f"{node} {node + 1}\n" for node in range(nodes - 1))

    assert len(read(path(MAX_NODES))) == MAX_NODES
    for nodes in MAX_NODES + 1, 2 * MAX_NODES:
        with pytest.raises(FileError, match="limit of 4096"):
            read(path(nodes))
