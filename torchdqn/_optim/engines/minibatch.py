"""Minibatches: one call of ``step()`` hands the model's gradients to a method."""

from collections.abc import Sequence
from typing import Any, cast

from torch import Tensor
from torch.optim import Optimizer

from ..._group.network import Network
from ..._group.news import News
from ..._methods.interrupts import deferred_interrupt
from ..._methods.local_optimizer import options_of
from ..._methods.minibatch import Context, Gradients, Progress, SharedModelMethod
from ..._methods.share import Share
from ..replica.copies import copied
from ..replica.flat import FlatParameters
from .engine import Engine
from .exchanges import Exchange
from .starvation import StarvationAlarm


class MinibatchEngine(Engine):
    def __init__(
        self,
        flat: FlatParameters,
        network: Network,
        progress: Progress,
        optimizer: Optimizer,
        share: Share,
        exchange: Exchange,
        settings: Any,
    ) -> None:
        super().__init__(flat, network, progress, optimizer, share)
        self.rejoinable = exchange.shared_model
        context = Context(flat.x, flat.slots, network, progress, share, flat.shards, flat.newly_frozen)
        self.method = exchange.method(context, options_of(self.groups), settings)
        self.news = News(network.endpoint)
        self._starvation = StarvationAlarm(network, self.news)

    def step(self, gradient_scale: Tensor | float = 1.0, usable: bool = True) -> None:
        """One step from the parameters' gradients, which carry the factor ``gradient_scale``."""
        if self._share.weight == 0:
            return self.idle()
        steps = self.progress.steps
        try:
            self._step(self.flat.gradients() if usable else None, gradient_scale)
        finally:
            self.progress.gradient_evaluations += self.progress.steps > steps

    def idle(self) -> None:
        """A step with a zero gradient, as a rank takes in DDP's Join."""
        self._step([None] * len(self.flat.slots), 1.0)

    def settle(self) -> None:
        self.method.settle()

    def restart(self) -> None:
        self.method.on_membership_change()

    def state_dict(self) -> dict[str, Any]:
        flat = self.flat
        wide = {index: flat.slots[index].held(flat.slots[index].view(flat.x)) for index in flat.rounded()}
        state: dict[str, Any] = copied({"wide_weights": wide, "method": self.method.state_dict()})
        return flat.shards.joined(state) if flat.shards.count > 1 else state

    def pool_state(self) -> None:
        cast(SharedModelMethod, self.method).pool_state()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._load_wide_weights(state, range(len(self.flat.slots)))
        self.method.load_state_dict(state["method"])

    def carry_over(self, state: dict[str, Any], origins: Sequence[int | None]) -> None:
        self._load_wide_weights(state, origins)
        self.method.carry_over(state["method"], origins)

    def common_state(self) -> Any:
        return self.flat.shards.joined({**self.method.state_dict(), "own": None})

    def adopt(self, common: Any) -> None:
        self.method.load_state_dict(common)

    def _step(self, gradients: Gradients | None, scale: Tensor | float) -> None:
        try:
            # A group that has just been added counts once all ranks have it.
            self.method.step(gradients, scale, options_of(self.groups[: self.flat.group_count]))
            self.flat.write()
        except BaseException:
            with deferred_interrupt():
                self.flat.write()
            raise
        has_data = gradients is None or any(gradient is not None for gradient in gradients)
        self._starvation.observe(not has_data and self._share.weight != 0, self.progress.steps)

    def _load_wide_weights(self, state: dict[str, Any], origins: Sequence[int | None]) -> None:
        for slot, origin in zip(self.flat.slots, origins, strict=True):
            if origin in state["wide_weights"]:
                self.flat.shards.fill(slot.held(slot.view(self.flat.x)), state["wide_weights"][origin])
