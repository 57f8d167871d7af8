"""Decentralized training for PyTorch."""

from ._optim.adadqn import AdaDQN
from ._optim.optimizer import DecentralizedOptimizer
from ._optim.stats import Stats
from ._topology.topology import Topology
from ._transport.errors import NetworkError
from ._transport.simulation import simulate

__all__ = ["AdaDQN", "DecentralizedOptimizer", "NetworkError", "Stats", "Topology", "simulate"]
