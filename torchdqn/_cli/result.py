"""The outcome of a run: totals over the network, as JSON or for reading."""

import json
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._optim.contract.optimizer import DecentralizedOptimizer
from .._optim.contract.trainers import roster_of
from .task import Shard

VERSION = 1
_COUNTERS = ("gradient_evaluations", "messages_sent", "messages_skipped", "bytes_sent", "control_bytes_sent")


def totals(
    optimizer: DecentralizedOptimizer, shard: Shard, x: Tensor | None, add_up: Callable[[Tensor], Tensor]
) -> dict[str, Any]:
    """The figures that need all ranks. ``x`` is the averaged model, or None if the run diverged."""
    stats, degree = optimizer.stats, len(roster_of(optimizer).weights(optimizer.rank))
    counts = {name: stats[name] for name in _COUNTERS}
    # The paper charges a broadcast once for each neighbour, and once more for the sender.
    counts["communication_volume"] = (
        stats.messages_sent / max(degree, 1) * (degree + 1) * shard.objective.dimension
    )
    counts["rows"] = shard.rows
    loss = math.nan if x is None else shard.objective.loss_and_gradient(x)[0]
    shares = {"objective": (loss, shard.weight), **shard.scores(x)}
    mine = [*counts.values(), *(number for pair in shares.values() for number in pair)]
    sums = add_up(torch.tensor(mine, dtype=torch.float64))
    pairs = sums[len(counts) :].view(-1, 2).tolist()
    return {
        **{name: part / whole if whole else None for name, (part, whole) in zip(shares, pairs, strict=True)},
        **dict(zip(counts, map(round, sums[: len(counts)].tolist()), strict=True)),
    }


def strict(value: Any) -> Any:
    """The same data with None for inf and NaN, which JSON lacks."""
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(result: dict[str, Any]) -> str:
    return json.dumps(result, allow_nan=False)


def as_text(result: dict[str, Any], title: str, last_lines: list[tuple[str, str]]) -> str:
    def shown(key: str, form: str) -> str | None:
        return None if result[key] is None else format(result[key], form)

    def accuracy(prefix: str) -> str | None:
        own, baseline = shown(f"{prefix}accuracy", ".2%"), result.get(f"{prefix}baseline_accuracy")
        if own is None or baseline is None:
            return own
        return f"{own}, against {baseline:.2%} for always answering the commonest class"

    outcome = "converged in" if result["converged"] else "diverged after" if result["diverged"] else None
    heading = f"{title} {outcome or 'did not converge in'} {result['iterations']:,} iterations"
    where = "simulated nodes" if result["simulated"] else "processes"
    lines = {
        "data": f"{result['rows']:,} rows, {result['features']:,} features",
        "network": f"{result['nodes']} {where}, {result['edges']} edges, sigma {result['sigma']:.3f}",
        "lost ranks": ", ".join(map(str, result["lost_ranks"])),
        "resumed from": result["resumed_from"] and f"iteration {result['resumed_from']:,}",
        "error": result["error"] is not None and f"{result['error']:.2e} (tolerance {result['tolerance']:g})",
        "objective": shown("objective", ".10g"),
        "accuracy": accuracy(""),
        "test accuracy": accuracy("test_"),
        "gradients": shown("gradient_evaluations", ","),
        "messages": f"{result['messages_sent']:,} sent, {result['messages_skipped']:,} skipped",
        "bytes": f"{result['bytes_sent']:,}, and {result['control_bytes_sent']:,} for checks",
    }
    rows = (f"  {name:<16}{text}" for name, text in (*lines.items(), *last_lines) if text)
    return "\n".join([f"{heading} ({result['seconds']:.1f} s)", *rows])
