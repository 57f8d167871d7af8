"""Errors in one rank's files, which all ranks must learn of so that none waits."""

from collections.abc import Mapping

from .._links.errors import DisagreementError
from .._optim.contract.optimizer import DecentralizedOptimizer
from .._optim.contract.trainers import node_name

Report = tuple[bool, str] | None  # whether it is an OSError, and its text


def report(error: Exception | None) -> Report:
    return None if error is None else (isinstance(error, OSError), f"{error!s:.2000}")


def raise_first(
    optimizer: DecentralizedOptimizer, reports: Mapping[int, Report], own: Exception | None
) -> None:
    """Raise the error of the lowest rank that has reported one."""
    for rank, found in reports.items():
        if found is not None and found[0]:
            raise own or OSError(f"on {node_name(optimizer, rank)}: {found[1]}")
        if found is not None:
            # Of this type, so that a rank which leaves at once gives the slower ones the same error.
            raise DisagreementError(found[1]) from None
