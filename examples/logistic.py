"""The paper's logistic benchmark with AdaDQN.paper, on ten simulated nodes.

python examples/logistic.py             # a small data set that comes with scikit-learn
python examples/logistic.py mushrooms   # one of the paper's sets, or a file
"""

import sys

import torch

from torchdqn import AdaDQN, Topology, simulate
from torchdqn.problems import Logistic, load_dataset, partition

topology = Topology.random(10, density=5 / 9, seed=0)
shards = partition(load_dataset(sys.argv[1] if len(sys.argv) > 1 else "breast-cancer"), topology.size)


def train(rank):
    problem = Logistic(shards[rank])
    x = torch.zeros(problem.dimension, dtype=torch.float64, requires_grad=True)
    with AdaDQN.paper([x], topology, lr=0.89) as optimizer:
        for iteration in range(1, 101):
            optimizer.step(problem.closure(x))
            error = optimizer.optimality_error()  # the same on every rank, so all stop together
            if rank == 0:
                print(f"iteration {iteration:3}  error {error:.1e}")
            if error <= 1e-10:
                break
        return optimizer.stats


stats = simulate(train, topology)
for counter in ("gradient_evaluations", "messages_sent", "messages_skipped", "bytes_sent"):
    print(f"{counter}: {sum(node[counter] for node in stats):,}")
