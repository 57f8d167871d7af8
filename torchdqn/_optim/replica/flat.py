"""A model's trainable parameters as one vector."""

from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._group.shards import Shards
from ..._methods.minibatch import Gradients, Slot
from .master_weights import MasterWeights, as_real
from .sharding import is_distributed, is_split, local, local_gradient

Groups = Sequence[dict[str, Any]]


class FlatParameters:
    """Parameters of the vector's dtype share its memory. Narrower ones (bf16) are rounded copies.

    Complex ones are copies too, of pairs of real numbers, and so are those in shared memory or in FSDP's,
    which stay there. The vector holds this process's rows of the parameters that require a gradient, and of
    those whose numbers are in ``keep``.
    """

    def __init__(self, groups: Groups, keep: Collection[int] = (), shards: Shards | None = None) -> None:
        self.shards = shards or Shards()
        self.slots: list[Slot] = []
        self.parameters: list[Tensor] = []  # one for each slot
        self.numbers: list[int] = []  # each slot's place among all of the optimizer's parameters
        self.frozen: list[Tensor] = []  # those that are not in the vector
        self.newly_frozen: set[int] = set()  # slots whose parameter has been frozen since
        self.converted: set[int] = set()  # slots whose parameter has had another shape, dtype or device since
        self.group_count = len(groups)
        size, trained = 0, set(trained_numbers(groups, keep))
        for number, (group, parameter) in enumerate(grouped_parameters(groups)):
            if number in trained:
                _require_dense(parameter)
                self.slots.append(_slot(parameter, group, size, self.shards))
                self.parameters.append(parameter)
                self.numbers.append(number)
                size = self.slots[-1].span.stop
            elif parameter.numel():
                self.frozen.append(parameter)
        _require_one_device(self.parameters)
        wide = any(parameter.dtype.to_real() == torch.float64 for parameter in self.parameters)
        dtype, device = torch.float64 if wide else torch.float32, self.parameters[0].device
        self.x = torch.empty(size, dtype=dtype, device=device)
        self._kinds = [(parameter.shape, parameter.dtype, parameter.device) for parameter in self.parameters]
        self._complex = [index for index, parameter in enumerate(self.parameters) if parameter.is_complex()]
        self._masters: dict[int, Tensor] = {}  # of the slots whose parameter does not share the memory
        self._copies: list[MasterWeights] = []
        self._released = False
        self._footprints: list[object] = [None] * len(self.slots)
        self._attach()
        for index, master in self._masters.items():
            master.copy_(as_real(local(self.parameters[index]).detach()))

    @property
    def whole_bytes(self) -> int:
        """Of the vector of a process that holds all rows."""
        return sum(slot.size for slot in self.slots) * self.x.itemsize

    def is_outgrown(self, groups: Groups) -> bool:
        """Whether a group has been added or a parameter unfrozen, which needs a new vector."""
        return len(groups) != self.group_count or any(p.requires_grad for p in self.frozen)

    def read(self) -> None:
        """Take over whatever the user has written into the model since ``write``."""
        if self._released:
            return
        self.newly_frozen.clear()
        self.newly_frozen.update(i for i, p in enumerate(self.parameters) if not p.requires_grad)
        if self._is_detached():
            self._attach()
        for copies in self._copies:
            copies.read()

    def write(self, x: Tensor | None = None) -> None:
        """Make the model hold ``x``, or the vector as it has been changed in place."""
        if x is not None:
            self.x.copy_(x)
        if self._released:
            return
        for copies in self._copies:
            copies.write()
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

    def rounded(self) -> list[int]:
        """The slots of which the vector has more bits than the model."""
        return [index for index in self._masters if self.parameters[index].dtype.to_real() != self.x.dtype]

    def gradients(self) -> Gradients:
        """The parameters' gradients, in the shapes of their slots."""
        gradients = [local_gradient(parameter) for parameter in self.parameters]
        for index in self._complex:
            if (gradient := gradients[index]) is not None:
                pairs = as_real(gradient.to_dense().resolve_conj())
                gradients[index] = pairs.reshape(self.slots[index].shape)
        return gradients

    def gradient(self) -> Tensor:
        """A new flat vector of the gradients, with zeros for parameters that have none."""
        vector = torch.zeros_like(self.x)
        pairs = [(slot, g) for slot, g in zip(self.slots, self.gradients(), strict=True) if g is not None]
        if pairs:
            torch._foreach_copy_([vector[s.span] for s, _ in pairs], [s.flatten(g) for s, g in pairs])
        return vector

    def _is_detached(self) -> bool:
        return self._footprints != [_footprint(parameter) for parameter in self.parameters]

    def _attach(self) -> None:
        """Move into the vector each parameter whose memory the user has replaced.

        One that has been converted, as by ``model.half()``, can still be averaged and saved.
        """
        self._masters, self.converted = {}, set()
        alike: dict[object, list[int]] = {}
        for index, (parameter, slot) in enumerate(zip(self.parameters, self.slots, strict=True)):
            shape, dtype, _ = self._kinds[index]
            if (parameter.shape, parameter.dtype, parameter.device) != self._kinds[index]:
                self.converted.add(index)
            stays = parameter.dtype != self.x.dtype or is_distributed(parameter)
            stays = stays or (parameter.is_cpu and parameter.is_shared())
            if not (index in self.converted or stays) and _can_share(self.x.device, slot):
                if self._footprints[index] != _footprint(parameter):
                    parameter.data = _with_own_storage(self.x, slot).copy_(parameter.detach().clone())
            elif (parameter.shape, parameter.is_complex()) == (shape, dtype.is_complex):
                master = slot.view(self.x)
                self._masters[index] = master.view(*shape, 2) if dtype.is_complex else master
                alike.setdefault((parameter.dtype, parameter.device), []).append(index)
            self._footprints[index] = _footprint(parameter)
        self._copies = [
            MasterWeights(
                self.x, [local(self.parameters[i]) for i in group], [self._masters[i] for i in group]
            )
            for group in alike.values()
        ]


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


