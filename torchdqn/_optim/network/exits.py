"""Running a callback when the process ends, with the error that ended it."""

import atexit
import inspect
import multiprocessing
import multiprocessing.util
import os
import sys
from collections.abc import Callable
from types import FrameType


def at_exit(callback: Callable[[BaseException | None], None]) -> Callable[[], None]:
    """Returns the function that cancels it."""
    owner, bootstrap = os.getpid(), _bootstrap_frame()

    def run() -> None:
        if os.getpid() == owner:
            callback(_fatal_error(bootstrap))

    atexit.register(run)
    # multiprocessing catches what its children raise, and may skip atexit. Its finalizers see the exception.
    finalizer = multiprocessing.parent_process() and multiprocessing.util.Finalize(
        None, run, exitpriority=100
    )

    def cancel() -> None:
        atexit.unregister(run)
        if finalizer:
            finalizer.cancel()

    return cancel


def _fatal_error(bootstrap: FrameType | None) -> BaseException | None:
    error: BaseException | None = sys.exception() or getattr(sys, "last_value", None)
    # From Python 3.13 on, the finalizers run only after the exception has become an exit code.
    if error is None and bootstrap is not None:
        error = SystemExit(bootstrap.f_locals.get("exitcode"))
    return None if isinstance(error, SystemExit) and not error.code else error


def _bootstrap_frame() -> FrameType | None:
    """The call in which multiprocessing runs a child's target."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_qualname != "BaseProcess._bootstrap":
        frame = frame.f_back
    return frame
