"""The trainer's handle on its sidecar."""

import contextlib
import io
import json
import os
import queue
import signal
import subprocess
import sys
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

from ..._version import __version__
from .sidecar.protocol import FIRST_LINE, Record, encode_record, read_records, write_all
from .site import Site

_PORT_SECONDS = 6.0  # longer than the sidecar of a killed trainer lives
_EXIT_SECONDS = 6.0
_PIPE_BYTES = 1 << 20
# The sidecar's folder is loaded as a package of its own, since importing torchdqn takes seconds.
_PROGRAM = """
import signal, sys, types
for number in {signals}:
    signal.signal(number, signal.SIG_IGN)
sys.modules["torchdqn_sidecar"] = package = types.ModuleType("torchdqn_sidecar")
package.__path__, sys.path[:] = sys.argv[1:2], sys.argv[2:]
from torchdqn_sidecar.main import main
main()
"""
# A scheduler signals all processes of a job, and the trainer may still want to finish its step or to save.
_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGXCPU")
_GRPC_DEFAULTS = {"GRPC_VERBOSITY": "NONE", "GRPC_DNS_RESOLVER": "native", "GRPC_ENABLE_FORK_SUPPORT": "0"}
_GRPC_LOGGING = ("GRPC_VERBOSITY", "GRPC_TRACE")


class SidecarProcess:
    """It ends when its standard input closes, which also happens if this process is killed."""

    def __init__(self, site: Site, purpose: str, timeout: float) -> None:
        program = _PROGRAM.format(signals=[getattr(signal, n).value for n in _SIGNALS if hasattr(signal, n)])
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", program, Path(__file__).with_name("sidecar"), *map(str, sys.path)],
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
        output = io.BufferedReader(self._output)
        self.records: Iterator[tuple[Record, int, bytes]] = read_records(output)
        try:
            # Python's start-up files, such as sitecustomize, may print before the sidecar's own code runs.
            while (line := output.readline()) and not line.endswith(FIRST_LINE):
                pass
            self._configure(site, purpose, timeout)
        except BaseException:
            self._process.kill()
            self.close()
            raise

    def write(self, kind: Record, subject: int, body: bytes | bytearray | memoryview) -> None:
        """Never blocks. A thread does the writing, so that Ctrl-C cannot leave half a record in the pipe."""
        self._outbox.put(encode_record(kind, subject, body))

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

    def _configure(self, site: Site, purpose: str, timeout: float) -> None:
        address = site.addresses[site.rank]
        settings = {
            "listen": site.listen and str(site.listen),
            "own_host": address and address.host,
            "keys": vars(site.keys),
            "proxy": site.proxy,
            "roster": site.roster and site.roster.as_data(),
            "port_seconds": _PORT_SECONDS,
            "timeout": float(timeout),
            "introduction": {"release": __version__, "purpose": purpose, "names": site.names},
        }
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
    """Settings that are meant for other programs could name or skip a proxy, or weaken the ciphers."""
    kept = {k: v for k, v in os.environ.items() if k in _GRPC_LOGGING or not k.upper().startswith("GRPC_")}
    return {**_GRPC_DEFAULTS, **{k: v for k, v in kept.items() if not k.lower().endswith("_proxy")}}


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
