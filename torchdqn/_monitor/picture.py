"""A picture of the graph. It uses no pyplot and draws no random number, so it changes no global state."""

import networkx as nx
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from numpy.typing import NDArray

from .._topology.topology import Topology

# Above this many nodes, numbers do not fit and a fitted layout takes seconds.
_LARGE = 100


def draw(topology: Topology) -> NDArray[np.uint8]:
    """The graph with its ranks, as height x width x RGB."""
    size = topology.size
    graph = topology.graph
    layout = nx.circular_layout(graph)
    if 2 < size <= _LARGE and len(topology.edges) < 2 * size:
        # The spectrum unfolds a grid, and a trace of the circle parts nodes that it puts in one place.
        start = {rank: point + 0.1 * layout[rank] for rank, point in nx.spectral_layout(graph).items()}
        layout = nx.kamada_kawai_layout(graph, pos=start)
    points = np.array([layout[rank] for rank in range(size)])

    figure = Figure(figsize=(6, 6), dpi=100)
    axes = figure.add_axes((0.02, 0.02, 0.96, 0.9), aspect="equal", xlim=(-1.15, 1.15), ylim=(-1.15, 1.15))
    axes.set_axis_off()
    axes.set_title(f"{size} nodes, {len(topology.edges)} edges, sigma = {topology.sigma:.3f}")
    segments = [points[list(edge)] for edge in topology.edges]
    axes.add_collection(LineCollection(segments, colors="0.55", linewidths=min(1.2, 40 / size), zorder=1))
    diameter = min(24, 1000 / size)
    across, up = points.T
    axes.scatter(across, up, s=diameter**2, color="#cfe3f7", edgecolors="#1f5f9f", linewidths=0.8, zorder=2)
    for rank, (x, y) in enumerate(points if size <= _LARGE else ()):
        axes.text(x, y, str(rank), ha="center", va="center_baseline", fontsize=diameter / 2)

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]
