"""The files that training writes: checks before training, and the trained model."""

import json
import os
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any

from torch import Tensor

from .._checkpoints.files import dump, replacing
from .rank_files import for_rank, is_per_rank, numbers_of


def require_writable(arguments: Namespace, rank: int, is_site: bool) -> None:
    """Find out now, and not after hours of training, if this rank cannot write what it may have to."""
    for option, folder in (("--log-dir", arguments.log_dir), ("--checkpoint-dir", arguments.checkpoint_dir)):
        if folder is not None:
            _probe(option, Path(for_rank(folder, rank)))
    if arguments.save is None:
        return
    if rank == 0 or is_site or is_per_rank(arguments.save) or arguments.on_failure == "continue":
        path = Path(for_rank(arguments.save, rank))
        if path.exists() and not path.is_file():
            raise ValueError(f"--save {path} is a folder or a device: give a file's name, such as model.pt")
        for source in filter(None, (arguments.data, arguments.test, arguments.topology)):
            inputs = (Path(for_rank(source, number)).resolve() for number in (rank, *numbers_of(source)))
            if path.exists() and path.resolve() in inputs:
                raise ValueError(f"--save {path} would overwrite an input file: choose another name")
        _probe("--save", path.resolve().parent)


def _probe(option: str, folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise ValueError(f"{option}: cannot write in {folder} ({cause}): choose another path") from None


def save_model(path: Path, model: dict[str, Any]) -> None:
    target = path.resolve()
    with replacing(target, target.with_name(f".{target.name}.{os.getpid()}.partial")) as stream:
        if path.suffix.lower() == ".json":
            stream.write(json.dumps(model, default=Tensor.tolist, allow_nan=False).encode() + b"\n")
        else:
            dump(model, stream)
