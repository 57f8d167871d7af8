"""The ``torchdqn`` command: it picks the subcommand, and turns errors into one line and an exit code."""

import argparse
import contextlib
import os
import sys
import time
from collections.abc import Iterator, Sequence
from typing import NoReturn

from .._links.errors import NetworkError
from .._version import __version__
from . import exit_codes, fit, network, predict, solve, status
from .arguments import add_fit, add_predict, add_solve

# How long a worker leaves it to its launcher's first worker to report an error.
_PATIENCE_SECONDS = 10


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see {self.prog} --help")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line ``argv``, and return the exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    is_first_worker = os.environ.get("LOCAL_RANK", "0") == "0"
    try:
        arguments = build_parser(words).parse_args(words)
        with _only_our_output() if words[0] in ("solve", "fit") else contextlib.nullcontext():
            code: int = arguments.run(arguments)
    except KeyboardInterrupt:
        if is_first_worker:
            _complain("interrupted")
        return exit_codes.INTERRUPTED
    except NetworkError as error:
        _complain(f"network failure: {error}")
        return exit_codes.NETWORK_FAILURE
    except FloatingPointError as error:
        _complain(f"diverged: {error}")
        return exit_codes.NOT_CONVERGED
    except (ValueError, OSError, MemoryError) as error:
        if not is_first_worker:
            # torchrun ends all workers when one fails, so leaving now could silence the first. That one
            # nearly always has the same error; if it has not, the wait runs out and this one speaks.
            with contextlib.suppress(KeyboardInterrupt):
                time.sleep(_PATIENCE_SECONDS)
        _complain(f"error: {_describe(error)}")
        return exit_codes.BAD_INPUT
    return code


def build_parser(words: Sequence[str]) -> argparse.ArgumentParser:
    # No abbreviations: each would be a name to keep, and torchrun takes many of them for its own.
    parser = _Parser(prog="torchdqn", description="Decentralized training with AdaDQN.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"torchdqn {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    for name, add_arguments, run, purpose in (
        ("fit", add_fit, fit.run, "train a classifier on a table, or on a table at each site"),
        ("predict", add_predict, predict.run, "apply a saved model to new rows, and print CSV"),
        ("solve", add_solve, solve.run, "solve the paper's logistic problem, with the paper's defaults"),
        (
            "network",
            network.add_arguments,
            network.run,
            "write the files and keys for sites, or check the links",
        ),
        ("status", status.add_arguments, status.run, "say what a node on this machine is doing"),
    ):
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        add_arguments(command)
        command.set_defaults(run=run, command=name)

    purpose = "reproduce the paper's table, studies and figures"
    command = commands.add_parser("reproduce", help=purpose, description=purpose, allow_abbrev=False)
    if "reproduce" in words[:1]:
        # Only now, so that the others do not wait for the studies' imports.
        from . import reproduce

        reproduce.add_arguments(command)
        command.set_defaults(run=reproduce.run)
    return parser


@contextlib.contextmanager
def _only_our_output() -> Iterator[None]:
    """What compiled libraries print goes to the standard error. The gloo of torch 2.8 would spoil --json."""
    stdout = sys.__stdout__
    if stdout is None or sys.stdout != stdout or sys.stderr is None:
        yield
        return
    stdout.flush()
    with os.fdopen(os.dup(1), "w", 1, stdout.encoding, stdout.errors) as ours:
        os.dup2(2, 1)
        try:
            with contextlib.redirect_stdout(ours):
                yield
        finally:
            os.dup2(ours.fileno(), 1)


def _describe(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "out of memory: split the data into smaller files"
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}"
    return str(error)


def _complain(message: str) -> None:
    # One write, so that the lines of several ranks do not run into each other.
    sys.stderr.write(f"torchdqn: {' '.join(message.splitlines())}\n")
