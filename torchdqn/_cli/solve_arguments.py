"""The options of ``torchdqn solve``. torchrun would refuse one that abbreviates its own."""

import argparse
import contextlib
import math
from collections.abc import Callable
from typing import Any

from .._compression.codecs import CODECS
from .._optim.optimizer import DEFAULT_TIMEOUT
from .._tables.named import NAMES
from .._tables.two_classes.dataset import PARTITIONS
from . import graphs, methods

DEFAULT_TOLERANCES = {"float64": 1e-8, "float32": 1e-4}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "torchdqn solve FILE [options]"
    parser.epilog = (
        "Exit codes: 0 converged, 1 not converged, 2 bad input, 3 network failure, 130 interrupted."
    )
    _add_data(parser.add_argument_group("data").add_argument)
    _add_network(parser.add_argument_group("network").add_argument)
    _add_method(parser.add_argument_group("method").add_argument)
    _add_output(parser.add_argument_group("output").add_argument)


def _add_data(add: Callable[..., object]) -> None:
    add(
        "data",
        metavar="FILE",
        help="a LIBSVM, CSV or TSV file with two classes; a file per rank, as in 'site{rank}.csv'; "
        f"or one of {', '.join(NAMES)}",
    )
    add("--data-dir", metavar="DIR", help="where named sets lie (default: $TORCHDQN_DATA, else download)")
    add("--label-column", metavar="COLUMN", help="a CSV column's name, or its number from 1")
    add("--test", metavar="FILE", help="also report the accuracy on this file; it may hold {rank}")
    add("--standardise", "--standardize", action="store_true", help="give each feature a deviation of 1")
    add(
        "--intercept",
        action=argparse.BooleanOptionalAction,
        help="add a constant feature; without either option, only with --standardise",
    )
    add("--regularization", type=_number(float, 0), default=1.0, metavar="X", help="its weight (default: 1)")
    add("--partition", choices=PARTITIONS, help="how one file is split (default: contiguous)")
    add("--seed", type=_number(int, 0), default=0, metavar="N", help="for shuffling and random graphs")
    add(
        "--remainder",
        choices=("keep", "drop"),
        help="the rows left over by an equal split (default: drop for the paper's named sets, else keep)",
    )
    add("--weight-by-rows", action="store_true", help="with a file per rank, count rows and not files alike")


def _add_network(add: Callable[..., object]) -> None:
    add(
        "--topology",
        default="expander",
        metavar="GRAPH",
        help=f"an edge-list file, or one of {graphs.FORMS} (default: expander)",
    )
    add(
        "--nodes",
        type=_number(int, 1),
        metavar="N",
        help=f"default: as many as torchrun, the graph or the files have, else {graphs.DEFAULT_NODES}",
    )
    add("--mixing", choices=("metropolis", "laplacian"), default="metropolis", help="the edges' weights")
    add("--on-failure", choices=("raise", "continue"), default="raise", help="what to do if a rank is lost")
    add(
        "--timeout",
        type=_number(float, 0),
        default=DEFAULT_TIMEOUT,
        metavar="SECONDS",
        help="how long a neighbour may be silent (default: %(default)g)",
    )


def _add_method(add: Callable[..., object]) -> None:
    add(
        "--method",
        type=str.lower,
        default=methods.DEFAULT,
        metavar="NAME",
        help=f"{methods.listing()} (default: %(default)s)",
    )
    add("--lr", type=_number(float, 0), metavar="X", help="the stepsize (default: chosen from the data)")
    tolerances = ", ".join(f"{value:g} in {dtype}" for dtype, value in DEFAULT_TOLERANCES.items())
    add("--tol", type=_number(float, 0), metavar="X", help=f"the error to reach (default: {tolerances})")
    add("--max-iterations", type=_number(int, 1), default=5000, metavar="N", help="default: %(default)s")
    add("--max-local-steps", "--local-steps", type=_number(int, 1), metavar="N", help="per iteration")
    add("--gossip-rounds", type=_number(int, 1), metavar="N", help="per iteration and vector")
    add("--compression", choices=[name for name in CODECS if name], help=f"for {methods.DEFAULT} only")
    add(
        "--set",
        type=_setting,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="any other setting of the method; may be repeated",
    )
    add("--dtype", choices=list(DEFAULT_TOLERANCES), default="float64", help="default: %(default)s")


def _add_output(add: Callable[..., object]) -> None:
    add("--json", action="store_true", help="print one JSON object in place of the summary")
    add("--quiet", action="store_true", help="no progress bar and no summary")
    add("--save", metavar="FILE", help="write the model, as .pt or .json; with {rank}, on every rank")
    add("--log-dir", metavar="DIR", help="write logs for TensorBoard")
    add("--checkpoint-dir", metavar="DIR", help="save checkpoints here, and resume from them")
    add("--checkpoint-every", type=_number(int, 1), metavar="N", help="iterations between them (default: 50)")


def _number(kind: type[int] | type[float], least: int) -> Callable[[str], float]:
    def parse(text: str) -> float:
        with contextlib.suppress(ValueError):
            if least <= kind(text) < math.inf:
                return kind(text)
        noun = "whole number" if kind is int else "finite number"
        raise argparse.ArgumentTypeError(f"give a {noun} of at least {least}, not {text!r}")

    return parse


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"write NAME=VALUE, as in history=10, not {text!r}")
    values = tuple(map(_value, value.split(",")))
    return name.strip().replace("-", "_"), values if len(values) > 1 else values[0]


def _value(text: str) -> Any:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False, "none": None}.get(text.lower(), text)
