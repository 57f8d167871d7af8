"""A stand-in for a GPU. Its tensors lie on ``DEVICE``, hold real values, and cannot be mixed with the CPU's.

with MockDevice() as device:  # in each thread, so in each simulated node
    model.to(DEVICE)
    device.reset()
    optimizer.step()
device.operations, device.read_backs, device.peak
"""

import weakref
from collections import Counter

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

DEVICE = torch.device("meta")  # the only other device that every build of torch has
aten = torch.ops.aten
_TRANSFERS = (aten.copy_, aten._to_copy, aten._foreach_copy_, aten.index, aten.index_put_)
# On CUDA these wait for the device, to check for an error or to learn the size of their result.
_WAITS = (aten._linalg_eigh, aten._linalg_svd, aten._linalg_check_errors, aten.nonzero, aten.masked_select)


def _leaves(item):
    return [leaf for part in item for leaf in _leaves(part)] if isinstance(item, list | tuple) else [item]


def _mapped(function, item):
    if isinstance(item, list | tuple):
        return type(item)([_mapped(function, part) for part in item])
    return function(item) if isinstance(item, torch.Tensor) else item


def _held(tensor):
    return tensor.held if isinstance(tensor, OnDevice) else tensor


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    is_meta = False

    def __new__(cls, held):
        layout = held.shape, held.stride(), held.storage_offset()
        tensor = torch.Tensor._make_wrapper_subclass(cls, *layout, dtype=held.dtype, device=DEVICE)
        tensor.held = held
        return tensor

    def __repr__(self):
        return f"OnDevice({self.held})"

    def tolist(self):
        return self.cpu().tolist()

    def data_ptr(self):
        return self.held.data_ptr()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        raise RuntimeError("a tensor of the mock device was used outside of MockDevice()")


class _Literals(TorchFunctionMode):
    """torch drops the values of a literal that is made on the meta device."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function is torch.Tensor.new_tensor:
            kwargs = {"dtype": args[0].dtype, "device": args[0].device} | kwargs
            function, args = torch.tensor, args[1:]
        literal = function in (torch.tensor, torch.as_tensor) and not isinstance(args[0], torch.Tensor)
        if literal and torch.device(kwargs.get("device") or "cpu") == DEVICE:
            return function(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        if function is torch.empty_like and kwargs.get("device") == "meta":  # it asks only for the strides
            with torch._C._DisableTorchDispatch():
                return function(_held(args[0]), **kwargs)
        return function(*args, **kwargs)


class MockDevice(TorchDispatchMode):
    """Counts the operations on the device (views apart), the waits for it, and the bytes that it holds."""

    def __init__(self):
        super().__init__()
        self.calls, self.read_backs = Counter(), 0
        self.allocated = self.peak = 0
        self._storages = set()
        self._literals = _Literals()

    @property
    def operations(self):
        return self.calls.total()

    def reset(self):
        self.calls, self.read_backs, self.peak = Counter(), 0, self.allocated

    def __enter__(self):
        self._literals.__enter__()
        return super().__enter__()

    def __exit__(self, *error):
        super().__exit__(*error)
        self._literals.__exit__(*error)

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = [leaf for leaf in _leaves((*args, *kwargs.values())) if isinstance(leaf, torch.Tensor)]
        inside = any(isinstance(tensor, OnDevice) for tensor in tensors)
        stays = inside if kwargs.get("device") is None else kwargs["device"] == DEVICE
        if not (inside or stays):
            return operation(*args, **kwargs)
        if operation.overloadpacket not in _TRANSFERS and inside:
            strays = [tensor for tensor in tensors if tensor.ndim and not isinstance(tensor, OnDevice)]
            assert not strays, f"{operation} got tensors on two devices"
        given = {id(_held(tensor)): tensor for tensor in tensors}
        if kwargs.get("device") is not None:
            kwargs["device"] = torch.device("cpu")
        result = operation(*_mapped(_held, args), **{key: _mapped(_held, kwargs[key]) for key in kwargs})

        def placed(leaf):
            return given[id(leaf)] if id(leaf) in given else self._hold(leaf) if stays else leaf

        result = _mapped(placed, result)
        if not (operation.is_view or operation is aten._unsafe_view.default):
            self.calls[operation.overloadpacket.__name__] += 1
        leaves = [leaf for leaf in _leaves(result) if leaf is not None]
        leaves_device = any(not isinstance(leaf, OnDevice) for leaf in leaves)
        self.read_backs += inside and (leaves_device or operation.overloadpacket in _WAITS)
        return result

    def _hold(self, tensor):
        storage = tensor.untyped_storage()
        if id(storage) not in self._storages:
            self._storages.add(id(storage))
            self.allocated += storage.nbytes()
            self.peak = max(self.peak, self.allocated)
            weakref.finalize(storage, self._free, id(storage), storage.nbytes())
        return OnDevice(tensor)

    def _free(self, key, size):
        self._storages.discard(key)
        self.allocated -= size
