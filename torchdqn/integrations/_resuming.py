"""Which of Hugging Face's checkpoints the ranks resume from, when each has a folder of its own."""

import json
import logging
import os
from pathlib import Path

from ._ranks import Ranks

Wish = str | os.PathLike[str] | bool | None

_log = logging.getLogger("torchdqn")


def common_checkpoint(ranks: Ranks, folder: str, wish: Wish) -> Wish:
    """``resume_from_checkpoint``, with True replaced by the newest whole checkpoint that all ranks have."""
    own: dict[int, Wish]
    if isinstance(wish, str | os.PathLike):
        own = {_step(Path(wish)): wish}
    elif wish:
        paths = (path for path in Path(folder).glob("checkpoint-*") if path.name[11:].isdigit())
        own = {step: str(path) for path in paths if (step := _step(path))}
    else:
        own = {0: wish}
    (step, newest), (_, any_is_open) = ranks.ranges(max(own, default=0), int(wish is True))
    if not any_is_open or not newest:
        return wish
    while True:
        ((step, highest),) = ranks.ranges(max((each for each in own if each <= step), default=-1))
        if step < 0:
            raise ValueError(
                f"the ranks have no checkpoint in common (this one offers the steps {sorted(own)}): copy "
                f"checkpoint-{newest} into every rank's output_dir, and resume with True on all"
            )
        if step == highest:
            break
    if step < newest:
        _log.warning(
            "resuming from step %d, the newest that all ranks have. To keep the work up to step %d, stop now "
            "and copy checkpoint-%d into every rank's output_dir",
            *(step, newest, newest),
        )
    return own[step]


def _step(checkpoint: Path) -> int:
    """0 for one that is not whole: ``Trainer`` writes this file last."""
    try:
        return int(json.loads((checkpoint / "trainer_state.json").read_bytes())["global_step"])
    except (OSError, ValueError, KeyError, TypeError):
        return 0
