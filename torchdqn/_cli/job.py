"""Training for ``solve`` and ``fit``, from one rank's view. A simulation runs it on every node."""

import contextlib
import sys
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .._links.errors import NetworkError
from .._links.simulation import simulate
from .._links.world import World
from .._optim.contract.optimizer import DecentralizedOptimizer
from .._optim.contract.trainers import name_model
from . import exit_codes, outputs, result
from .graphs import choose_topology
from .memory import Budget
from .methods import DEFAULT, Choice
from .peers import connected
from .rank_files import for_rank, is_per_rank
from .task import Shard, Task
from .training import Status, is_speaker, train

# The optimizers compare their own settings. Paths may differ between machines.
_ALIKE_ON_ALL_RANKS = (
    *("method", "lr", "tol", "max_iterations", "checkpoint_every"),
    *("regularization", "standardise", "partition", "seed"),
)


def run(arguments: Namespace, task: Task) -> int:
    if arguments.tol is None:
        arguments.tol = task.tolerances[arguments.dtype]
    if arguments.checkpoint_every is not None and arguments.checkpoint_dir is None:
        raise ValueError("--checkpoint-every needs --checkpoint-dir: say where the checkpoints should go")
    budget = Budget(arguments.data)
    with budget.reporting():
        world = World.find()
        if len(world.processes.ranks) > 1:
            raise ValueError(
                f"this command runs a site as one process, but {len(world.processes.ranks)} were launched: "
                "start it without torchrun, or unset TORCHDQN_SITE"
            )
        if world.launched:
            return _Job(arguments, task, budget, world).run(world.rank)
        arguments.on_failure = "raise"  # a simulated node can only diverge, and then the run has failed
        job = _Job(arguments, task, budget, world)
        return simulate(job.run, job.topology)[0]


