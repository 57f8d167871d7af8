"""JSON as a payload."""

import json
from typing import Any

import torch
from torch import Tensor


def encode_json(value: Any) -> Tensor:
    return torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8)


def decode_json(payload: Tensor | None) -> Any:
    """The value in a payload, or None if it holds none."""
    try:
        return None if payload is None else json.loads(payload.numpy().tobytes())
    except (ValueError, RecursionError):
        return None
