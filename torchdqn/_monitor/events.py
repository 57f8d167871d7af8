"""A TensorBoard event file that never raises: what cannot be written is dropped, with a warning.

``SummaryWriter`` writes from a thread, which dies at the first error and takes later calls with it.
"""

import contextlib
import io
import logging
import os
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

_RETRY_SECONDS = 10.0
_log = logging.getLogger("torchdqn")


class EventFile:
    """Appends to one file in ``folder``, and begins another if that one vanished or a write to it failed.

    ``description`` opens each file, so that the log is complete whichever files remain.
    """

    def __init__(self, folder: Path, description: Sequence[Summary]) -> None:
        self._folder = folder.absolute()
        self._description = description
        self._path: Path | None = None
        self._retry_at: float | None = None  # set while writing fails
        self._restarts: list[Event] = []  # kept until they are written
        self._append([])

    def write(self, scalars: Mapping[str, float], step: int) -> None:
        values = [Summary.Value(tag=tag, simple_value=number) for tag, number in scalars.items()]
        self._append([Event(wall_time=time.time(), step=step, summary=Summary(value=values))])

    def discard_from(self, step: int) -> None:
        """Tell TensorBoard to hide what was logged so far at this step and later ones."""
        restart = Event(wall_time=time.time(), step=step, session_log=SessionLog(status=SessionLog.START))
        self._restarts += [restart, restart]  # TensorBoard's Python loader ignores a run's first one
        self._append([])

    def _append(self, events: list[Event]) -> None:
        if self._retry_at is not None and time.monotonic() < self._retry_at:
            return
        path, events = self._path, [*self._restarts, *events]
        try:
            if path is None or not path.exists():
                path, events = self._new_path(), [*self._opening(), *events]
                self._folder.mkdir(parents=True, exist_ok=True)
            with path.open("ab") as file:
                file.write(_records(events))
        except OSError as error:
            self._pause(error, unfinished=None if path == self._path else path)
        else:
            self._path, self._retry_at, self._restarts = path, None, []

    def _pause(self, error: OSError, unfinished: Path | None) -> None:
        if self._retry_at is None:
            _log.warning(
                "cannot write the TensorBoard log in %s (%s): training goes on, and so will the log once "
                "the folder is writable",
                *(self._folder, error),
            )
        if unfinished is not None:
            with contextlib.suppress(OSError):
                unfinished.unlink()
        # The old file may end in half a record, and readers stop there.
        self._path, self._retry_at = None, time.monotonic() + _RETRY_SECONDS

    def _new_path(self) -> Path:
        # TensorBoard reads a run's files in the order of their names.
        seconds, nanoseconds = divmod(time.time_ns(), 10**9)
        return self._folder / f"events.out.tfevents.{seconds:010d}.{nanoseconds:09d}.{os.getpid()}"

    def _opening(self) -> list[Event]:
        now = time.time()
        described = [Event(wall_time=now, summary=summary) for summary in self._description]
        return [Event(wall_time=now, file_version="brain.Event:2"), *described]


def _records(events: Sequence[Event]) -> bytes:
    buffer = io.BytesIO()
    writer = RecordWriter(buffer)
    for event in events:
        writer.write(event.SerializeToString())
    return buffer.getvalue()
