"""The files that ``solve`` writes: checks before training, and the trained model."""

import json
import os
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._checkpoints.files import dump, replacing
from .rank_files import for_rank, is_per_rank
from .shards import Shard

MODEL_VERSION = 1


def require_writable(arguments: Namespace, rank: int) -> None:
    """Find out now, and not after hours of training, if this rank cannot write what it may have to."""
    for option, folder in (("--log-dir", arguments.log_dir), ("--checkpoint-dir", arguments.checkpoint_dir)):
        if folder is not None:
            _probe(option, Path(for_rank(folder, rank)))
    if arguments.save is None:
        return
    if rank == 0 or is_per_rank(arguments.save) or arguments.on_failure == "continue":
        path = Path(for_rank(arguments.save, rank))
        if path.exists() and not path.is_file():
            raise ValueError(f"--save {path} is a folder or a device: give a file's name, such as model.pt")
        for source in filter(None, (arguments.data, arguments.test, arguments.topology)):
            if path.exists() and path.resolve() == Path(for_rank(source, rank)).resolve():
                raise ValueError(f"--save {path} would overwrite an input file: choose another name")
        _probe("--save", path.resolve().parent)


def _probe(option: str, folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise ValueError(f"{option}: cannot write in {folder} ({cause}): choose another path") from None


def save_model(path: Path, x: Tensor, shard: Shard, result: dict[str, Any]) -> None:
    """The weights apply to rows as they are in the file: the score is ``row @ weights + intercept``."""
    schema, scaling, width = shard.schema, shard.scaling, shard.schema.dimension
    trained = x.double().numpy()
    weights, shift = scaling.unscale(trained) if scaling else (trained, 0.0)
    model = {
        "format": "torchdqn logistic model",
        "version": MODEL_VERSION,
        "weights": torch.tensor(weights[:width]),
        "intercept": shift + float(weights[width:].sum()),
        "classes": list(schema.classes),
        "columns": schema.columns,
        "first_index": schema.first_index if schema.model["format"] == "LIBSVM" else None,
        "center": torch.tensor(scaling.center[:width]) if scaling else None,
        "scale": torch.tensor(scaling.scale[:width]) if scaling else None,
        "result": result,
    }
    target = path.resolve()
    with replacing(target, target.with_name(f".{target.name}.{os.getpid()}.partial")) as stream:
        if path.suffix.lower() == ".json":
            stream.write(json.dumps(model, default=Tensor.tolist, allow_nan=False).encode() + b"\n")
        else:
            dump(model, stream)
