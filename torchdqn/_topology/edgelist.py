"""Edge-list files, as people and programs write them."""

import csv
import re
from collections import Counter
from typing import Any, NamedTuple

import networkx as nx

from .._text import StrPath, fault, is_comment, is_missing, is_number, read_lines, show

MAX_NODES = 4096

_MAX_TITLE_ROWS = 20
_REMARK = re.compile(r"\s#(\s|[^\W\d]).*|[\s,;]\"?\{.*")  # a comment, or networkx's attributes
_COLUMN_NAME = re.compile(
    r"(source|target|from|to|src|dst|dest|destination|start|end|head|tail|sender|receiver|parent|child"
    r"|node|vertex|neighbou?r)[ _]?(node)?[ _]?(id|[12ab])?",
    re.IGNORECASE,
)

_Label = int | str


class _Row(NamedTuple):
    line: int
    cells: tuple[_Label, ...]


def read_edgelist(path: StrPath) -> "nx.Graph[Any]":
    """Read one undirected edge a line. The graph's nodes are the file's labels, inserted in rank order.

    Labels are integers if all of them are, in ascending order; else strings, in natural order. Repeated
    edges count once, and a self-loop only names its node. The caller checks that the graph is connected.
    """
    rows = _without_heading(path, _read_rows(path))
    if not rows:
        raise fault(path, None, "there is no edge: write two nodes on each line, such as '0 1'")
    for row in rows:
        _check_edge(path, row, rows[0])
    rows = _without_counts(path, rows)
    uses = Counter(label for row in rows for label in row.cells[:2])
    if len(uses) > MAX_NODES:
        raise _too_many_nodes(path, None)
    _check_names(path, rows, uses)

    graph: nx.Graph[Any] = nx.Graph()
    numbered = all(isinstance(label, int) for label in uses)
    name = int if numbered else str
    in_rank_order = sorted(uses) if numbered else sorted(map(str, uses), key=_natural_order)
    graph.add_nodes_from(in_rank_order)
    graph.add_edges_from((name(a), name(b)) for a, b in (row.cells[:2] for row in rows) if a != b)
    return graph


def _read_rows(path: StrPath) -> list[_Row]:
    rows = []
    labels: set[_Label] = set()
    for line, text in read_lines(path):
        if is_comment(text):
            continue
        text = _REMARK.sub("", text).strip()
        delimiter = next((mark for mark in "\t;," if mark in text), " ")
        try:
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True, strict=True))
        except csv.Error as error:
            raise fault(path, line, f"the line cannot be split ({error}): check its quotes") from None
        cells = [cell.strip().rstrip(",;") for cell in cells if cell or delimiter != "\t"]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(_Row(line, tuple(map(_label, cells))))
            labels.update(rows[-1].cells[:2])
            if len(labels) > MAX_NODES + 2 * _MAX_TITLE_ROWS:
                raise _too_many_nodes(path, line)
    return rows


def _label(cell: str) -> _Label:
    if len(cell) < 100 and is_number(cell) and "," not in cell:
        if cell.isdecimal():
            return int(cell)
        if float(cell).is_integer():  # numpy.savetxt writes 1 as 1.000e+00
            return int(float(cell))
    return cell


def _without_heading(path: StrPath, rows: list[_Row]) -> list[_Row]:
    """Drop titles and a header: leading rows of words that are not nodes further down."""
    uses = Counter(label for row in rows for label in row.cells[:2])
    numbered = bool(rows) and all(isinstance(label, int) for label in rows[-1].cells[:2])
    for index, (line, cells) in enumerate(rows[:_MAX_TITLE_ROWS]):
        ends = cells[:2]
        shaped_as_edge = len(cells) == 2 or (len(cells) == 3 and is_number(str(cells[2])))
        if isinstance(cells[0], int) or any(is_missing(str(label)) for label in ends):
            return rows[index:]
        if shaped_as_edge and isinstance(cells[1], int):
            return rows[index:]
        if any(isinstance(label, str) and uses[label] > ends.count(label) for label in ends):
            return rows[index:]
        if shaped_as_edge and not numbered and not all(_COLUMN_NAME.fullmatch(str(end)) for end in ends):
            if index == len(rows) - 1:
                return rows[index:]
            cause = f"{show(str(ends[0]))} and {show(str(ends[1]))} are not connected to any other node"
            raise fault(path, line, f"{cause}: add an edge, or put # before the line if it is a header")
    return rows[_MAX_TITLE_ROWS:]


def _check_edge(path: StrPath, row: _Row, first: _Row) -> None:
    line, cells = row
    if len(cells) not in (2, 3) or (len(cells) == 3 and not is_number(str(cells[2]))):
        cause = f"{show(' '.join(map(str, cells)))} is not an edge"
        raise fault(path, line, f"{cause}: write two nodes on each line, or put # before a comment")
    for label in cells[:2]:
        # NA may well be a place.
        if isinstance(label, str) and (is_number(label) or (is_missing(label) and label.lower() != "na")):
            cause = f"{show(label)} is not a node" if label else "a cell is empty"
            raise fault(path, line, f"{cause}: write a whole number or a name")
    # Were the column ignored, a matrix, a list of neighbours or real weights would be misread unnoticed.
    if cells[2:] != first.cells[2:] or cells[2:] == (0,):
        cause = "the third column is not one nonzero weight for all edges, and an edge list sets no weights"
        raise fault(path, line, f"{cause}: keep two nodes a line, or build the Topology from a matrix")


def _without_counts(path: StrPath, rows: list[_Row]) -> list[_Row]:
    """Drop a first line that counts the nodes and edges, and refuse one that may as well be an edge."""
    first, rest = rows[0], rows[1:]
    nodes = {label for row in rest for label in row.cells[:2]}
    if not rest or first.cells != (len(nodes), len(rest)):
        return rows
    if len(nodes) == len(rest) or nodes.isdisjoint(first.cells):
        return rest
    cause = f"'{len(nodes)} {len(rest)}' may be an edge, or the number of nodes and of edges"
    raise fault(path, first.line, f"{cause}: delete the line, or swap the two if it is an edge")


def _check_names(path: StrPath, rows: list[_Row], uses: Counter[_Label]) -> None:
    """Among numbered nodes, a name that occurs once is a slip or a title far more often than a node."""
    if any(isinstance(label, int) for label in uses):
        for line, cells in rows:
            for label in cells[:2]:
                if isinstance(label, str) and uses[label] == 1:
                    cause = f"{show(label)} is a name, but other nodes are numbers"
                    raise fault(path, line, f"{cause}: correct it, or put # before the line if it is a title")


def _natural_order(name: str) -> tuple[list[tuple[int, str]], str]:
    """Sort node2 before node10. Digits compare by length first, which needs no conversion."""
    parts = re.split(r"(\d+)", name.casefold())
    key = [(len(part.lstrip("0")), part.lstrip("0")) if part.isdecimal() else (0, part) for part in parts]
    return key, name


def _too_many_nodes(path: StrPath, line: int | None) -> ValueError:
    return fault(path, line, f"there are more nodes than the limit of {MAX_NODES}: use a smaller graph")
