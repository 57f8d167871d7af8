"""Seeded schedules of deaths, cuts and returns in simulation. Exits with 0 if none shows a fault.

python tools/benchmarks/schedules.py [COUNT [FIRST_SEED]]

A schedule draws a graph of 3 to 7 nodes, a method, and 1 to 4 faults. Each fault strikes between any two
messages, and most are mended some steps later. The run must show:

- no hang: no wait that only a timeout on a healthy link would end;
- no split: no step taken by two groups that have no member in common, and one group at the end;
- no wrong answer: each minibatch step is SGD's on the members' mean gradient, with the same bits on all of
  them, and full gradients end at the optimum of the members' data;
- no needless loss: a majority that no fault touched goes on, and takes back all that it can reach.
"""

import contextlib
import itertools
import logging
import random
import sys
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from unittest import mock

import networkx as nx
import numpy as np
import torch

from torchdqn import AdaDQN, NetworkError, Topology, simulate
from torchdqn._group.connection import Connection
from torchdqn._links.links import DEADLOCK, Outage
from torchdqn._links.local import LocalLinks
from torchdqn._links.simulation import Simulation, current_node

LR, DIMENSION, LAST_FAULT, LAST_RETURN = 0.2, 3, 4, 7
SILENT, CLOSED = Outage("has not answered", closed=False), Outage("closed its connection", closed=True)
METHODS = {
    "shared": {"stochastic": True, "local_optimizer": partial(torch.optim.SGD, lr=LR)},
    "uneven": {"stochastic": True, "local_optimizer": partial(torch.optim.SGD, lr=LR)},
    "local steps": {"stochastic": True, "exchange": "shared", "max_local_steps": 2},
    "full": {"stochastic": False},
}


class Killed(BaseException):
    pass


@dataclass
class Fault:
    """It strikes ``delay`` messages after the network has reached ``step``."""

    kind: str  # "crash", "power loss", "cut" (one link), or "isolation" (all links that leave some nodes)
    ranks: tuple
    step: int
    delay: int
    mended_at: int | None


class Void:
    """The far end of a link that loses every message. ``outage`` is what a wait on it comes to."""

    def __init__(self, outage):
        self.outage = outage
        self.inbox = defaultdict(list)
        self._node = SimpleNamespace(wake=lambda: None)

    def _end(self, peer, outage):
        pass


