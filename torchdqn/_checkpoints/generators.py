"""The default random generators, as data that ``torch.load(weights_only=True)`` accepts."""

import json
import random
from typing import Any

import numpy as np
import torch


def generator_states() -> dict[str, Any]:
    return {
        "torch": torch.get_rng_state(),
        "cuda": torch.cuda.get_rng_state() if torch.cuda.is_initialized() else None,
        "numpy": json.dumps(np.random.get_state(legacy=False), default=np.ndarray.tolist),
        "random": random.getstate(),
    }


def restore_generators(states: dict[str, Any]) -> None:
    torch.set_rng_state(states["torch"])
    if states["cuda"] is not None and torch.cuda.is_available():
        torch.cuda.set_rng_state(states["cuda"])
    np.random.set_state(json.loads(states["numpy"]))
    random.setstate(states["random"])
