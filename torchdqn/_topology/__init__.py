"""The graph, its weights and its spectrum: plain data."""
