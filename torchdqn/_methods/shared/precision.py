"""Full float32 for the step's own products, whatever the user has chosen for the model."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """No autocast and no TF32, with which nodes on different devices would step differently.

    TF32 is a setting of the whole process, so the block must not wait for the network.
    """
    with contextlib.ExitStack() as stack:
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        # From torch 2.9 on each backend has a setting too, and the common one cannot be read if they differ.
        backends: list[Any] = [torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)]
        chosen = [(each, each.fp32_precision) for each in backends if backends[1] is not None]
        common = "highest"
        with contextlib.suppress(RuntimeError):
            common = torch.get_float32_matmul_precision()
        if common != "highest" or any(value in ("tf32", "bf16") for _, value in chosen):
            for backend, value in chosen:
                stack.callback(setattr, backend, "fp32_precision", value)
            stack.callback(torch.set_float32_matmul_precision, common)
            torch.set_float32_matmul_precision("highest")
        yield
