"""The outcome of ``solve``: totals over the network, as JSON or for reading."""

import json
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._optim.optimizer import DecentralizedOptimizer
from .shards import Shard

VERSION = 1
_COUNTERS = ("gradient_evaluations", "messages_sent", "messages_skipped", "bytes_sent", "control_bytes_sent")


def totals(
    optimizer: DecentralizedOptimizer, shard: Shard, x: Tensor | None, add_up: Callable[[Tensor], Tensor]
) -> dict[str, Any]:
    """The figures that need all ranks. ``x`` is the averaged model, or None if the run diverged."""
    stats, degree = optimizer.stats, len(optimizer.topology.neighbours(optimizer.rank))
    counts = {name: stats[name] for name in _COUNTERS}
    # The paper charges a broadcast once for each neighbour, and once more for the sender.
    counts["communication_volume"] = (
        stats.messages_sent / max(degree, 1) * (degree + 1) * shard.problem.dimension
    )
    counts["rows"] = shard.rows
    loss = hits = test_hits = math.nan
    if x is not None:
        loss = shard.problem.loss_and_gradient(x)[0]
        hits = round(shard.problem.accuracy(x) * shard.rows)
        test_hits = round(shard.test.accuracy(x) * shard.test_rows) if shard.test else math.nan
    mine = [*counts.values(), loss, shard.weight, hits, test_hits, shard.test_rows]
    *sums, loss, weight, hits, test_hits, test_rows = add_up(torch.tensor(mine, dtype=torch.float64)).tolist()
    return {
        "objective": loss / weight,
        "accuracy": hits / sums[-1],
        "test_accuracy": test_hits / test_rows if test_rows else None,
        **dict(zip(counts, map(round, sums), strict=True)),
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


def as_text(result: dict[str, Any], title: str) -> str:
    def shown(key: str, form: str) -> str | None:
        return None if result[key] is None else format(result[key], form)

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
        "accuracy": shown("accuracy", ".2%"),
        "test accuracy": shown("test_accuracy", ".2%"),
        "gradients": shown("gradient_evaluations", ","),
        "messages": f"{result['messages_sent']:,} sent, {result['messages_skipped']:,} skipped",
        "bytes": f"{result['bytes_sent']:,}, and {result['control_bytes_sent']:,} for checks",
        "paper's volume": f"{result['communication_volume']:,} numbers",
    }
    rows = (f"  {name:<16}{text}" for name, text in lines.items() if text)
    return "\n".join([f"{heading} ({result['seconds']:.1f} s)", *rows])
