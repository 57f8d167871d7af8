"""Many nodes in one process: a thread each, of which one runs at a time, in a fixed order."""

import math
import random
import threading
from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.random.mtrand import get_bit_generator, set_bit_generator

from .._topology.membership import Membership
from .._topology.topology import Topology

Result = TypeVar("Result")


class _Cancelled(BaseException):
    """Unwinds a node after another has failed."""


class SimulatedNode(threading.Thread):
    """A node's thread, with its own manager and random generators, as a process would have."""

    def __init__(self, simulation: "Simulation", rank: int, seed: int) -> None:
        super().__init__(daemon=True)
        self.simulation = simulation
        self.rank = rank
        self.links: list[Any] = []
        self.manager: Any = None
        self.roster: Membership | None = None  # as a site with an administrator has one
        self.patience = math.inf  # finite while it waits for something that may rightly never come
        self.at_exit: list[Callable[[], None]] = []
        self.stuck = False  # woken only because no node can go on
        self.finished = False
        self.ready: Callable[[], bool] | None = None  # set while it is blocked
        self.turn = threading.Semaphore(0)
        self.generators: tuple[Any, ...] = (
            torch.Generator().manual_seed(seed).get_state(),
            np.random.MT19937(seed),
            random.Random(seed).getstate(),
        )

    def run(self) -> None:
        simulation = self.simulation
        self.await_turn()
        try:
            simulation.check()
            simulation.results[self.rank] = simulation.train(self.rank)
            for finish in self.at_exit[::-1]:
                finish()
        except BaseException as error:
            if simulation.error is None:
                error.add_note(f"raised on simulated rank {self.rank}")
                simulation.error = error
        finally:
            self.finished = True
            for links in self.links:
                links.close(patient=False)
            self.at_exit.clear()
            self.manager = None
            simulation.pass_turn()

    def block(self, ready: Callable[[], bool], patience: float = math.inf) -> bool:
        """Let the others run until ``ready()``. False if it can never come true."""
        self.stuck, self.patience = False, patience
        while not ready() and not self.stuck and self.simulation.error is None:
            self.ready = ready
            self.generators = _generators()
            self.simulation.pass_turn()
            self.await_turn()
        self.simulation.check()
        return ready()

    def await_turn(self) -> None:
        self.turn.acquire()
        _set_generators(self.generators)

    def wake(self) -> None:
        if self.ready is not None and self.ready():
            self.ready = None
            self.simulation.runnable.append(self)


class Simulation:
    def __init__(self, train: Callable[[int], Any], topology: Topology) -> None:
        self.train = train
        self.topology = topology
        self.results: dict[int, Any] = {}
        # Drawn from a copy of the caller's generator, so that equal calls give equal runs.
        seed = int(torch.randint(2**31, (), generator=torch.default_generator.clone_state(), device="cpu"))
        self.nodes = [SimulatedNode(self, rank, seed + rank) for rank in range(topology.size)]
        self.runnable = deque(self.nodes)
        self.severed: set[frozenset[int]] = set()  # pairs of nodes that cannot connect
        self.error: BaseException | None = None
        self._done = threading.Event()

    def run(self) -> list[Any]:
        generators = _generators()
        for node in self.nodes:
            node.start()
        try:
            self.pass_turn()
            self._done.wait()
        except BaseException as interrupt:
            self.error = interrupt
            self._done.wait()  # each node unwinds at its next exchange; a second Ctrl-C does not wait
            raise
        finally:
            _set_generators(generators)
        for node in self.nodes:
            node.join()
        if self.error is not None:
            raise self.error
        return [self.results.pop(node.rank) for node in self.nodes]

    def pass_turn(self) -> None:
        if not self.runnable:
            # If nodes are left, all wait for each other: wake one, so that it reports the deadlock.
            left = [node for node in self.nodes if not node.finished]
            stuck = min(left, key=lambda node: node.patience, default=None)
            if stuck is None:
                self._done.set()
                return
            stuck.ready, stuck.stuck = None, True
            self.runnable.append(stuck)
        self.runnable.popleft().turn.release()

    def check(self) -> None:
        """Unwind the running node if the simulation is over."""
        if self.error is not None:
            raise _Cancelled


def simulate(train: Callable[[int], Result], topology: Topology) -> list[Result]:
    """Run ``train(rank)`` for every node of ``topology`` in this process; return the results in rank order.

    Optimizers made inside ``train`` find their rank and neighbours by themselves. One node runs at a time,
    with its own default generators in torch (CPU), NumPy and ``random``, so a run repeats exactly. An
    exception on one node ends the simulation with that exception.
    """
    if not isinstance(topology, Topology):
        raise TypeError(f"simulate takes a Topology, such as Topology.ring(4), not {type(topology).__name__}")
    return Simulation(train, topology).run()


def current_node() -> SimulatedNode | None:
    thread = threading.current_thread()
    return thread if isinstance(thread, SimulatedNode) else None


def _generators() -> tuple[Any, ...]:
    return torch.get_rng_state(), get_bit_generator(), random.getstate()


def _set_generators(generators: tuple[Any, ...]) -> None:
    torch.set_rng_state(generators[0])
    set_bit_generator(generators[1])
    random.setstate(generators[2])
