"""Many scenes in one pair of processes, since importing a trainer costs more than running it."""

import contextlib
import importlib
import io
import os
import runpy
import socket
import struct
import sys
import traceback
from functools import partial
from pathlib import Path

import pytest
import torch
from loopback_sites import Relay, dialling, make_sites
from processes import run_ranks

from torchdqn._links.sites.files import write_sites


def play(module, folder, *, sites, ranks):
    """Run these functions of ``module``, which only the workers import, as two sites and then as two ranks.

    The sites' one link runs through a relay that records it. Returns the ``Results`` of both parts.
    """
    first, second = make_sites(True, False)
    with Relay(first.addresses[0]) as relay, _Capture(folder / "capture", "a") as relay.seen:
        files = write_sites([first, dialling(second, 0, relay.address)], folder / "keys")
        parts = {"sites": (sites, partial(_as_site, files, folder / "capture")), "ranks": (ranks, _as_rank)}
        outcomes = run_ranks(partial(_play, module, parts, folder), 2, limit=280)
    return {part: Results(part, outcomes) for part in parts}


class Results:
    """``results[scene]`` is what that function returned on ranks 0 and 1."""

    def __init__(self, part, outcomes):
        self._part, self._ranks = part, outcomes

    def __getitem__(self, scene):
        outcomes = [rank[self._part, scene] for rank in self._ranks]
        if errors := [error for _, error in outcomes if error]:
            pytest.fail("\n".join(errors), pytrace=False)
        return [result for result, _ in outcomes]


def _play(module, parts, folder, rank):
    outcomes, environment, failure = {}, dict(os.environ), None
    os.chdir(folder)
    for part, (scenes, prepare) in parts.items():
        for scene in scenes:
            result = None
            # After a failure this rank only exits, since the other may be waiting for it.
            if failure is None:
                os.environ.clear()
                os.environ.update(environment)
                prepare(rank)
                try:
                    result = getattr(importlib.import_module(module), scene)(rank, folder / part / scene)
                except (Exception, pytest.fail.Exception):
                    failure = f"{scene} failed on rank {rank} of the {part}: {traceback.format_exc()}"
            outcomes[part, scene] = result, failure
    return outcomes


def _as_rank(rank):
    os.environ.update(LOCAL_WORLD_SIZE="2", LOCAL_RANK=str(rank), GROUP_RANK="0", TORCHELASTIC_RUN_ID="test")


def _as_site(files, capture, rank):
    for name in ("RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT", "TORCHELASTIC_USE_AGENT_STORE"):
        os.environ.pop(name, None)
    os.environ.update(TORCHDQN_SITE=str(files[rank]), CAPTURE=str(capture))


class _Capture(io.FileIO):
    def __iadd__(self, data):
        self.write(data)
        return self


def tcp_bytes_received():
    """The kernel's count over this process's open connections, whoever made them. None but on Linux."""
    if "CAPTURE" in os.environ:  # a site's connections belong to another process
        return Path(os.environ["CAPTURE"]).stat().st_size / 2
    if sys.platform != "linux":
        return None
    total = 0
    for entry in list(Path("/proc/self/fd").iterdir()):
        if not entry.is_socket():
            continue
        try:
            with socket.fromfd(int(entry.name), socket.AF_INET, socket.SOCK_STREAM) as connection:
                info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 256)
        except OSError:
            continue
        total += struct.unpack_from("Q", info, 128)[0]  # tcpi_bytes_received
    return total


def printed(script):
    """Run ``script`` in this process, and return its output."""
    with contextlib.redirect_stdout(io.StringIO()) as output:
        runpy.run_path(str(script), run_name="__main__")
    return output.getvalue()


def refusal(action, *arguments, **options):
    """The error that ``action`` raises, as text."""
    with pytest.raises((TypeError, ValueError)) as caught:
        action(*arguments, **options)
    return str(caught.value)


def flat(model):
    """Every weight and running statistic."""
    return torch.cat([t.detach().flatten().float() for t in model.state_dict().values()])


def gradient_bytes(model):
    return sum(p.nbytes for p in model.parameters() if p.requires_grad)
