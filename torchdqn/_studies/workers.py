"""Independent jobs, shared out among processes, with a progress bar."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import Any, TypeVar

from tqdm import tqdm

Result = TypeVar("Result")

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Workers:
    """Jobs are hashable callables. One that two studies share runs once."""

    def __init__(self, pool: ProcessPoolExecutor | None) -> None:
        self._pool = pool
        self._results: dict[Any, Any] = {}

    def map(self, label: str, jobs: Sequence[Callable[[], Result]]) -> list[Result]:
        new = [job for job in dict.fromkeys(jobs) if job not in self._results]
        # In a log file every update is a new line, so there they are rare.
        interval = 0.2 if os.isatty(2) else 20
        for job, result in tqdm(self._finished(new), label, len(new), mininterval=interval, disable=not new):
            self._results[job] = result
        return [self._results[job] for job in jobs]

    def _finished(self, jobs: list[Any]) -> Iterator[tuple[Any, Any]]:
        if self._pool is None:
            yield from ((job, job()) for job in jobs)
        else:
            futures = {self._pool.submit(job): job for job in jobs}
            yield from ((futures[future], future.result()) for future in as_completed(futures))


@contextmanager
def start(count: int) -> Iterator[Workers]:
    """One worker is this process itself. No other outlives the block."""
    if count == 1:
        yield Workers(None)
        return
    # The libraries read these as they load, and more threads than cores would distort the CPU times.
    environment, others = dict(os.environ), set(multiprocessing.active_children())
    os.environ.update(_ONE_THREAD)
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _obey_parent)
    try:
        yield Workers(pool)
    except BrokenProcessPool:
        raise OSError("a worker process died, perhaps for lack of memory: use fewer --workers") from None
    finally:
        for process in set(multiprocessing.active_children()) - others:
            process.terminate()
        pool.shutdown(cancel_futures=True)
        for name in _ONE_THREAD:
            del os.environ[name]
        os.environ.update(environment)


def _obey_parent() -> None:
    """Leave Ctrl-C to the parent, and end with it even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow() -> None:
        if (parent := multiprocessing.parent_process()) is not None:
            parent.join()
            os._exit(1)

    threading.Thread(target=follow, daemon=True).start()
