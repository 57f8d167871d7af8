"""Methods that send x alone: gradient descent with mixing, and the two ways to correct its bias."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._methods.node import Node, Point
from .._methods.paper.method import local_steps
from ._schedule import Schedule


@dataclass(frozen=True)
class Descent(Schedule):
    """DGD^t, ``x+ = W^t x - lr g``, or with ``mixes_step`` NEAR-DGD and DFL: gradient steps, then ``W^t``.

    With ``growing``, t rises by one in each iteration (NEAR-DGD+).
    """

    mixes_step: bool = True
    growing: bool = False

    def start(self, node: Node, point: Point) -> None:
        return None

    def step(self, node: Node, point: Point, state: None) -> tuple[Point, None]:
        rounds = self.gossip_rounds + self.growing * node.iteration
        # A tracker that starts at the local gradient, and is never mixed, stays the local gradient.
        local = local_steps(node, point, self.max_local_steps, point.gradient)
        if self.mixes_step:
            x = node.mix(local.x, rounds)
        else:
            x = node.mix(local.last.x, rounds) - node.lr * local.tracker
        node.report(gossip_rounds=rounds)
        return node.evaluate(x), None


@dataclass(frozen=True)
class Corrected:
    """EXTRA, or with ``mixes_step`` Exact Diffusion, in the forms that need one round and one stored vector.

    EXTRA is ``x+ = W x - lr g + c`` with ``c+ = c + (W x - x) / 2``. Exact Diffusion is ``z = x - lr g + c``
    and ``x+ = (z + W z) / 2`` with ``c+ = c + (W z - z) / 2``. The correction c starts at zero.
    """

    mixes_step: bool

    def start(self, node: Node, point: Point) -> Tensor:
        return torch.zeros_like(point.x)

    def step(self, node: Node, point: Point, state: Tensor) -> tuple[Point, Tensor]:
        moved = point.x - node.lr * point.gradient + state
        sent = moved if self.mixes_step else point.x
        half_pull = (node.mix(sent) - sent) / 2
        return node.evaluate(moved.add(half_pull, alpha=1 if self.mixes_step else 2)), state + half_pull
