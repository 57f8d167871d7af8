"""Decentralized training for PyTorch."""

from ._checkpoints.checkpoints import Checkpoints
from ._links.errors import NetworkError
from ._links.simulation import simulate
from ._monitor.monitor import Monitor
from ._optim.contract.adadqn import AdaDQN
from ._optim.contract.optimizer import DecentralizedOptimizer
from ._optim.contract.stats import Stats
from ._topology.topology import Topology
from ._version import __version__ as __version__

__all__ = [
    "AdaDQN",
    "Checkpoints",
    "DecentralizedOptimizer",
    "Monitor",
    "NetworkError",
    "Stats",
    "Topology",
    "simulate",
]
