"""The trainer's handle on its sidecar."""

import contextlib
import io
import json
import os
import queue
import subprocess
import sys
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

from .sidecar.protocol import Record, encode_record, read_records, write_all
from .site import Site

_PORT_SECONDS = 6.0  # longer than the sidecar of a killed trainer lives
_EXIT_SECONDS = 6.0
_PIPE_BYTES = 1 << 20
# The sidecar's folder is loaded as a package of its own, since importing torchdqn takes seconds.
_PROGRAM = """
import sys, types
sys.modules["torchdqn_sidecar"] = package = types.ModuleType("torchdqn_sidecar")
package.__path__, sys.path[:] = sys.argv[1:2], sys.argv[2:]
from torchdqn_sidecar.main import main
main()
"""
_GRPC_DEFAULTS = {"GRPC_VERBOSITY": "NONE", "GRPC_DNS_RESOLVER": "native", "GRPC_ENABLE_FORK_SUPPORT": "0"}
_GRPC_LOGGING = ("GRPC_VERBOSITY", "GRPC_TRACE")


class SidecarProcess:
    """It ends when its standard input closes, which also happens if this process is killed."""

    def __init__(self, site: Site, purpose: str) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM, Path(__file__).with_name("sidecar"), *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            env=_environment(),
            start_new_session=True,  # out of reach of a signal to the trainer's process group
        )
        self._input = cast(IO[bytes], self._process.stdin)
        self._output = cast(io.FileIO, self._process.stdout)
        _running.add(self)
        for pipe in (self._input, self._output):
            _widen(pipe.fileno())
        self._outbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        threading.Thread(target=self._write_outbox, name="torchdqn-site-writer", daemon=True).start()
        self.records: Iterator[tuple[Record, int, bytes]] = read_records(io.BufferedReader(self._output))
        try:
            self._configure(site, purpose)
        except BaseException:
            self._process.kill()
            self.close()
            raise

    def write(self, kind: Record, subject: int, *parts: bytes | bytearray | memoryview) -> None:
        """Never blocks. A thread does the writing, so that Ctrl-C cannot leave half a record in the pipe."""
        self._outbox.put(encode_record(kind, subject, *parts))

    def close(self) -> None:
        """Wait for the sidecar's end: in a container, it would die with this process."""
        self._outbox.put(None)
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(_EXIT_SECONDS)
        finally:
            self._process.kill()
            self._process.wait()

    def disown(self) -> None:
        """In a forked child, whose copy of the pipes would keep a dead trainer's sidecar alive."""
        self._input.close()
        self._output.close()
        self._process.returncode = 0

    def _configure(self, site: Site, purpose: str) -> None:
        listen = site.listen and str(site.listen)
        settings = {"listen": listen, "keys": vars(site.keys), "purpose": purpose, "patience": _PORT_SECONDS}
        self.write(Record.CONFIGURE, 0, json.dumps(settings).encode())
        _, _, problem = next(self.records, (None, 0, b"could not start gRPC: check that grpcio is installed"))
        if problem:
            raise OSError(f"{site.describe(site.rank)} {problem.decode()}")

    def _write_outbox(self) -> None:
        while (record := self._outbox.get()) is not None:
            # If the sidecar has ended, so do the records, and whoever reads them acts on it.
            with contextlib.suppress(OSError):
                write_all(self._input, record)
        self._input.close()


def _environment() -> dict[str, str]:
    """Settings of gRPC that are meant for other programs could name a proxy, or weaken the ciphers."""
    kept = {k: v for k, v in os.environ.items() if k in _GRPC_LOGGING or not k.upper().startswith("GRPC_")}
    return {**_GRPC_DEFAULTS, **kept}


def _widen(descriptor: int) -> None:
    """A whole message then passes without waiting for the reader."""
    if sys.platform == "linux":
        import fcntl

        with contextlib.suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)


def _disown_all() -> None:
    for sidecar in _running:
        sidecar.disown()


_running: weakref.WeakSet[SidecarProcess] = weakref.WeakSet()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_all)
