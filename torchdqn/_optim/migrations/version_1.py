"""From version 1, which release 0.1.0 wrote, to version 2.

Version 1 held minibatch state as flat vectors and as messages in flight, and left the defaults unsaid.
"""

import json
import math
import re
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._methods.minibatch import Slot
from ..._topology.topology import Topology

Record = dict[str, Any]

_GOSSIP_DEFAULTS = {"max_local_steps": 1, "gossip_rounds": 1, "trigger_threshold": 0.5, "max_drift": 30.0}
_PIECE, _PIECES_PER_MESSAGE, _BLOCK = 1 << 18, 8, 256
_VECTORS = ("copy", "pull", "correction", "accumulated")


def upgraded(state: Record, topology: Topology) -> Record:
    identity, engine = state["identity"], state["engine"]
    slots = _slots(identity, engine)
    if engine is not None:
        is_minibatch = state["mode"] == "minibatch"
        engine = _minibatch(state, slots, topology) if is_minibatch else _full_gradient(state)
    is_adadqn = identity["method"] == "adadqn"
    return state | {
        "version": 2,
        "identity": {
            key: value.replace(", frozen", "") if key.startswith("parameter ") else value
            for key, value in identity.items()
        }
        | ({"like_adamw": False} if is_adadqn else {}),
        "choices": _choices(identity, _length(slots)) if is_adadqn else {},
        "trained": [] if engine is None else list(slots),
        "engine": engine,
    }