def _slot(parameter: Tensor, group: int, start: int, shards: Shards) -> Slot:
    if is_split(parameter):
        shape, span = tuple(parameter.shape), slice(start, start + local(parameter).numel())
        return Slot(
            group, span, shape, torch.empty(shape, device="meta").stride(), rows=shards.rows(shape[0])
        )
    like = as_real(torch.empty_like(local(parameter), device="meta"))
    if parameter.is_complex() and parameter.ndim < 2:  # or a bias would count as a matrix of two columns
        like = like.flatten()
    return Slot(group, slice(start, start + like.numel()), tuple(like.shape), like.stride())


def _footprint(parameter: Tensor) -> object:
    own = local(parameter)
    return own.data_ptr(), own.dtype, own.shape, own.stride()


def _can_share(device: torch.device, slot: Slot) -> bool:
    """On other devices, such as MPS, a storage cannot begin inside another one.

    A model may also view pairs of reals as complex numbers, and kernels crash if those are not aligned.
    """
    may_be_pairs = slot.shape[-1:] == (2,) or (len(slot.shape) == 1 and slot.shape[0] % 2 == 0)
    return device.type in ("cpu", "cuda") and not (may_be_pairs and slot.span.start % 2)


def _with_own_storage(x: Tensor, slot: Slot) -> Tensor:
    """The slot's memory, in a storage that holds nothing else.

    Savers take tensors in one storage for duplicates, and ``torch.save`` writes a tensor's whole storage.
    """
    storage = x.untyped_storage()[slot.span.start * x.itemsize : slot.span.stop * x.itemsize]
    return x.new_empty(0).set_(storage, 0, slot.shape, slot.strides)


def _require_dense(parameter: Tensor) -> None:
    if parameter.layout != torch.strided:
        raise ValueError("sparse parameters are not supported: store them as dense ones")


def _require_one_device(parameters: Sequence[Tensor]) -> None:
    if not parameters:
        raise ValueError("no parameter requires a gradient: pass at least one with requires_grad=True")
    if len(devices := {str(parameter.device) for parameter in parameters}) > 1:
        raise ValueError(f"the parameters lie on {' and '.join(sorted(devices))}: move them to one device")
