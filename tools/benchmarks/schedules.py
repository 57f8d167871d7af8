"""Seeded schedules of deaths, cuts and returns in simulation. Exits with 0 if none shows a fault.

python tools/benchmarks/schedules.py [COUNT [FIRST_SEED]]

A schedule draws a graph of 3 to 7 nodes, a method, and 1 to 4 faults. Each fault strikes between any two
messages, and most are mended some steps later. The run must show:

- no hang: no wait that only a timeout on a healthy link would end;
- no split: no step taken by two groups that have no member in common, and one group at the end;
- no wrong answer: each minibatch step is SGD's on the members' mean gradient, with the same bits on all of
  them, and full gradients end at the optimum of the members' data;
- no needless loss: a majority that no fault touched goes on, and takes back all that it can reach.

Each seed also draws a schedule of absences. There the nodes save checkpoints into folders of their own, and
mostly set ``min_ranks``. The whole network is started three times. In the first two launches some nodes come
late or never, disks are full, the faults above strike, and all may be killed at once. Folders are lost in
between. That must also show:

- no step with fewer than ``min_ranks`` members, and no two runs at a time;
- no lost step: a run starts from the most steps that any of its members' folders holds, with weights that
  the network had then, and a node that comes later with more steps keeps them.

A third schedule adds rosters to these absences. Each adds or removes a member and may replace links. It is
given to one node, and spreads slowly. The members of the last one must end together, and no removed node may.
"""

import contextlib
import errno
import itertools
import logging
import math
import shutil
import sys
import tempfile
from collections import Counter, defaultdict
from functools import partial
from pathlib import Path
from unittest import mock

import networkx as nx
import numpy as np
import torch
from faults import CLOSED, LAST_FAULT, LAST_RETURN, SILENT, Fault, Faults, Killed

from torchdqn import AdaDQN, Checkpoints, Topology, simulate
from torchdqn._checkpoints.files import RankFiles
from torchdqn._group.connection import Connection
from torchdqn._links.local import LocalLinks
from torchdqn._links.simulation import Simulation, current_node
from torchdqn._topology.membership import Membership

LR, DIMENSION = 0.2, 3
METHODS = {
    "shared": {"stochastic": True, "local_optimizer": partial(torch.optim.SGD, lr=LR)},
    "uneven": {"stochastic": True, "local_optimizer": partial(torch.optim.SGD, lr=LR)},
    "local steps": {"stochastic": True, "exchange": "shared", "max_local_steps": 2},
    "full": {"stochastic": False},
}


class Schedule(Faults):
    def __init__(self, seed):
        super().__init__(seed)
        draw, nodes = self.random, self.nodes
        self.method = draw.choices(list(METHODS), [5, 2, 1, 2])[0]
        self.draw_faults(draw.randint(1, 4))
        self.end = LAST_RETURN + (9 if self.method == "local steps" else 5)
        self.limits = [self.end] * nodes
        if self.method == "uneven":
            self.limits = [draw.choice([self.end, draw.randint(1, self.end)]) for _ in range(nodes)]
        generator = np.random.default_rng(seed)
        self.curvatures, self.centres = generator.uniform(1, 2, (2, nodes, DIMENSION))
        self.optimizers = {}
        self.entries = set()  # (rank, step) of each rejoining
        self.commits = defaultdict(list)  # by step: (epoch, members, weights)

    def gradient(self, rank, x):
        return self.curvatures[rank] * (x - self.centres[rank])

    def closure(self, rank, x):
        x.grad = torch.from_numpy(self.gradient(rank, x.detach().numpy()))
        return float(x.grad.numpy() @ (x.detach().numpy() - self.centres[rank])) / 2

    @contextlib.contextmanager
    def injected(self):
        def noted_enter(connection, adopt, snapshot=dict, enter=Connection.enter):
            def noted(state):
                adopt(state)
                self.entries.add((connection.rank, self.optimizers[connection.rank].stats.steps))

            enter(connection, noted, snapshot)

        with super().injected(), mock.patch.object(Connection, "enter", noted_enter):
            yield

    def train(self, rank):
        x = torch.zeros(DIMENSION, dtype=torch.float64, requires_grad=True)
        full = self.method == "full"
        with AdaDQN([x], on_failure="continue", **METHODS[self.method]) as optimizer:
            self.optimizers[rank] = optimizer
            optimizer.connect()
            while optimizer.stats.steps < self.limits[rank] or (full and optimizer.optimality_error() > 1e-6):
                optimizer.step(partial(self.closure, rank, x))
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
        core = max(nx.connected_components(self.without(self.faults)), key=len, default=set())
        if len(core) > self.nodes / 2 and nx.is_dominating_set(self.topology.graph, core):
            assert finished >= core, f"the untouched majority {core} stopped"
        # Unless each rank has lost its state at some time, a network that is whole again goes on.
        spared = set(range(self.nodes)).difference(*(f.ranks for f in self.faults if not self.links_of(f)))
        if spared and self.method != "uneven" and all(fault.mended_at for fault in self.faults):
            assert finished, "the network did not go on once it was whole again"
        if finished and self.method != "uneven":
            lasting = self.without(fault for fault in self.faults if fault.mended_at is None)
            reachable = nx.node_connected_component(lasting, min(finished))
            assert finished == reachable, f"{reachable - finished} did not come back"