class _Job:
    """What the ranks have in common. Unless the ``world`` was launched, they are simulated."""

    def __init__(self, arguments: Namespace, task: Task, budget: Budget, world: World) -> None:
        self.topology = choose_topology(arguments, world)
        self._arguments = arguments
        self._simulated = not world.launched
        self._method = Choice(arguments)
        self._site = world.site
        self._task = task
        self._budget = budget

    def run(self, rank: int) -> int:
        arguments, method = self._arguments, self._method
        tolerant = arguments.on_failure == "continue"
        with connected(self.topology, arguments.timeout, self._common_options(), tolerant) as peers:
            with self._budget.reporting():  # here, so that the other ranks hear the cause
                outputs.require_writable(arguments, rank, is_site=self._site is not None)
                shard = self._task.load(peers)
                self._plan_memory(peers.rank, shard)
            objective = shard.objective
            smoothness = peers.largest(objective.smoothness) if method.needs_smoothness else None
            weights = torch.zeros(objective.dimension, dtype=getattr(torch, arguments.dtype))
            model = nn.ParameterList([weights])
            optimizer = method.optimizer(model.parameters(), self.topology, smoothness, arguments.on_failure)
            name_model(optimizer, model)
            peers.hand_over(optimizer)
            with optimizer:
                return self._train(model, optimizer, shard)

    def _train(self, model: nn.ParameterList, optimizer: DecentralizedOptimizer, shard: Shard) -> int:
        arguments, status = self._arguments, Status()
        finish = partial(self._finish, optimizer, shard, status, time.perf_counter())
        try:
            train(model, optimizer, shard, status, arguments, self._method.title)
        except (FloatingPointError, NetworkError) as error:
            # The rank that overflowed ends its links, and its notice gives the cause to the others.
            # With "continue" they get no notice, and go on without it.
            overflowed = isinstance(error, FloatingPointError) or error.cause == FloatingPointError.__name__
            if not overflowed or arguments.on_failure == "continue":
                raise
            status.diverged = True
            with connected(self.topology, arguments.timeout, {}) as peers:
                code = finish(None, lambda values: torch.from_numpy(peers.add_up(values.numpy())))
                peers.largest(0)
            return code
        with optimizer.averaged(model):
            x = None if status.diverged else model[0].detach().clone()
        try:
            return finish(x, partial(optimizer.all_reduce, op="sum"))
        finally:
            # torchrun ends all workers when one fails, so none may leave before the result is out.
            with contextlib.suppress(NetworkError):
                optimizer.should_stop(True)

    def _plan_memory(self, rank: int, shard: Shard) -> None:
        here = range(self.topology.size) if self._simulated else [rank]
        if rank == here[0]:
            degrees = [len(self.topology.neighbours(node)) for node in here]
            itemsize = getattr(torch, self._arguments.dtype).itemsize
            self._budget.plan(shard.objective.dimension, itemsize, degrees, self._method.name == DEFAULT)

    def _common_options(self) -> dict[str, Any]:
        arguments, names = self._arguments, (*_ALIKE_ON_ALL_RANKS, *self._task.options)
        return {
            "the command": arguments.command,
            **{f"--{name.replace('_', '-')}": getattr(arguments, name) for name in names},
            "having {rank} in the data's name": self._site is None and is_per_rank(arguments.data),
            "having --checkpoint-dir": arguments.checkpoint_dir is not None,
            "having --test": arguments.test is not None,
        }

    def _finish(
        self,
        optimizer: DecentralizedOptimizer,
        shard: Shard,
        status: Status,
        start: float,
        x: Tensor | None,
        add_up: Callable[[Tensor], Tensor],
    ) -> int:
        arguments = self._arguments
        converged = not status.diverged and status.error <= arguments.tol
        outcome = {
            "version": result.VERSION,
            "converged": converged,
            "diverged": status.diverged,
            "iterations": optimizer.stats.iterations,
            "error": None if status.diverged else status.error,
            "tolerance": arguments.tol,
            **result.totals(optimizer, shard, x, add_up),
            **shard.description(),
            "method": self._method.name,
            "reconstruction": self._method.is_reconstruction,
            "settings": optimizer.settings,
            "regularization": arguments.regularization,
            "nodes": self.topology.size,
            "edges": len(self.topology.edges),
            "sigma": self.topology.sigma,
            "simulated": self._simulated,
            "lost_ranks": optimizer.stats.lost_ranks,
            "resumed_from": status.resumed_from,
            "seconds": round(time.perf_counter() - start, 3),
        }
        outcome = result.strict(outcome)
        speaker = self._site is not None or is_speaker(optimizer)  # sites share no terminal and no disk
        try:
            if arguments.save is not None and x is not None and (speaker or is_per_rank(arguments.save)):
                outputs.save_model(
                    Path(for_rank(arguments.save, optimizer.rank)), {**shard.model(x), "result": outcome}
                )
        finally:
            if speaker:
                self._print(outcome)
        return exit_codes.SUCCESS if converged else exit_codes.NOT_CONVERGED

    def _print(self, outcome: dict[str, Any]) -> None:
        if self._arguments.json:
            print(result.as_json(outcome), flush=True)
        elif not self._arguments.quiet:
            print(result.as_text(outcome, self._method.title, self._task.summary(outcome)), flush=True)
        if not outcome["converged"]:
            print(f"torchdqn: {self._advice(outcome)}", file=sys.stderr, flush=True)

    def _advice(self, outcome: dict[str, Any]) -> str:
        cures = ["use --standardise"] * (not self._arguments.standardise)
        if self._method.name != DEFAULT or self._arguments.lr is not None:
            cures.append(f"change --lr from {outcome['settings']['lr']:g}")
        if outcome["diverged"]:
            return f"diverged: {', or '.join([*cures, 'check the data for huge values'])}"
        if not self._method.is_exact:
            return "not converged: this method has a bias that shrinks with --lr: lower it, or raise --tol"
        return f"not converged: {', or '.join(['raise --max-iterations or --tol', *cures])}"
