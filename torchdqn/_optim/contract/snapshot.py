"""What a copy or a pickle of an optimizer is, as when a model that holds one is copied for an EMA."""

from typing import Any, NoReturn

from torch.optim import Optimizer

from ..replica.copies import copied


class OptimizerSnapshot(Optimizer):
    """The groups and the state of an optimizer, without its links.

    Pickled models refer to this class, so its name, its module and its attributes must stay.
    """

    saved: dict[str, Any]

    def step(self, closure: Any = None) -> NoReturn:
        raise RuntimeError(
            "this is a copy of an optimizer, and has no links to the other ranks: to train the copied model, "
            "make a new optimizer on every rank, and load this one's state_dict() into it"
        )

    def state_dict(self) -> dict[str, Any]:
        return copied(self.saved)

    def load_state_dict(self, state_dict: dict[str, Any]) -> NoReturn:
        self.step()

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "saved": self.saved}
