"""Minibatches with one model on all nodes, and a compressed sum of the gradients over a spanning tree."""
