"""Exchanges with the neighbours, sums over a spanning tree, and membership."""