class Absences(Schedule):
    def __init__(self, seed):
        super().__init__(seed)
        self.method = self.method.replace("uneven", "shared")
        self.min_ranks = self.random.choice([None, *range(1, self.nodes + 1)])
        self.keep = self.random.randint(1, 2)
        self.counts = Counter()
        self.held = {}  # by rank, the most steps in its folder when it last started
        self.saved = Counter()  # by rank, the most steps that it has saved since its folder was last lost

    def run(self):
        with tempfile.TemporaryDirectory() as folder, self.injected():
            self.folder = Path(folder)
            # Sometimes the first launch gets far, and the only folder that is left of it comes late.
            late = [self.random.randrange(self.nodes)] if self.random.random() < 0.3 else []
            self.blackout_chance = 0.2 if late else 0.7
            self.launch([] if late else self.some_ranks())
            self.lose_folders(set(range(self.nodes)).difference(late) if late else self.some_ranks())
            self.launch(late or self.some_ranks())
            self.lose_folders(self.some_ranks())
            self.launch([], is_last=True)
        return self.counts

    def some_ranks(self):
        return self.random.sample(range(self.nodes), self.random.randint(0, self.nodes // 2))

    def lose_folders(self, ranks):
        for rank in ranks:
            shutil.rmtree(self.folder / str(rank), ignore_errors=True)
            self.counts["lost folders"] += self.saved.pop(rank, 0) > 0

    def launch(self, late, is_last=False):
        draw, ranks = self.random, range(self.nodes)
        self.draw_faults(0 if is_last else draw.randint(0, 2))
        for rank in late:
            self.active.append(
                Fault("crash", (rank,), 0, 0, draw.choice([None, None, *range(1, LAST_RETURN + 1)]))
            )
        faults = self.faults + self.active
        self.blackout = (
            None
            if is_last or draw.random() > self.blackout_chance
            else draw.randint(1, 120 * len(self.topology.edges))
        )
        self.full_disk = None if is_last else draw.choice([*ranks, *[None] * self.nodes])
        self.limits = [max(map(self.newest, ranks)) + (3 if is_last else self.end)] * self.nodes
        self.first_step, self.runs = None, []

        finished = {r: x for r, x in enumerate(simulate(self.node, self.topology)) if x is not None}
        assert not self.hangs, f"a hang: ranks waited for their peers {self.hangs}"
        self.check_runs()
        for rank in ranks:
            assert self.newest(rank) >= self.saved[rank], f"a lost step: rank {rank} has deleted its newest"
        if self.method != "full":
            assert all(np.array_equal(x, finished[min(finished)]) for x in finished.values()), (
                "the weights differ"
            )
        self.check_who_finished(finished, faults)

    def check_who_finished(self, finished, faults):
        size = len(self.without([]))
        quorum = max(self.min_ranks or size, size // 2 + 1)
        lasting = self.without(fault for fault in faults if fault.mended_at is None)
        largest = max(nx.connected_components(lasting), key=len, default=set())
        if self.blackout is None and len(largest) >= quorum and (self.min_ranks or not faults):
            assert finished.keys() == largest, f"{largest} were enough, but only {list(finished)} finished"

    def node(self, rank):
        if not current_node().block(lambda: not self.is_dead(rank), patience=1):
            return None
        return super().node(rank)

    def before_message(self, links):
        if self.blackout is not None:
            self.blackout -= 1
            if self.blackout <= 0:
                raise Killed
        super().before_message(links)

    def is_dead(self, rank):
        return (self.blackout is not None and self.blackout <= 0) or super().is_dead(rank)

    def newest(self, rank):
        return max(RankFiles(self.folder / str(rank), rank).steps(), default=0)

    @contextlib.contextmanager
    def injected(self):
        def write(files, step, content, plain=RankFiles.write):
            if files.rank == self.full_disk:
                self.counts["full disks"] += 1
                raise OSError(errno.ENOSPC, "No space left on device")
            plain(files, step, content)
            self.saved[files.rank] = max(self.saved[files.rank], step)

        def await_welcome(connection, seconds, standing, plain=Connection.await_welcome):
            is_back = plain(connection, seconds, standing)
            self.counts["pauses that ended"] += is_back and standing.needed > 0
            return is_back

        with (
            super().injected(),
            mock.patch.object(RankFiles, "write", write),
            mock.patch.object(Connection, "await_welcome", await_welcome),
            mock.patch("os.fsync"),
            # A late node's gradient dwarfs those of members that have converged, and SGD bounds no spike.
            mock.patch("torchdqn._methods.shared.gradients.SPIKE", math.inf),
        ):
            yield

    def train(self, rank):
        model = torch.nn.ParameterList([x := torch.nn.Parameter(torch.zeros(DIMENSION, dtype=torch.float64))])
        options = {"on_failure": "continue", "min_ranks": self.min_ranks, **METHODS[self.method]}
        with AdaDQN([x], **options) as optimizer:
            self.optimizers[rank], self.held[rank] = optimizer, self.newest(rank)
            checkpoints = Checkpoints(self.folder / str(rank), model, optimizer, keep=self.keep)
            self.check_resumed(rank, checkpoints.resume(), x.detach().numpy())
            connection = optimizer._session.connection
            while optimizer.stats.steps < self.limits[rank]:
                optimizer.step(partial(self.closure, rank, x))
                step, membership = optimizer.stats.steps, connection.membership
                self.first_step = self.first_step or step
                self.step = max(self.step, step - self.first_step + 1)
                self.runs.append((connection.origin[0], step, membership.members))
                self.commits[step].append((membership.epoch, membership.members, x.detach().numpy().copy()))
                self.before_message(connection.links)
                self.give_way()
                if step % 2 == 0:
                    with contextlib.suppress(OSError):  # on a node with a full disk that is left alone
                        checkpoints.save()
        return x.detach().numpy().copy()

    def check_resumed(self, rank, step, x):
        optimizer = self.optimizers[rank]
        connection = optimizer._session.connection
        if not optimizer._session.is_newcomer:
            held = max(self.held[member] for member in connection.membership.members)
            assert step >= held, f"a lost step: rank {rank} resumed from {step}, but a member held {held}"
            self.counts["resumes from another's folder"] += step > self.held[rank]
            self.counts["starts without some"] += (
                rank == connection.membership.members[0] and not connection.intact
            )
        elif step < self.held[rank]:
            kept = self.folder.glob(f"{rank}/set-aside-*/step{self.held[rank]:09d}-*")
            assert any(kept), f"a lost step: rank {rank} joined at {step}, and held {self.held[rank]}"
            self.counts["late with newer work"] += 1
        if step and self.method != "full":
            assert any(np.array_equal(x, y) for _, _, y in self.commits[step]), f"not step {step}'s weights"

    def check_runs(self):
        reached = {}  # by run, in the order of their first steps: how far each had come when the next began
        for run, step, members in self.runs:
            assert len(members) >= (self.min_ranks or 1), f"step {step} had too few members: {members}"
            if run not in reached or run == list(reached)[-1]:
                reached[run] = max(step, reached.get(run, 0))
            # A step may have been under way, and one that is only local needs no other node.
            assert step <= reached[run] + 1 + (self.method == "local steps"), "two runs at a time"
            starts = [x for _, _, x in self.commits[step - 1]] if step > 1 else [np.zeros(DIMENSION)]
            if self.method == "shared":
                mine = [x for _, others, x in self.commits[step] if others == members]
                assert self.is_sgd_step(step, members, starts, mine[-1]), f"step {step} is not SGD's"
        self.counts["runs"] += len(reached)


class Rosters(Absences):
    def __init__(self, seed):
        super().__init__(seed)
        self.topology = Topology.complete(self.nodes)  # the links that a roster may use
        self.used = self.random.randint(2, self.nodes - 1)  # ranks given out
        self.min_ranks = self.min_ranks and self.random.randint(1, self.used)
        self.roster = self.rewired(nx.empty_graph(self.used), 1)
        self.known = dict.fromkeys(range(self.used), self.roster)  # as each node keeps it on its disk
        self.changes = []  # the steps at which rosters are still to be issued

    def rewired(self, graph, number):
        draw, members = self.random, sorted(graph)
        graph.remove_edges_from([edge for edge in graph.edges if draw.random() < 0.15])
        while not nx.is_connected(graph) or (len(graph) > 1 and draw.random() < 0.6):
            graph.add_edge(*draw.sample(members, 2))
        matrix = np.eye(self.used)
        matrix[np.ix_(members, members)] = Topology.from_graph(graph).matrix
        return Membership(matrix, members, number)

    def issue(self, simulation):
        draw, graph = self.random, self.roster.graph.copy()
        if self.used < self.nodes and draw.random() < 0.6:
            graph.add_node(self.used)
            self.used += 1
        elif len(graph) > 1:
            graph.remove_node(draw.choice(self.roster.members))
        self.roster = self.rewired(graph, self.roster.epoch + 1)
        self.counts["rosters"] += 1
        alive = [rank for rank in graph if rank in self.known and simulation.nodes[rank].links]
        for rank in [*set(graph).difference(self.known), draw.choice(alive or sorted(graph))]:
            self.learn(simulation.nodes[rank], self.roster)

    def learn(self, node, roster):
        if node.rank in self.known and self.known[node.rank].epoch >= roster.epoch:
            return
        node.roster = self.known[node.rank] = roster
        for links in node.links:
            for peer in sorted(links.connected):
                if self.refuses(node.rank, peer) and isinstance(links._others[peer], LocalLinks):
                    links.cut(peer, *((CLOSED, SILENT) if node.rank in roster.members else (SILENT, CLOSED)))
                    self.learn(node.simulation.nodes[peer], roster)
        node.wake()

    def refuses(self, rank, peer):
        roster = self.known[rank]
        return any(end < len(roster.matrix) and end not in roster.members for end in (rank, peer))

    def spread(self, simulation, chance):
        """Over each wire that one end's roster asks for. A removed node passes nothing on."""
        for a, b in itertools.permutations(sorted(self.known), 2):
            ours, theirs, nodes = self.known[a], self.known[b], simulation.nodes
            is_open = nodes[a].links and nodes[b].links and frozenset((a, b)) not in simulation.severed
            is_asked_for = ours.graph.has_edge(a, b) or theirs.graph.has_edge(a, b)
            is_news = ours.epoch > theirs.epoch and a in ours.members
            if is_open and is_asked_for and is_news and self.random.random() < chance:
                self.learn(nodes[b], ours)

    def launch(self, late, is_last=False):
        self.changes = [
            self.random.randint(0, LAST_FAULT) for _ in range(0 if is_last else self.random.randint(0, 2))
        ]
        self.final = {}
        super().launch(late, is_last)

    def before_message(self, links):
        simulation = links._node.simulation
        if self.changes and min(self.changes) <= self.step < LAST_RETURN and self.random.random() < 0.3:
            self.changes.remove(min(self.changes))
            self.issue(simulation)
        self.spread(simulation, 0.2 if self.step < LAST_RETURN else 1)
        super().before_message(links)

    def is_dead(self, rank):
        return rank not in self.known or super().is_dead(rank)

    def train(self, rank):
        current_node().roster = self.known[rank]
        x = super().train(rank)
        self.final[rank] = self.optimizers[rank]._session.connection.roster.epoch
        return x

    def without(self, faults):
        return nx.intersection(super().without(faults), self.roster.graph)

    def check_who_finished(self, finished, faults):
        if all(self.known[rank] is self.roster for rank in finished) and finished:
            assert {self.final[rank] for rank in finished} == {self.roster.epoch}, "a roster was not taken up"
            assert finished.keys() <= set(self.roster.members), "a removed node has finished"
        if all(self.known[rank] is self.roster for rank in self.roster.members):
            super().check_who_finished(finished, faults)

    @contextlib.contextmanager
    def injected(self):
        def pair(links, peer, plain=LocalLinks.pair):
            rank = links._node.rank
            if peer in self.known and not self.refuses(rank, peer) and not self.refuses(peer, rank):
                plain(links, peer)

        with super().injected(), mock.patch.object(LocalLinks, "pair", pair):

            def pass_turn(simulation, plain=Simulation.pass_turn):
                for _ in range(0 if simulation.runnable else self.nodes):
                    self.spread(simulation, 1)
                plain(simulation)

            with mock.patch.object(Simulation, "pass_turn", pass_turn):
                yield


def main(count=2000, first=0, kinds=(Schedule, Absences, Rosters)):
    logging.disable(logging.WARNING)
    torch.set_num_threads(1)
    totals = Counter(failed=0)
    for seed, kind in itertools.product(range(first, first + count), kinds):
        try:
            totals.update(kind(seed).run())
        except Exception as error:
            totals["failed"] += 1
            print(f"{kind.__name__}({seed}): {error!r}", flush=True)
    print(", ".join(f"{name}: {number}" for name, number in totals.items()))
    return int(totals["failed"] > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
