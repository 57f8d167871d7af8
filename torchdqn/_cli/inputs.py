"""Which files a rank reads, and how."""

import zlib
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

from .._tables.table import ReadOptions
from .peers import Peers
from .rank_files import first_number, for_rank, is_per_rank

CHECKSUM = "the data file's checksum (for a file each, put {rank} in its name)"


@dataclass(frozen=True)
class Inputs:
    data: str
    is_own: bool  # else all ranks read the same file, and each keeps a part of it
    test: str | None


def find_inputs(arguments: Namespace, peers: Peers) -> Inputs:
    data = _own_path(arguments.data, peers)
    is_own = is_per_rank(arguments.data)
    if peers.are_sites:
        # Each site names its own file. Copies of one file are split, as they are under torchrun.
        is_own = len(set(peers.gather(_fingerprint(data)))) > 1
    if is_own and (arguments.partition or getattr(arguments, "remainder", None)):
        raise ValueError("--partition and --remainder split one file: leave them out with a file per rank")
    return Inputs(data, is_own, arguments.test and _own_path(arguments.test, peers))


def read_options(arguments: Namespace) -> ReadOptions:
    return ReadOptions(
        header=arguments.header, decimal=arguments.decimal, encoding=arguments.encoding, sheet=arguments.sheet
    )


def _own_path(path: str, peers: Peers) -> str:
    # A machine may hold only its own ranks' files, so rank 0 alone can tell whether they count from 1.
    first = peers.largest(first_number(path) if peers.rank == 0 else 0)
    return for_rank(path, peers.rank + int(first))


def _fingerprint(name: str) -> int:
    if not Path(name).is_file():
        return zlib.crc32(name.encode(errors="replace"))
    value = 0
    with Path(name).open("rb") as stream:
        while chunk := stream.read(2**20):
            value = zlib.crc32(chunk, value)
    return value