class Schedule:
    def __init__(self, seed):
        self.random = draw = random.Random(seed)
        self.nodes = nodes = draw.randint(3, 7)
        self.topology = (
            Topology.ring(nodes)
            if draw.random() < 0.2
            else Topology.random(nodes, draw.uniform(0.7, 1), seed)
        )
        self.method = draw.choices(list(METHODS), [5, 2, 1, 2])[0]
        self.faults = [self._draw_fault() for _ in range(draw.randint(1, 4))]
        self.end = LAST_RETURN + (9 if self.method == "local steps" else 5)
        self.limits = [self.end] * nodes
        if self.method == "uneven":
            self.limits = [draw.choice([self.end, draw.randint(1, self.end)]) for _ in range(nodes)]
        generator = np.random.default_rng(seed)
        self.curvatures, self.centres = generator.uniform(1, 2, (2, nodes, DIMENSION))

        self.step = 0  # the highest that any rank has completed
        self.waiting, self.active = list(self.faults), []
        self.doomed = {}
        self.hangs = []
        self.optimizers = {}
        self.entries = set()  # (rank, step) of each rejoining
        self.commits = defaultdict(list)  # by step: (epoch, members, weights)

    def _draw_fault(self):
        draw, kind = self.random, self.random.choice(["crash", "crash", "power loss", "cut", "isolation"])
        ranks = tuple(
            draw.sample(range(self.nodes), draw.randint(1, self.nodes // 2) if kind == "isolation" else 1)
        )
        if kind == "cut":
            ranks = draw.choice(self.topology.edges)
        step = draw.randint(1, LAST_FAULT)
        mended_at = draw.randint(step, LAST_RETURN) if draw.random() < 0.8 else None
        return Fault(kind, ranks, step, draw.randint(1, 6 * len(self.topology.edges)), mended_at)

    def links_of(self, fault):
        if fault.kind == "cut":
            return {frozenset(fault.ranks)}
        edges = self.topology.edges if fault.kind == "isolation" else ()
        return {frozenset(edge) for edge in edges if len(set(fault.ranks).intersection(edge)) == 1}

    def is_dead(self, rank):
        return any(fault.ranks == (rank,) and not self.links_of(fault) for fault in self.active)

    def gradient(self, rank, x):
        return self.curvatures[rank] * (x - self.centres[rank])

    # The faults

    def before_message(self, links):
        simulation = links._node.simulation
        for fault in list(self.waiting):
            fault.delay -= self.step >= fault.step
            if not fault.delay or self.step > LAST_RETURN - 1:
                self.waiting.remove(fault)
                self.active.append(fault)
                self._strike(simulation, fault)
        self._mend(simulation, self.step)
        if kind := self.doomed.pop(links._node.rank, None):
            for peer in self.topology.neighbours(links._node.rank) if kind == "power loss" else ():
                self._silence(simulation, links._node.rank, peer, SILENT)
            raise Killed

    def _mend(self, simulation, step):
        lasting = [fault for fault in self.active if fault.mended_at is None or step < fault.mended_at]
        if len(lasting) < len(self.active):
            self.active = lasting
            simulation.severed = set().union(*map(self.links_of, lasting))
            for node in simulation.nodes:
                node.wake()
                for own, peer in itertools.product(node.links, self.topology.neighbours(node.rank)):
                    own.pair(peer)

    def _strike(self, simulation, fault):
        if not self.links_of(fault) and simulation.nodes[fault.ranks[0]].links:
            self.doomed[fault.ranks[0]] = fault.kind
        for link in sorted(map(sorted, self.links_of(fault))):
            simulation.severed.add(frozenset(link))
            # One end times out. The other does too, or sees the first one close the link.
            self._silence(simulation, *self.random.sample(link, 2), self.random.choice([SILENT, CLOSED]))

    @staticmethod
    def give_way():
        """Let the other nodes run, as they would beside a real process."""
        node = current_node()
        node.simulation.runnable.append(node)
        node.simulation.pass_turn()
        node.await_turn()

    @staticmethod
    def _silence(simulation, a, b, far_outage):
        for links in simulation.nodes[a].links:
            if isinstance(other := links._others.get(b), LocalLinks):
                links._others[b], other._others[a] = Void(SILENT), Void(far_outage)
                links._node.wake()
                other._node.wake()

    @contextlib.contextmanager
    def injected(self):
        send, enter = LocalLinks.send, Connection.enter

        def time_out(links, peer):
            if isinstance(other := links._others.get(peer), Void):
                links._end(peer, other.outage)

        def faulty_send(links, peer, message):
            self.before_message(links)
            send(links, peer, message)
            if self.random.random() < 0.05:
                self.give_way()

        def wait(links, peer, ready):
            if not links._node.block(lambda: ready() or not isinstance(links._others.get(peer), LocalLinks)):
                self.hangs.append((links._node.rank, peer))
                links.cut(peer, DEADLOCK)
            elif not ready():
                time_out(links, peer)

        def wait_until(links, ready, seconds, plain=LocalLinks.wait_until):
            return plain(links, lambda: ready() or Void in map(type, links._others.values()), seconds)

        def noted_enter(connection, adopt, snapshot=dict):
            def noted(state):
                adopt(state)
                self.entries.add((connection.rank, self.optimizers[connection.rank].stats.steps))

            enter(connection, noted, snapshot)

        def pass_turn(simulation, plain=Simulation.pass_turn):
            if not simulation.runnable:  # training has stopped, but time goes on
                self._mend(simulation, LAST_RETURN)
            plain(simulation)

        patches = {"send": faulty_send, "wait": wait, "wait_until": wait_until, "drop_if_silent": time_out}
        with (
            mock.patch.multiple(LocalLinks, **patches),
            mock.patch.object(Connection, "enter", noted_enter),
            mock.patch.object(Simulation, "pass_turn", pass_turn),
        ):
            yield

    # The program on each node

    def node(self, rank):
        """Its weights and the members at the end, or None if it did not get there."""
        node = current_node()
        while True:
            try:
                return self.train(rank)
            except NetworkError:
                return None
            except Killed:
                for links in node.links:
                    links.close(patient=False)
                node.links, node.manager = [], None  # as in a new process
                if not node.block(lambda: not self.is_dead(rank), patience=0.5):
                    return None

    def train(self, rank):
        x = torch.zeros(DIMENSION, dtype=torch.float64, requires_grad=True)
        full = self.method == "full"

        def closure():
            x.grad = torch.from_numpy(self.gradient(rank, x.detach().numpy()))
            return float(x.grad.numpy() @ (x.detach().numpy() - self.centres[rank])) / 2

        with AdaDQN([x], on_failure="continue", **METHODS[self.method]) as optimizer:
            self.optimizers[rank] = optimizer
            optimizer.connect()
            while optimizer.stats.steps < self.limits[rank] or (full and optimizer.optimality_error() > 1e-6):
                optimizer.step(closure)
                step, membership = optimizer.stats.steps, optimizer._session.connection.membership
                assert step < 200, "no convergence"
                self.step = max(self.step, step)
                self.commits[step].append((membership.epoch, membership.members, x.detach().numpy().copy()))
                self.before_message(current_node().links[0])  # a node that is alone sends none
                self.give_way()
                if step % 3 == 0:
                    optimizer.should_stop(False)
        if optimizer.status != "closed":
            return None
        return x.detach().numpy().copy(), set(range(self.nodes)).difference(optimizer.stats.lost_ranks)

    # The checks

    def run(self):
        """Raises ``AssertionError`` on a fault. Returns what happened, in counts."""
        with self.injected():
            results = simulate(self.node, self.topology)
        finished = {rank: result for rank, result in enumerate(results) if result is not None}
        assert not self.hangs, f"a hang: ranks waited for their peers {self.hangs}"
        self.check_steps()
        for x, members in finished.values():
            assert members >= finished.keys(), f"a split: {members} ended without some of {list(finished)}"
            if self.method == "full":
                weights, centres = self.curvatures[list(members)], self.centres[list(members)]
                assert abs(x - (weights * centres).sum(0) / weights.sum(0)).max() < 1e-5, "not the optimum"
            else:
                assert np.array_equal(x, next(iter(finished.values()))[0]), "the weights differ at the end"
        self.check_nothing_is_lost_needlessly(set(finished))
        return Counter(schedules=1, rejoinings=len(self.entries), stopped=int(not finished))

    def check_steps(self):
        for step, commits in self.commits.items():
            for (epoch, members, x), (other_epoch, others, y) in itertools.combinations(commits, 2):
                assert set(members) & set(others), f"a split: {members} and {others} both took step {step}"
                if self.method != "full" and (epoch, members) == (other_epoch, others):
                    assert np.array_equal(x, y), f"the weights differ in step {step}"
            starts = [x for _, _, x in self.commits.get(step - 1, [])] if step > 1 else [np.zeros(DIMENSION)]
            if self.method in ("shared", "uneven") and starts:
                for _, members, x in commits:
                    assert self.is_sgd_step(step, members, starts, x), f"step {step} is not SGD's"

    def is_sgd_step(self, step, members, starts, x):
        """A rank that is out of batches adds no gradient, and one that has just come back may not."""
        busy = {rank for rank in members if step <= self.limits[rank]}
        unsure = [rank for rank in members if (rank, step - 1) in self.entries]
        for start, count in itertools.product(starts, range(len(unsure) + 1)):
            for silent in itertools.combinations(unsure, count):
                total = sum(self.gradient(rank, start) for rank in busy.difference(silent))
                if abs(start - LR * total / len(members) - x).max() < 1e-6:
                    return True
        return False

    def check_nothing_is_lost_needlessly(self, finished):
        def without(faults):
            graph = self.topology.graph
            for fault in faults:
                graph.remove_edges_from(map(tuple, self.links_of(fault)))
                graph.remove_nodes_from(() if self.links_of(fault) else fault.ranks)
            return graph

        core = max(nx.connected_components(without(self.faults)), key=len, default=set())
        if len(core) > self.nodes / 2 and nx.is_dominating_set(self.topology.graph, core):
            assert finished >= core, f"the untouched majority {core} stopped"
        # Unless each rank has lost its state at some time, a network that is whole again goes on.
        spared = set(range(self.nodes)).difference(*(f.ranks for f in self.faults if not self.links_of(f)))
        if spared and self.method != "uneven" and all(fault.mended_at for fault in self.faults):
            assert finished, "the network did not go on once it was whole again"
        if finished and self.method != "uneven":
            lasting = without(fault for fault in self.faults if fault.mended_at is None)
            reachable = nx.node_connected_component(lasting, min(finished))
            assert finished == reachable, f"{reachable - finished} did not come back"


def main(count=2000, first=0):
    logging.disable(logging.WARNING)
    torch.set_num_threads(1)
    totals = Counter(failed=0)
    for seed in range(first, first + count):
        try:
            totals.update(Schedule(seed).run())
        except Exception as error:
            totals["failed"] += 1
            print(f"seed {seed}: {error!r}", flush=True)
    print(", ".join(f"{name}: {number}" for name, number in totals.items()))
    return int(totals["failed"] > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
