"""Files that are whole or absent, and the folder of one rank's checkpoints."""

import contextlib
import os
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import torch


@contextlib.contextmanager
def replacing(path: Path, scratch: Path) -> Iterator[IO[bytes]]:
    """A stream into ``scratch``, which becomes ``path`` once all of it is on the disk."""
    try:
        with scratch.open("w+b") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
    # The new name must reach the disk before older files are deleted. Not all systems can sync a folder.
    with contextlib.suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def dump(content: Any, stream: IO[bytes]) -> None:
    """``torch.save``, with a full disk reported as the OSError that it is."""
    try:
        torch.save(content, stream)
    except RuntimeError as error:
        if isinstance(error.__context__, OSError):
            raise error.__context__ from None
        raise
    stream.flush()


def verify(path: Path) -> None:
    """Check a file's checksums, which ``torch.load`` does not do."""
    with zipfile.ZipFile(path) as archive:
        # All are zero after torch.serialization.set_crc32_options(False).
        if any(member.CRC for member in archive.infolist()) and archive.testzip() is not None:
            raise zipfile.BadZipFile("a checksum is wrong")


def ranks_by_step(directory: Path) -> dict[int, list[int]]:
    """Which ranks have a file for each step, both in ascending order."""
    matches = (re.fullmatch(r"step(\d{9,})-rank(\d+)\.pt", path.name) for path in directory.glob("step*.pt"))
    ranks: dict[int, list[int]] = {}
    for step, rank in sorted((int(match[1]), int(match[2])) for match in matches if match):
        ranks.setdefault(step, []).append(rank)
    return ranks


class RankFiles:
    """One rank's files in a folder that other ranks may share."""

    def __init__(self, directory: Path, rank: int) -> None:
        self.directory = directory
        self.rank = rank

    def path(self, step: int) -> Path:
        return self.directory / f"step{step:09d}-rank{self.rank}.pt"

    def steps(self) -> list[int]:
        """The steps that have a file, oldest first."""
        return [step for step, ranks in ranks_by_step(self.directory).items() if self.rank in ranks]

    def write(self, step: int, content: dict[str, Any]) -> None:
        self.directory.mkdir(parents=True, exist_ok=True)
        # One name for all steps, so that killed processes leave no growing pile.
        scratch = self.directory / f".rank{self.rank}.partial"
        with replacing(self.path(step), scratch) as stream:
            dump(content, stream)
            if unsafe := torch.serialization.get_unsafe_globals_in_checkpoint(scratch):
                raise ValueError(
                    f"the checkpoint could not be read back safely, as it holds {', '.join(sorted(unsafe))}: "
                    "keep to tensors, numbers, strings, lists and dicts in every state_dict and in identity"
                )

    def read(self, step: int) -> Any:
        return torch.load(self.path(step), map_location="cpu", weights_only=True)
