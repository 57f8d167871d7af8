"""Full gradients: one call of ``step(closure)`` is one iteration of a method."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._group.network import Network
from .._links.errors import DisagreementError
from .._methods.node import AnyMethod, Node, Point
from .._methods.vectors import dot, is_finite, norm
from .engine import Closure, Engine, Progress
from .flat import FlatParameters
from .plain import copied

_CHECK_INTERVAL = 25


class FullGradientEngine(Engine):
    """``lr_unit`` is the group stepsize that the method sees as 1. With ``watchful``, the closure is now and
    then called again at a known point, to catch one that draws minibatches."""

    def __init__(
        self,
        flat: FlatParameters,
        network: Network,
        progress: Progress,
        optimizer: Optimizer,
        method: AnyMethod,
        lr_unit: float = 1.0,
        watchful: bool = False,
    ) -> None:
        super().__init__(flat, network, progress, optimizer)
        self._method = method
        self._lr_unit = lr_unit
        self._watchful = watchful
        self._point: Point | None = None
        self._state: Any = None
        self._first_sizes = (0.0, 0.0)  # of the loss and the gradient: the scale on which a change counts

    def step(self, closure: Closure) -> Tensor:
        """One iteration. If it raises, the model and the state are as they were."""
        lr = self._lr()
        x = self.flat.x.clone()
        point, state = self._point, self._state
        try:
            if point is not None and not torch.equal(x, point.x):
                # New weights make the state stale. Neighbours that kept theirs will see another generation.
                point = None
                self.network.connection.generation += 1
            elif point is not None and self._check_is_due():
                self._require_same(point, self._evaluate(closure, x))
            while True:
                membership = self.network.membership
                node = Node(self.network, lambda x: self._evaluate(closure, x), lr, self.progress.iterations)
                if point is None:
                    point = self._first_point(closure, x)
                    state = self._method.start(node, point)
                new, state = self._method.step(node, point, state)
                self.network.agree()
                if self.network.membership is membership:
                    break
                # The trackers' sum still holds a lost node's share: all start afresh, from where they were.
                point = None
            x = new.x
        finally:
            self.flat.write(x)
        self._point, self._state = new, state
        self.progress.iterations += 1
        self.progress.steps += 1
        self.progress.diagnostics = {"loss": new.loss, **node._diagnostics}
        return torch.tensor(point.loss, dtype=x.dtype)

    def idle(self) -> None:
        raise DisagreementError(
            f"rank {self.network.rank} stopped after {self.progress.iterations} iterations while others go "
            "on: with full gradients every rank must call step() equally often, so stop with should_stop() "
            "or optimality_error()"
        )

    def settle(self) -> None:
        """Nothing is on its way between iterations."""

    @property
    def point(self) -> Point | None:
        return self._point

    def state_dict(self) -> dict[str, Any]:
        point = None if self._point is None else self._point._asdict()
        return copied({"point": point, "method": self._state, "first_sizes": list(self._first_sizes)})

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = copied(state, self.flat.x.device)
        self._point = None if state["point"] is None else Point(**state["point"])
        self._state = state["method"]
        self._first_sizes = tuple(state["first_sizes"])

    def restart(self) -> None:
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
        self.flat.write(x)
        with torch.enable_grad():
            returned = closure()
        self.progress.gradient_evaluations += 1
        if returned is None or all(slot.parameter.grad is None for slot in self.flat.slots):
            raise ValueError(
                "the closure must compute the loss, call backward() on it and return it, but it "
                + ("returned None" if returned is None else "left no gradient")
            )
        loss, gradient = float(returned), self.flat.gradient()
        for slot in self.flat.slots:
            if decay := self.groups[slot.group]["weight_decay"]:
                loss += decay / 2 * dot(x[slot.span], x[slot.span])
                gradient[slot.span].add_(x[slot.span], alpha=decay)
        return Point(x, loss, gradient)

    def _first_point(self, closure: Closure, x: Tensor) -> Point:
        point = self._evaluate(closure, x)
        if not (math.isfinite(point.loss) and is_finite(point.gradient)):
            raise FloatingPointError(
                f"rank {self.network.rank} has a loss or gradient that is not finite at the starting point: "
                "check its data for inf and NaN, and the model's initial weights"
            )
        self._first_sizes = abs(point.loss), norm(point.gradient)
        return point

    def _check_is_due(self) -> bool:
        iterations = self.progress.iterations
        return self._watchful and (iterations == 1 or iterations % _CHECK_INTERVAL == 0)

    def _require_same(self, before: Point, again: Point) -> None:
        # The same rows in another order give other rounding errors, and those are no change.
        rounding = max(torch.finfo(slot.parameter.dtype).eps for slot in self.flat.slots)
        tolerance = max(math.sqrt(rounding), 1e-5)
        loss_scale = max(abs(before.loss), self._first_sizes[0])
        gradient_scale = max(norm(before.gradient), self._first_sizes[1])
        if abs(again.loss - before.loss) > tolerance * loss_scale or (
            norm(again.gradient - before.gradient) > 10 * tolerance * gradient_scale
            and gradient_scale > tolerance * loss_scale
        ):
            raise DisagreementError(
                f"rank {self.network.rank}'s closure gave another loss or gradient at the same weights (loss "
                f"{before.loss:.6g}, then {again.loss:.6g}). If it draws minibatches or uses dropout, pass "
                "stochastic=True; otherwise check that it calls zero_grad(), or pass stochastic=False"
            )
