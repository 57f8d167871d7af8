"""The options of ``solve``, ``fit`` and ``predict``. torchrun refuses one that abbreviates its own."""

import argparse
import contextlib
import math
from collections.abc import Callable
from typing import Any

from .._classifier.partitions import PARTITIONS
from .._compression.codecs import CODECS
from .._optim.contract.optimizer import DEFAULT_TIMEOUT
from .._tables.named import NAMES
from . import fit, graphs, methods, solve

Add = Callable[..., object]

_FILE = "a CSV, TSV, xlsx, ARFF, Parquet or LIBSVM file"


def add_solve(parser: argparse.ArgumentParser) -> None:
    add = _add_data(parser, "solve", f"{_FILE} with numbers and two classes")
    _add_standardise(add, default=False)
    add(
        "--intercept",
        action=argparse.BooleanOptionalAction,
        help="add a constant feature; without either option, only with --standardise",
    )
    add("--regularization", type=_number(float, 0), default=1.0, metavar="X", help="its weight (default: 1)")
    add(
        "--remainder",
        choices=("keep", "drop"),
        help="the rows left over by an equal split (default: drop for the paper's named sets, else keep)",
    )
    add("--weight-by-rows", action="store_true", help="with a file per rank, count rows and not files alike")
    _add_training(parser, solve.TOLERANCES)


def add_fit(parser: argparse.ArgumentParser) -> None:
    add = _add_data(parser, "fit", _FILE)
    for option, purpose in (
        ("--ignore", "leave these columns out"),
        ("--numeric", "use these columns as numbers"),
        ("--categorical", "use these columns as categories"),
    ):
        add(option, action="append", default=[], metavar="COLUMNS", help=f"{purpose}; join them by commas")
    add(
        "--fill",
        type=_fill,
        action="append",
        default=[],
        metavar="COLUMN=X",
        help="the value for a column's gaps (default: its median); may be repeated",
    )
    _add_standardise(add, default=True)
    add(
        "--regularization",
        type=_number(float, 0),
        default=1.0,
        metavar="X",
        help="the L2 penalty, as scikit-learn's 1 / C (default: 1)",
    )
    _add_training(parser, fit.TOLERANCES)


def add_predict(parser: argparse.ArgumentParser) -> None:
    parser.usage = "torchdqn predict MODEL FILE [options]"
    add = parser.add_argument
    add("model", metavar="MODEL", help="the file that fit or solve wrote with --save")
    add("data", metavar="FILE", help="new rows, with or without labels")
    add("--keep", action="append", default=[], metavar="COLUMNS", help="copy these columns into the output")
    _add_reading(parser.add_argument_group("reading").add_argument)


def _add_data(parser: argparse.ArgumentParser, command: str, file: str) -> Add:
    parser.usage = f"torchdqn {command} FILE [options]"
    add = parser.add_argument_group("data").add_argument
    sources = f"a file per rank, as in 'site{{rank}}.csv'; or one of {', '.join(NAMES)}"
    add("data", metavar="FILE", help=f"{file}; {sources}")
    add("--label-column", metavar="COLUMN", help="a column's name, or its number from 1")
    add("--test", metavar="FILE", help="also report the accuracy on this file; it may hold {rank}")
    add("--partition", choices=PARTITIONS, help="how one file is split (default: contiguous)")
    add("--seed", type=_number(int, 0), default=0, metavar="N", help="for shuffling and random graphs")
    return add


def _add_standardise(add: Add, default: bool) -> None:
    add(
        "--standardise",
        "--standardize",
        action=argparse.BooleanOptionalAction,
        default=default,
        help=f"give each feature a deviation of 1 (default: {'yes' if default else 'no'})",
    )


def _add_training(parser: argparse.ArgumentParser, tolerances: dict[str, float]) -> None:
    parser.epilog = (
        "Exit codes: 0 converged, 1 not converged, 2 bad input, 3 network failure, 130 interrupted."
    )
    _add_reading(parser.add_argument_group("reading").add_argument)
    _add_network(parser.add_argument_group("network").add_argument)
    _add_method(parser.add_argument_group("method").add_argument, tolerances)
    _add_output(parser.add_argument_group("output").add_argument)


def _add_reading(add: Add) -> None:
    add("--data-dir", metavar="DIR", help="where named sets lie (default: $TORCHDQN_DATA, else download)")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first full row holds the names")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: a point or a comma")
    add("--encoding", metavar="NAME", help="such as cp1251 (default: Unicode, else Windows-1252)")
    add("--sheet", metavar="NAME", help="of a workbook (default: the first that holds a table)")


def _add_network(add: Add) -> None:
    add(
        "--topology",
        default=graphs.DEFAULT_TOPOLOGY,
        metavar="GRAPH",
        help=f"an edge-list file, or one of {graphs.FORMS} (default: expander, or that of the site's file)",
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


def _add_method(add: Add, tolerances: dict[str, float]) -> None:
    add(
        "--method",
        type=str.lower,
        default=methods.DEFAULT,
        metavar="NAME",
        help=f"{methods.listing()} (default: %(default)s)",
    )
    add("--lr", type=_number(float, 0), metavar="X", help="the stepsize (default: chosen from the data)")
    defaults = ", ".join(f"{value:g} in {dtype}" for dtype, value in tolerances.items())
    add("--tol", type=_number(float, 0), metavar="X", help=f"the error to reach (default: {defaults})")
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
    add("--dtype", choices=list(tolerances), default="float64", help="default: %(default)s")


def _add_output(add: Add) -> None:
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


def _fill(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    with contextlib.suppress(ValueError):
        if name and math.isfinite(float(value)):
            return name, float(value)
    raise argparse.ArgumentTypeError(f"write COLUMN=NUMBER, as in dose=0, not {text!r}")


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
