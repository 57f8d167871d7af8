"""Matrix products in bfloat16 on a processor that has no instructions for them.

There torch's own are some 50 times slower than float32. These multiply the same rounded operands in float32
and round the result, which is what the instructions do.
"""

import functools
import time
import warnings

import torch


@functools.cache
def emulate_if_slow():
    """The result must be kept, since the kernels go with it. The cache does that."""
    if _seconds(torch.bfloat16) < 3 * _seconds(torch.float32):
        return None
    library = torch.library.Library("aten", "IMPL")
    with warnings.catch_warnings(action="ignore"):  # that a kernel is replaced
        for name in ("mm", "addmm"):
            library.impl(name, functools.partial(_product, getattr(torch, name)), "CPU")
    return library


def _product(operation, *operands, **factors):
    dtype = operands[-1].dtype
    wide = [operand.float() for operand in operands] if dtype == torch.bfloat16 else operands
    return operation(*wide, **factors, out=wide[-1].new_empty(0)).to(dtype)


def _seconds(dtype):
    matrix, times = torch.ones(256, 256, dtype=dtype), []
    for _ in range(5):
        start = time.perf_counter()
        matrix @ matrix
        times.append(time.perf_counter() - start)
    return min(times)
