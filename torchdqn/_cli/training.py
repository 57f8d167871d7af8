"""One rank's loop: step until the network's error is small enough, with logs and checkpoints."""

import contextlib
import math
from argparse import Namespace
from dataclasses import dataclass

from torch import Tensor, nn

from .._checkpoints.checkpoints import Checkpoints
from .._checkpoints.schedulers import catch_up
from .._monitor.monitor import Monitor
from .._optim.contract.optimizer import DecentralizedOptimizer
from .._optim.contract.trainers import roster_of
from .progress import ProgressBar
from .rank_files import for_rank
from .task import Shard

_CHECKPOINT_EVERY = 50
# The logistic gradient is bounded, so far too long a step seldom overflows: it would wander until the
# limit. But the loss starts at log 2 whatever the data's units, and this is no longer a bump on the way.
_HOPELESS_LOSS = 1e15
_LOSS_CHECK_EVERY = 25


@dataclass
class Status:
    """Checkpoints hold the error, so that a run which had converged takes no further step."""

    error: float = math.inf
    resumed_from: int = 0
    diverged: bool = False

    def state_dict(self) -> dict[str, float]:
        return {"error": self.error}

    def load_state_dict(self, state: dict[str, float]) -> None:
        self.error = state["error"]


@catch_up.register
def _forget_error(status: Status, saved_at: int | None, step: int) -> bool:
    """A rank that rejoins knows no error until its next step, which it takes with the others."""
    status.error = math.inf
    return True


def is_speaker(optimizer: DecentralizedOptimizer) -> bool:
    """Whether this is the lowest rank that is left, which prints for all."""
    return optimizer.rank <= min(set(roster_of(optimizer).members).difference(optimizer.stats.lost_ranks))


def train(
    model: nn.ParameterList,
    optimizer: DecentralizedOptimizer,
    shard: Shard,
    status: Status,
    arguments: Namespace,
    title: str,
) -> None:
    closure = shard.objective.closure(model[0])
    checkpoints = monitor = None
    if arguments.checkpoint_dir is not None:
        identity = {
            "the data's checksum": shard.checksum(),
            "the shard's weight": shard.weight,
            "--regularization": arguments.regularization,
            "--lr": arguments.lr,
        }
        folder = for_rank(arguments.checkpoint_dir, optimizer.rank)
        checkpoints = Checkpoints(folder, model, optimizer, extra={"status": status}, identity=identity)
        status.resumed_from = checkpoints.resume()

    with contextlib.ExitStack() as stack:
        if arguments.log_dir is not None:
            monitor = stack.enter_context(Monitor(optimizer, for_rank(arguments.log_dir, optimizer.rank)))
        bar = ProgressBar(title, arguments.tol, arguments.max_iterations)
        stack.callback(bar.close)
        iterations = saved = status.resumed_from
        while status.error > arguments.tol and iterations < arguments.max_iterations:
            optimizer.step(closure)
            iterations = optimizer.stats.iterations  # on a rank that has rejoined, the network's
            status.error = optimizer.optimality_error()
            if not math.isfinite(status.error) or _is_hopeless(optimizer):
                status.diverged = True
                return
            if monitor is not None:
                monitor.log(optimality_error=status.error, **_accuracies(shard, model[0]))
            if (
                checkpoints is not None
                and iterations % (arguments.checkpoint_every or _CHECKPOINT_EVERY) == 0
            ):
                checkpoints.save()
                saved = iterations
            if not arguments.quiet and is_speaker(optimizer):
                bar.show(iterations, status.error)
    if checkpoints is not None and saved != iterations:
        checkpoints.save()


def _accuracies(shard: Shard, x: Tensor) -> dict[str, float]:
    """Of this rank's weights on its own rows, which takes no message."""
    return {name: hits / rows for name, (hits, rows) in shard.scores(x).items() if rows}


def _is_hopeless(optimizer: DecentralizedOptimizer) -> bool:
    stats = optimizer.stats
    return stats.iterations % _LOSS_CHECK_EVERY == 0 and optimizer.should_stop(
        not stats.loss < _HOPELESS_LOSS
    )
