"""Many nodes in one process: a thread each, of which one runs at a time, in a fixed order."""

import random
import threading
from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.random.mtrand import get_bit_generator, set_bit_generator

from .._topology.topology import Topology

Result = TypeVar("Result")

_current = threading.local()


class _Cancelled(BaseException):
    """Unwinds a node after another has failed."""


class SimulatedNode:
    """A node's thread, and its own random generators, as a process would have."""

    def __init__(self, simulation: "Simulation", rank: int, seed: int) -> None:
        self.simulation = simulation
        self.rank = rank
        self.links: list[Any] = []  # in the order of connecting, which pairs them with other nodes' links
        self.has_deadline = False  # it waits for something that may rightly never come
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

    def block(self, ready: Callable[[], bool]) -> bool:
        """Let the others run until ``ready()``. False if it can never come true."""
        self.stuck = False
        while not ready() and not self.stuck and self.simulation.error is None:
            self.ready = ready
            self.generators = _generators()
            self.simulation.pass_turn()
            self.await_turn()
        if self.simulation.error is not None:
            raise _Cancelled
        return ready()

    def await_turn(self) -> None:
        self.turn.acquire()
        _set_generators(self.generators)

    def wake(self) -> None:
        if self.ready is not None and self.ready():
            self.ready = None
            self.simulation.runnable.append(self)


class Simulation:
    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        # Drawn from a copy of the caller's generator, so that equal calls give equal runs.
        seed = int(torch.randint(2**31, (), generator=torch.default_generator.clone_state(), device="cpu"))
        self.nodes = [SimulatedNode(self, rank, seed + rank) for rank in range(topology.size)]
        self.runnable = deque(self.nodes)
        self.severed: set[frozenset[int]] = set()  # pairs of nodes that cannot connect
        self.error: BaseException | None = None
        self._done = threading.Event()

    def run(self, train: Callable[[int], Result]) -> list[Result]:
        results: dict[int, Result] = {}
        threads = [
            threading.Thread(target=self._run_node, args=(node, train, results), daemon=True)
            for node in self.nodes
        ]
        generators = _generators()
        for thread in threads:
            thread.start()
        try:
            self.pass_turn()
            self._done.wait()
        except BaseException as interrupt:
            self.error = interrupt
            self._done.wait()  # each node unwinds at its next exchange; a second Ctrl-C does not wait
            raise
        finally:
            _set_generators(generators)
        for thread in threads:
            thread.join()
        if self.error is not None:
            raise self.error
        return [results[node.rank] for node in self.nodes]

    def pass_turn(self) -> None:
        if not self.runnable:
            # If nodes are left, all wait for each other: wake one, so that it reports the deadlock.
            left = [node for node in self.nodes if not node.finished]
            stuck = max(left, key=lambda node: node.has_deadline, default=None)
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

    def _run_node(
        self, node: SimulatedNode, train: Callable[[int], Result], results: dict[int, Result]
    ) -> None:
        node.await_turn()
        _current.node = node
        try:
            self.check()
            results[node.rank] = train(node.rank)
            for finish in node.at_exit[::-1]:
                finish()
        except BaseException as error:
            if self.error is None:
                error.add_note(f"raised on simulated rank {node.rank}")
                self.error = error
        finally:
            node.finished = True
            for links in node.links:
                links.close(patient=False)
            node.at_exit.clear()
            self.pass_turn()


def simulate(train: Callable[[int], Result], topology: Topology) -> list[Result]:
    """Run ``train(rank)`` for every node of ``topology`` in this process; return the results in rank order.

    Optimizers made inside ``train`` find their rank and neighbours by themselves. One node runs at a time,
    with its own default generators in torch (CPU), NumPy and ``random``, so a run repeats exactly. An
    exception on one node ends the simulation with that exception.
    """
    if not isinstance(topology, Topology):
        raise TypeError(f"simulate takes a Topology, such as Topology.ring(4), not {type(topology).__name__}")
    return Simulation(topology).run(train)


def current_node() -> SimulatedNode | None:
    return getattr(_current, "node", None)


def _generators() -> tuple[Any, ...]:
    return torch.get_rng_state(), get_bit_generator(), random.getstate()


def _set_generators(generators: tuple[Any, ...]) -> None:
    torch.set_rng_state(generators[0])
    set_bit_generator(generators[1])
    random.setstate(generators[2])
