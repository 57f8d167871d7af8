"""What the ranks find out about each other before their first step, or the first after loading a state."""

import json
import zlib
from typing import Any, NamedTuple

from ..._group.connection import Connection
from ..._links.errors import DisagreementError
from ..._methods.minibatch import Progress
from ..engines.engine import FULL_GRADIENT, MINIBATCH
from . import collectives


class Start(NamedTuple):
    mode: str | None  # if any rank knows it
    steps: int  # of the rank that is furthest
    iterations: int
    furthest: int | None  # the lowest such rank, if others are behind it
    restarts: bool  # the loaded states do not fit together exactly


def agree_on_start(
    connection: Connection,
    description: dict[str, Any],
    mode: str | None,
    progress: Progress,
    interrupted: bool,
    borrowed: bool,
) -> Start:
    """This rank's state was saved after a failure if ``interrupted``, and by another if ``borrowed``."""
    ranks = len(connection.roster.matrix)
    flags = [mode == FULL_GRADIENT, mode == MINIBATCH, interrupted, borrowed]
    lead = progress.steps * ranks + ranks - 1 - connection.rank  # orders by steps, then by low rank
    digest = zlib.crc32(json.dumps(description).encode())
    ranges = [sign * number for number in (progress.steps, progress.iterations, digest) for sign in (1, -1)]
    full, minibatch, any_interrupted, any_borrowed, lead, steps, last, most, fewest, high, low = (
        collectives.largest(connection.control, [*flags, lead, *ranges])
    )
    if full and minibatch:
        raise DisagreementError(
            "the ranks differ in mode: some passed a closure to step() (full gradients) and some did not "
            "(minibatches); call step() the same way, with the same value of stochastic, on every rank"
        )
    if most != -fewest and not any_interrupted:
        raise DisagreementError(
            f"the ranks resume from different iterations, {-fewest} to {most}: load checkpoints of the "
            "same step on every rank, as torchdqn.Checkpoints does"
        )
    if high != -low:
        connection.compare(description)
    return Start(
        mode=FULL_GRADIENT if full else MINIBATCH if minibatch else None,
        steps=steps,
        iterations=most,
        furthest=ranks - 1 - lead % ranks if steps != -last else None,
        restarts=bool(any_interrupted or any_borrowed),
    )
