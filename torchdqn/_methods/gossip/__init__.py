"""Minibatches with a model on each node, held together by gossip and gradient tracking."""
