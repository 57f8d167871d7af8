"""Crashes, power losses and cut links in a simulation, which strike between any two messages."""

import contextlib
import itertools
import random
from collections import defaultdict
from dataclasses import dataclass
from types import SimpleNamespace
from unittest import mock

from torchdqn import NetworkError, Topology
from torchdqn._group.startup import POLL_SECONDS
from torchdqn._links.links import DEADLOCK, Outage
from torchdqn._links.local import LocalLinks
from torchdqn._links.simulation import Simulation, current_node

LAST_FAULT, LAST_RETURN = 4, 7
SILENT, CLOSED = Outage("has not answered", closed=False), Outage("closed its connection", closed=True)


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


class Faults:
    """A seeded graph, and what happens to it while each node runs ``train(rank)``."""

    def __init__(self, seed):
        self.random = draw = random.Random(seed)
        self.nodes = nodes = draw.randint(3, 7)
        self.topology = (
            Topology.ring(nodes)
            if draw.random() < 0.2
            else Topology.random(nodes, draw.uniform(0.7, 1), seed)
        )
        self.hangs = []

    def draw_faults(self, count):
        self.faults = [self._draw_fault() for _ in range(count)]
        self.step = 0  # the most that any rank has completed since
        self.waiting, self.active = list(self.faults), []
        self.doomed = {}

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
        send = LocalLinks.send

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

        def pass_turn(simulation, plain=Simulation.pass_turn):
            # Training has stopped, but time goes on. A start without the absent comes sooner than they do.
            if not simulation.runnable and all(
                n.finished or n.patience >= POLL_SECONDS for n in simulation.nodes
            ):
                self._mend(simulation, LAST_RETURN)
            plain(simulation)

        patches = {"send": faulty_send, "wait": wait, "wait_until": wait_until, "drop_if_silent": time_out}
        with (
            mock.patch.multiple(LocalLinks, **patches),
            mock.patch.object(Simulation, "pass_turn", pass_turn),
        ):
            yield

    def without(self, faults):
        """The graph that these faults leave."""
        graph = self.topology.graph
        for fault in faults:
            graph.remove_edges_from(map(tuple, self.links_of(fault)))
            graph.remove_nodes_from(() if self.links_of(fault) else fault.ranks)
        return graph

    def node(self, rank):
        """What ``train`` returns, or None if it did not get there. A node that was killed starts again."""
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
                if not node.block(lambda: not self.is_dead(rank), patience=POLL_SECONDS):
                    return None
