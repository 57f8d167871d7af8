"""A model's trainable parameters as one vector."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._methods.vectors import PIECE


class Slot(NamedTuple):
    """Where one parameter lies in the vector: in the order of its own memory, so channels_last stays."""

    parameter: Tensor
    group: int
    span: slice
    strides: tuple[int, ...]

    def view(self, vector: Tensor) -> Tensor:
        """This parameter's part of a flat vector, in its shape."""
        return vector[self.span].as_strided(self.parameter.shape, self.strides)

    def flatten(self, tensor: Tensor) -> Tensor:
        """A tensor of the parameter's shape in the vector's order; a view where it has that order already."""
        if tensor.layout != torch.strided:
            tensor = tensor.to_dense()
        if tensor.stride() != self.strides:
            tensor = tensor.new_empty_strided(tensor.shape, self.strides).copy_(tensor)
        return tensor.as_strided((tensor.numel(),), (1,))


class FlatParameters:
    """Parameters of the vector's dtype become views of it. Narrower ones (bf16) are rounded copies."""

    def __init__(self, groups: Sequence[dict[str, Any]]) -> None:
        self.slots: list[Slot] = []
        self.frozen: list[Tensor] = []
        size = 0
        for group, parameter in unique_parameters(groups):
            if not parameter.requires_grad:
                self.frozen.append(parameter)
            elif parameter.numel():
                strides = torch.empty_like(parameter, device="meta").stride()
                self.slots.append(Slot(parameter, group, slice(size, size + parameter.numel()), strides))
                size += parameter.numel()
        self._require_supported()
        wide = any(slot.parameter.dtype == torch.float64 for slot in self.slots)
        device = self.slots[0].parameter.device
        self.x = torch.empty(size, dtype=torch.float64 if wide else torch.float32, device=device)
        self._views = [slot.view(self.x) for slot in self.slots]
        self._dtypes = [slot.parameter.dtype for slot in self.slots]
        for slot, view in zip(self.slots, self._views, strict=True):
            view.copy_(slot.parameter.detach())
            if slot.parameter.dtype == view.dtype:
                slot.parameter.data = view

    def read(self) -> None:
        """Take over whatever the user has written into the model since ``write``."""
        if any(parameter.requires_grad for parameter in self.frozen):
            raise RuntimeError(
                "a parameter that was frozen at the first step now requires a gradient: make a new optimizer "
                "on every rank, or keep it trainable from the start in a group with lr=0"
            )
        for slot, view, dtype in zip(self.slots, self._views, self._dtypes, strict=True):
            data = slot.parameter.detach()
            if (data.shape, data.dtype, data.device) != (view.shape, dtype, view.device):
                raise RuntimeError(
                    "a parameter's shape, dtype or device changed after the first step: "
                    "convert the model first, then make the optimizer"
                )
            if dtype != view.dtype:
                pairs = zip(self.x[slot.span].split(PIECE), slot.flatten(data).split(PIECE), strict=True)
                for wide, narrow in pairs:
                    if not torch.equal(wide.to(dtype), narrow):
                        wide.copy_(narrow)
            elif data.data_ptr() != view.data_ptr() or data.stride() != view.stride():
                slot.parameter.data = view.copy_(data.clone())

    def write(self, x: Tensor | None = None) -> None:
        """Make the model hold ``x``, or the vector as it has been changed in place."""
        if x is not None:
            self.x.copy_(x)
        for slot, view in zip(self.slots, self._views, strict=True):
            if slot.parameter.dtype != view.dtype:
                slot.parameter.detach().copy_(view)
        # Autograd must learn of the change, to refuse a backward pass through old values.
        torch.autograd.graph.increment_version([slot.parameter for slot in self.slots])

    def gradient(self) -> Tensor:
        """A new flat vector of the gradients, with zeros for parameters that have none."""
        gradient = torch.zeros_like(self.x)
        for slot in self.slots:
            if slot.parameter.grad is not None:
                gradient[slot.span] = slot.flatten(slot.parameter.grad)
        return gradient

    def _require_supported(self) -> None:
        parameters = [slot.parameter for slot in self.slots]
        if not parameters:
            raise ValueError("no parameter requires a gradient: pass at least one with requires_grad=True")
        if len(devices := {str(parameter.device) for parameter in parameters}) > 1:
            raise ValueError(
                f"the parameters lie on {' and '.join(sorted(devices))}: move them to one device"
            )
        if any(p.is_complex() or p.layout != torch.strided for p in parameters):
            raise ValueError(
                "complex and sparse parameters are not supported: store them as real, dense ones"
            )


def unique_parameters(groups: Sequence[dict[str, Any]]) -> Iterator[tuple[int, Tensor]]:
    """Each parameter with the index of its group; a tied one only once."""
    for index, group in enumerate(groups):
        for parameter in {id(p): p for p in group["params"]}.values():
            yield index, parameter


def describe(groups: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """What two models must share to be averaged, as JSON data. Checkpoints hold it, so its form is fixed."""
    parameters = [parameter for _, parameter in unique_parameters(groups)]
    description: dict[str, Any] = {"the number of parameters": sum(p.numel() for p in parameters)}
    for index, parameter in enumerate(parameters):
        words = [f"shape {list(parameter.shape)}", str(parameter.dtype)]
        if not parameter.requires_grad:
            words.append("frozen")
        if not (like := torch.empty_like(parameter, device="meta")).is_contiguous():
            words.append(f"strides {list(like.stride())}")
        description[f"parameter {index}"] = ", ".join(words)
    return description
