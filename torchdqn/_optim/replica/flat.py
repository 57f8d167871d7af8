"""A model's trainable parameters as one vector."""

from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.dlpack import from_dlpack

from ..._methods.minibatch import Slot
from ..._methods.vectors import PIECE

Groups = Sequence[dict[str, Any]]


class FlatParameters:
    """Parameters of the vector's dtype share its memory. Narrower ones (bf16) are rounded copies.

    Those in shared memory are copies too, and stay there. The vector holds the parameters that require a
    gradient, and those whose numbers are in ``keep``.
    """

    def __init__(self, groups: Groups, keep: Collection[int] = ()) -> None:
        self.slots: list[Slot] = []
        self.parameters: list[Tensor] = []  # one for each slot
        self.numbers: list[int] = []  # each slot's place among all of the optimizer's parameters
        self.frozen: list[Tensor] = []  # those that are not in the vector
        self.resting: set[int] = set()  # slots whose parameter has been frozen since
        self.converted: set[int] = set()  # slots whose parameter has had another shape, dtype or device since
        self.group_count = len(groups)
        size, trained = 0, set(trained_numbers(groups, keep))
        for number, (group, parameter) in enumerate(grouped_parameters(groups)):
            if number in trained:
                strides = torch.empty_like(parameter, device="meta").stride()
                span = slice(size, size + parameter.numel())
                self.slots.append(Slot(group, span, tuple(parameter.shape), strides))
                self.parameters.append(parameter)
                self.numbers.append(number)
                size = span.stop
            elif parameter.numel():
                self.frozen.append(parameter)
        _require_supported(self.parameters)
        wide = any(parameter.dtype == torch.float64 for parameter in self.parameters)
        dtype, device = torch.float64 if wide else torch.float32, self.parameters[0].device
        self.x = torch.empty(size, dtype=dtype, device=device)
        self._dtypes = [parameter.dtype for parameter in self.parameters]
        self._views = [_with_own_storage(self.x, slot) for slot in self.slots]
        self.copies: list[int] = []  # slots whose parameter does not share the vector's memory
        self._released = False
        self._footprints: list[object] = [None] * len(self.slots)
        self._attach()
        for index in self.copies:
            self._views[index].copy_(self.parameters[index].detach())

    def is_outgrown(self, groups: Groups) -> bool:
        """Whether a group has been added or a parameter unfrozen, which needs a new vector."""
        return len(groups) != self.group_count or any(p.requires_grad for p in self.frozen)

    def read(self) -> None:
        """Take over whatever the user has written into the model since ``write``."""
        if self._released:
            return
        self.resting.clear()
        self.resting.update(i for i, parameter in enumerate(self.parameters) if not parameter.requires_grad)
        if self._is_detached():
            self._attach()
        if self.copies:
            self._read_copies()

    def write(self, x: Tensor | None = None) -> None:
        """Make the model hold ``x``, or the vector as it has been changed in place."""
        if x is not None:
            self.x.copy_(x)
        if self._released:
            return
        for index in self.copies:
            self.parameters[index].detach().copy_(self._views[index])
        # Autograd must learn of the change, to refuse a backward pass through old values.
        torch.autograd.graph.increment_version(self.parameters)

    def release(self) -> None:
        """If the parameters have been converted, or taken by another optimizer, leave them alone for good."""
        self._released |= self._is_detached()

    def require_unconverted(self) -> None:
        if self.converted:
            raise RuntimeError(
                "a parameter's shape, dtype or device changed after the first step: "
                "convert the model first, then make the optimizer"
            )

    def gradient(self) -> Tensor:
        """A new flat vector of the gradients, with zeros for parameters that have none."""
        gradient = torch.zeros_like(self.x)
        for slot, parameter in zip(self.slots, self.parameters, strict=True):
            if parameter.grad is not None:
                gradient[slot.span] = slot.flatten(parameter.grad)
        return gradient

    def _is_detached(self) -> bool:
        return self._footprints != [_footprint(parameter) for parameter in self.parameters]

    def _attach(self) -> None:
        """Move into the vector each parameter whose memory the user has replaced.

        One that has been converted, as by ``model.half()``, can still be averaged and saved.
        """
        self.copies, self.converted = [], set()
        for index, (parameter, slot) in enumerate(zip(self.parameters, self.slots, strict=True)):
            # Made anew, because share_memory() on a parameter takes the old view's storage along.
            view = self._views[index] = _with_own_storage(self.x, slot)
            expected = view.shape, self._dtypes[index], view.device
            if (parameter.shape, parameter.dtype, parameter.device) != expected:
                self.converted.add(index)
            stays = parameter.dtype != view.dtype or (parameter.is_cpu and parameter.is_shared())
            if index in self.converted or stays or not _can_share(view.device):
                self.copies += [index] * (parameter.shape == view.shape)
            elif self._footprints[index] != _footprint(parameter):
                parameter.data = view.copy_(parameter.detach().clone())
            self._footprints[index] = _footprint(parameter)

    def _read_copies(self) -> None:
        """A piece that the user has changed replaces the vector's; the others keep their extra bits."""
        pairs: list[tuple[Tensor, Tensor]] = []
        for index in self.copies:
            slot = self.slots[index]
            wide, narrow = self.x[slot.span], slot.flatten(self.parameters[index].detach().to(self.x.device))
            pairs += zip(wide.split(PIECE), narrow.split(PIECE), strict=True)
        changes = [wide.to(narrow.dtype, copy=True).ne_(narrow).sum() for wide, narrow in pairs]
        for (wide, narrow), changed in zip(pairs, torch.stack(changes).tolist(), strict=True):
            if changed:
                wide.copy_(narrow)


def grouped_parameters(groups: Groups) -> list[tuple[int, Tensor]]:
    """Each parameter with the index of its group; a tied one only once."""
    return [
        (index, parameter)
        for index, group in enumerate(groups)
        for parameter in {id(p): p for p in group["params"]}.values()
    ]


def all_parameters(groups: Groups) -> list[Tensor]:
    return [parameter for _, parameter in grouped_parameters(groups)]


def trained_numbers(groups: Groups, keep: Collection[int] = ()) -> list[int]:
    """The places in ``all_parameters`` of those that require a gradient, and of those in ``keep``."""
    kept = set(keep)
    return [n for n, p in enumerate(all_parameters(groups)) if p.numel() and (p.requires_grad or n in kept)]


def _footprint(parameter: Tensor) -> object:
    return parameter.data_ptr(), parameter.dtype, parameter.shape, parameter.stride()


def _can_share(device: torch.device) -> bool:
    """Elsewhere, as on MPS, a storage cannot begin inside another one."""
    return device.type in ("cpu", "cuda")


def _with_own_storage(x: Tensor, slot: Slot) -> Tensor:
    """The slot's memory, in a storage that holds nothing else.

    Savers take tensors in one storage for duplicates, and ``torch.save`` writes a tensor's whole storage.
    """
    if not _can_share(x.device):
        return slot.view(x)
    return from_dlpack(x[slot.span]).as_strided(slot.shape, slot.strides)


def _require_supported(parameters: Sequence[Tensor]) -> None:
    if not parameters:
        raise ValueError("no parameter requires a gradient: pass at least one with requires_grad=True")
    if len(devices := {str(parameter.device) for parameter in parameters}) > 1:
        raise ValueError(f"the parameters lie on {' and '.join(sorted(devices))}: move them to one device")
    if any(p.is_complex() or p.layout != torch.strided for p in parameters):
        raise ValueError("complex and sparse parameters are not supported: store them as real, dense ones")
