"""Full gradients: one call of ``step(closure)`` is one iteration of a method."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..._group.network import Network
from ..._links.errors import DisagreementError
from ..._methods.node import AnyMethod, Node, Point
from ..._methods.share import Share
from ..._methods.vectors import dot, is_finite, norm
from ..replica.copies import copied
from ..replica.flat import FlatParameters
from .engine import Closure, Engine, Progress

_CHECK_INTERVAL = 25


class FullGradientEngine(Engine):
    """``lr_unit`` is the group stepsize that the method sees as 1. With ``checks_closure``, the closure is
    now and then called again at a known point, to catch one that draws minibatches."""

    rejoinable = True  # every method can start from weights that differ between the nodes

    def __init__(
        self,
        flat: FlatParameters,
        network: Network,
        progress: Progress,
        optimizer: Optimizer,
        share: Share,
        method: AnyMethod,
        lr_unit: float = 1.0,
        checks_closure: bool = False,
    ) -> None:
        super().__init__(flat, network, progress, optimizer, share)
        self._method = method
        self._lr_unit = lr_unit
        self._checks_closure = checks_closure
        self._point: Point | None = None
        self._state: Any = None
        self._restarting = False  # the point is still good for measuring, but not for going on from
        self._used: set[int] = set()  # slots that have had a gradient on this node
        self._unused: set[int] = set()  # and on no node: as in torch.optim, weight decay leaves them alone
        self._first_sizes = (0.0, 0.0)  # of the loss and the gradient: the scale on which a change counts

    def step(self, closure: Closure) -> Tensor:
        """One iteration. If it raises, the model and the state are as they were."""
        lr = self._lr()
        x = self.flat.x.clone()
        point, state = None if self._restarting else self._point, self._state
        try:
            if point is not None and not torch.equal(x, point.x):
                # New weights make the state stale. Neighbours that kept theirs will see another generation.
                point = None
                self.network.endpoint.generation += 1
            elif point is not None and self._check_is_due():
                self._require_same(point, self._evaluate(closure, x))
            while True:
                self._share.agree(self.network)
                membership = self.network.membership
                diagnostics: dict[str, Any] = {}
                node = Node(
                    self.network, partial(self._evaluate, closure), lr, self.progress.iterations, diagnostics
                )
                if point is None:
                    point = self._first_point(closure, x)
                    state = self._method.start(node, point)
                new, state = self._method.step(node, point, state)
                unused = self._unused and self._unused & self._find_unused()
                self.network.agree()
                if self.network.membership is membership:
                    break
                # The trackers' sum still holds a lost node's share: all start afresh, from where they were.
                point = None
            x = new.x
        finally:
            self.flat.write(x)
        self._point, self._state, self._restarting = new, state, False
        if unused != self._unused:  # a parameter has come into use, and its decay changes the objective
            self.restart()
        self.progress.iterations += 1
        self.progress.steps += 1
        share = self._share.value or 1  # the user sees the closure's own loss
        self.progress.diagnostics = {"loss": new.loss / share, **diagnostics}
        return torch.tensor(point.loss / share, dtype=x.dtype, device="cpu")

    def idle(self) -> None:
        raise DisagreementError(
            f"{self.network.name()} stopped after {self.progress.iterations} iterations while others go "
            "on: with full gradients every rank must call step() equally often, so stop with should_stop() "
            "or optimality_error()"
        )

    def settle(self) -> None:
        """Nothing is on its way between iterations."""

    @property
    def point(self) -> Point | None:
        return self._point

    def state_dict(self) -> dict[str, Any]:
        point = None if self._point is None or self._restarting else self._point._asdict()
        state = {"point": point, "method": self._state, "first_sizes": list(self._first_sizes)}
        return copied(state | {"unused": sorted(self._unused)})

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = copied(state, self.flat.x.device)
        self._point = None if state["point"] is None else Point(**state["point"])
        if self._point is not None:
            for index in self.flat.rounded():  # or the lost bits would look like new weights
                span = self.flat.slots[index].span
                self.flat.x[span] = self._point.x[span]
        self._state, self._restarting = state["method"], False
        self._first_sizes = tuple(state["first_sizes"])
        self._unused = set(state.get("unused", ()))

    def restart(self) -> None:
        self._state, self._restarting = None, True

    def common_state(self) -> None:
        """The weights are all that a node needs."""

    def adopt(self, common: None) -> None:
        self._point = self._state = None

    def _lr(self) -> float:
        rates = {float(self.groups[slot.group]["lr"]) for slot in self.flat.slots}
        if len(rates) > 1:
            raise ValueError(
                f"full-gradient methods take one stepsize, but the parameter groups have {sorted(rates)}: "
                "give all groups the same lr, or pass stochastic=True"
            )
        return rates.pop() / self._lr_unit

    def _evaluate(self, closure: Closure, x: Tensor) -> Point:
        return self._objective(self._call(closure, x))

    def _call(self, closure: Closure, x: Tensor) -> Point:
        if self._share.weight == 0:  # the mean loss of no rows is NaN
            return Point(x, 0.0, torch.zeros_like(x))
        self.flat.write(x)
        with torch.enable_grad():
            returned = closure()
        self.progress.gradient_evaluations += 1
        if returned is None or all(parameter.grad is None for parameter in self.flat.parameters):
            raise ValueError(
                "the closure must compute the loss, call backward() on it and return it, but it "
                + ("returned None" if returned is None else "left no gradient")
            )
        self._used.update(i for i, parameter in enumerate(self.flat.parameters) if parameter.grad is not None)
        return Point(x, float(returned), self.flat.gradient())

    def _find_unused(self) -> set[int]:
        if not any(group["weight_decay"] for group in self.groups):
            return set()
        used = torch.tensor([i in self._used for i in range(len(self.flat.slots))], device="cpu")
        return {
            i for i, anywhere in enumerate(self.network.reduce(used, torch.maximum).tolist()) if not anywhere
        }

    def _objective(self, point: Point) -> Point:
        """With the weight decay, and times this node's share."""
        x, loss, gradient = point
        runs: list[tuple[Any, slice]] = []  # neighbours with the same decay, so that few numbers are read
        for index, (group, span, *_) in enumerate(self.flat.slots):
            if (decay := self.groups[group]["weight_decay"]) and index not in self._unused:
                joins = runs and runs[-1][0] == decay and runs[-1][1].stop == span.start
                runs.append((decay, slice(runs.pop()[1].start, span.stop) if joins else span))
        for decay, span in runs:
            loss += decay / 2 * dot(x[span], x[span])
            gradient[span].add_(x[span], alpha=decay)
        share = self._share.value
        return Point(x, share * loss, gradient if share == 1 else gradient.mul_(share))

    def _first_point(self, closure: Closure, x: Tensor) -> Point:
        point = self._call(closure, x)
        self._unused = self._find_unused()
        point = self._objective(point)
        if not (math.isfinite(point.loss) and is_finite(point.gradient)):
            raise FloatingPointError(
                f"{self.network.name()} has a loss or gradient that is not finite at the starting point: "
                "check its data for inf and NaN, and the model's initial weights"
            )
        self._first_sizes = abs(point.loss), norm(point.gradient)
        return point

    def _check_is_due(self) -> bool:
        iterations = self.progress.iterations
        return self._checks_closure and (iterations == 1 or iterations % _CHECK_INTERVAL == 0)

    def _require_same(self, before: Point, again: Point) -> None:
        # The same rows in another order give other rounding errors, and those are no change.
        rounding = max(torch.finfo(parameter.dtype).eps for parameter in self.flat.parameters)
        tolerance = max(math.sqrt(rounding), 1e-5)
        loss_scale = max(abs(before.loss), self._first_sizes[0])
        gradient_scale = max(norm(before.gradient), self._first_sizes[1])
        if abs(again.loss - before.loss) > tolerance * loss_scale or (
            norm(again.gradient - before.gradient) > 10 * tolerance * gradient_scale
            and gradient_scale > tolerance * loss_scale
        ):
            raise DisagreementError(
                f"{self.network.name()}'s closure gave another loss or gradient at the same weights (loss "
                f"{before.loss:.6g}, then {again.loss:.6g}). If it draws minibatches or uses dropout, pass "
                "stochastic=True; otherwise check that it calls zero_grad(), or pass stochastic=False"
            )