def _choices(identity: Record, size: int) -> Record:
    """What a setting of None meant in that release."""

    def chosen(defaults: Record) -> Record:
        return {name: value if identity[name] is None else identity[name] for name, value in defaults.items()}

    history = min(max(2**22 // max(size, 1), 10), 100)
    return {
        "minibatch": {"exchange": "gossip", "compression": identity["compression"]}
        | chosen(_GOSSIP_DEFAULTS),
        "full-gradient": chosen({"max_local_steps": 5, "history": history}),
    }


def _slots(identity: Record, engine: Record | None) -> dict[int, Slot]:
    """Where each trained parameter lay in the vectors, by its number."""
    texts = [text for key, text in identity.items() if key.startswith("parameter ")]
    slots = _laid_out({number: text for number, text in enumerate(texts) if "frozen" not in text})
    if engine is not None and "anchor" in engine and len(engine["anchor"]) != _length(slots):
        slots = _laid_out(dict(enumerate(texts)))  # those frozen after the first step kept their place
        if len(engine["anchor"]) != _length(slots):
            raise ValueError(
                "the state_dict was saved after parameters had been frozen or unfrozen in mid-run, and does "
                "not say which: load only the model's weights"
            )
    return slots


def _laid_out(texts: dict[int, str]) -> dict[int, Slot]:
    slots, end = {}, 0
    for number, text in texts.items():
        shape, *given = (tuple(json.loads(numbers)) for numbers in re.findall(r"\[.*?\]", text))
        strides = given[0] if given else torch.empty(shape, device="meta").stride()
        if size := math.prod(shape):
            slots[number] = Slot(0, slice(end, end + size), shape, strides)
            end += size
    return slots


def _length(slots: dict[int, Slot]) -> int:
    return sum(math.prod(slot.shape) for slot in slots.values())


def _full_gradient(state: Record) -> Record:
    engine: Record = state["engine"]
    if state["identity"]["method"] != "adadqn" or engine["method"] is None:
        return engine
    renamed = {"pace": "tuning", "shared": "last_sent"}
    return engine | {"method": {renamed.get(key, key): value for key, value in engine["method"].items()}}


def _minibatch(state: Record, slots: dict[int, Slot], topology: Topology) -> Record:
    identity, engine = state["identity"], state["engine"]

    def split(vector: Tensor) -> list[Tensor]:
        return [slot.view(vector) for slot in slots.values()]

    gossip, late_round = engine["gossip"], None
    if gossip["open"] and not state["interrupted"]:  # an interrupted state restarts
        weights = topology.matrix[identity["the rank"]].tolist()
        gossip, differences = _with_open_round(gossip, identity["compression"], weights)
        differences_by_slot = {peer: split(vector) for peer, vector in differences.items()}
        late_round = {"differences": differences_by_slot, "weights": gossip["open"][0]["weights"]}
    solver = engine["solver"]
    if identity["local_optimizer"] is None:
        solver = {"mean": split(solver["mean"]), "blocks": [_blocks(solver, slot) for slot in slots.values()]}
    wide_weights = {
        index: slot.view(engine["x"])
        for index, (number, slot) in enumerate(slots.items())
        if engine["x"] is not None and str(engine["x"].dtype) not in identity[f"parameter {number}"]
    }
    method = {
        **{name: engine[name] for name in ("period", "usual_drift", "unsent_drift", "skipped")},
        "anchor": split(engine["anchor"]),
        "solver": solver,
        "gossip": {
            **{name: split(gossip[name]) for name in _VECTORS},
            **{name: gossip[name] for name in ("count", "has_copies")},
            **dict(zip(("squared_pull", "squared_tracker"), gossip["squares"], strict=True)),
            "late_round": late_round,
        },
    }
    return {"wide_weights": wide_weights, "method": method}


def _blocks(solver: Record, slot: Slot) -> dict[int, Record]:
    return {
        start - slot.span.start: {
            "scales": scales,
            "count": solver["counts"][start],
            "size": solver["sizes"][start],
            "clock": solver["clocks"][start],
        }
        for start, scales in solver["scales"].items()
        if slot.span.start <= start < slot.span.stop
    }


def _with_open_round(
    gossip: Record, compression: str | None, weights: list[float]
) -> tuple[Record, dict[int, Tensor]]:
    """The open round's weights, added to the copy and the pull, and its differences of tracked gradients."""
    copy, pull = gossip["copy"].clone(), gossip["pull"].clone()
    differences = {peer: torch.zeros_like(copy) for peer in gossip["open"][0]["received"]}
    for flight in gossip["open"]:
        codec = None if flight["exact"] else compression
        own = _Reader(flight["own"], codec)
        theirs = {peer: _Reader(payload, codec) for peer, payload in flight["received"].items()}
        first = flight["first"] * _PIECE
        for start in range(first, min(first + _PIECES_PER_MESSAGE * _PIECE, len(copy)), _PIECE):
            piece = slice(start, start + _PIECE)
            if flight["weights"]:
                change = own.take(copy[piece])
                for peer, reader in theirs.items():
                    pull[piece].add_(reader.take(change) - change, alpha=weights[peer])
                copy[piece].add_(change)
            mean = own.take(copy[piece])
            for peer, reader in theirs.items():
                differences[peer][piece] = reader.take(mean) - mean
    return gossip | {"copy": copy, "pull": pull}, differences


class _Reader:
    """A message of that release: encoded vectors, each padded to a multiple of 8 bytes."""

    def __init__(self, payload: Tensor | None, codec: str | None) -> None:
        self._rest = payload
        self._codec = codec

    def take(self, like: Tensor) -> Tensor:
        """The next vector. Silence stands for zeros."""
        if self._rest is None:
            return torch.zeros_like(like)
        if self._codec in (None, "bf16"):
            dtype = like.dtype if self._codec is None else torch.bfloat16
            size = len(like) * dtype.itemsize
            values = self._rest[:size].view(dtype).to(like)
        else:
            blocks = -(-len(like) // _BLOCK)
            size = 4 * blocks + (len(like) if self._codec == "int8" else (len(like) + 1) // 2)
            scales = self._rest[: 4 * blocks].view(torch.float32).to(like)
            levels = self._rest[4 * blocks : size].view(torch.int8)
            if self._codec == "int4":
                levels = torch.cat([levels >> 4, (levels & 15) - 8])
            rows = pad(levels.to(like), (0, blocks * _BLOCK - len(levels))).view(blocks, _BLOCK)
            values = (rows * scales[:, None]).view(-1)[: len(like)]
        self._rest = self._rest[size + -size % 8 :]
        return values
