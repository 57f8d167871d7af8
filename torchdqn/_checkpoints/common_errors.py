"""Work on local files that fails on all ranks or on none."""

import contextlib
import math
from collections.abc import Iterator

import torch

from .._links.errors import DisagreementError
from .._optim.contract.optimizer import DecentralizedOptimizer
from .._optim.contract.trainers import node_name

_MESSAGE_BYTES = 2000


@contextlib.contextmanager
def raising_on_all_ranks(optimizer: DecentralizedOptimizer) -> Iterator[None]:
    """If the block raises ValueError or OSError on any rank, raise it on all, so that none waits."""
    error: Exception | None = None
    try:
        yield
    except (ValueError, OSError) as caught:
        error = caught
    culprit = optimizer.all_reduce(math.inf if error is None else float(optimizer.rank), "min")
    if culprit == math.inf:
        return
    mine = torch.zeros(1 + _MESSAGE_BYTES, dtype=torch.int64, device="cpu")
    if optimizer.rank == culprit:
        text = str(error).encode(errors="replace")[:_MESSAGE_BYTES]
        mine[: 1 + len(text)] = torch.tensor([isinstance(error, OSError), *text], device="cpu")
    is_os_error, *codes = optimizer.all_reduce(mine, "sum").int().tolist()
    message = bytes(codes).rstrip(b"\0").decode(errors="replace")
    if is_os_error:
        raise error or OSError(f"on {node_name(optimizer, int(culprit))}: {message}")
    # Of this type, so that a rank which leaves at once gives the slower ones the same error.
    raise DisagreementError(message) from None
