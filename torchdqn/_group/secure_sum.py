"""Sums of which the members learn only the total.

A node's bytes are read as one long number, masked, and added on the way up the tree. The caller lays its
values out in it as fields that are not negative and cannot overflow.
"""

import secrets
import struct
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._links.errors import DisagreementError
from .._links.world import World
from . import fixed_point
from .masks import Masks
from .tree_sum import Encoding, Rounds, tree_sum

FEWEST = 3  # nodes with data. Of two, each would find the other's values in the sum.

_HEAD = struct.Struct("<BHH")
_CHECK_BYTES = 8  # a field that counts the nodes, and so shows whether the masks have cancelled


class TooLittleDataError(Exception):
    """Fewer than ``FEWEST`` nodes had data, so nothing was summed. All members raise it in the same call."""

    def __init__(self, count: int) -> None:
        super().__init__(f"secure_sum needs {FEWEST} nodes with data, and has {count}")
        self.count = count


class _State(IntEnum):
    MASKED = 0
    SPOILT = 1
    BROKEN = 2
    DONE = 3


class _Part(NamedTuple):
    state: int
    with_data: int  # nodes
    clear: bytes
    data: bytes


class SecureSum:
    def __init__(self, network: Rounds, world: World) -> None:
        self._network, self._world = network, world
        self._masks: Masks | None = None
        self._is_counted_out = False  # the others know that this node has no data, and are enough without it
        self._seen = b""  # the result of the latest sum, if it came as far as this node

    def sum(
        self,
        hidden: bytes,
        has_data: bool,
        finish: Callable[[bytes, bytes], bytes],
        clear: bytes = b"",
        merge: Callable[[bytes, bytes], bytes] = max,
    ) -> bytes | None:
        """What the root's ``finish`` makes of the sum of ``hidden``, and of the merged ``clear`` parts.

        None if the membership has changed. The same values must then not be summed again: somebody may have
        the total, and the difference would be the lost node's.
        """
        network, membership, self._seen = self._network, self._network.membership, b""
        if len(membership.members) < FEWEST:
            raise TooLittleDataError(len(membership.members))
        if self._masks is None or self._masks.membership is not membership:
            self._masks, self._is_counted_out = Masks(network, self._world), False
        length = len(hidden) + _CHECK_BYTES
        while network.membership is membership:
            number = int.from_bytes(hidden + b"\x01", "little") + self._masks.next(length)
            own = _Part(_State.MASKED, has_data, clear, _wrapped(number, length))
            # Only this node knows yet that it has run out of data, and that the others may be too few.
            if not ((has_data or self._is_counted_out) and self._masks.is_whole):
                own = own._replace(state=_State.SPOILT, data=secrets.token_bytes(length))
            if (result := tree_sum(network, own, self._encoding(length, finish, merge))) is None:
                break
            total = result.total
            self._is_counted_out = not has_data and total.with_data >= FEWEST
            if total.with_data < FEWEST:
                raise TooLittleDataError(total.with_data)
            if total.state == _State.DONE:
                return total.data
            if total.state != _State.SPOILT:
                raise DisagreementError(
                    "the masks of the secure sum do not cancel: make the same calls, with the same shapes, "
                    "on every rank"
                )
        return None

    def reduce(self, values: Tensor, has_data: bool) -> Tensor:
        """The sum of a floating-point tensor, rounded only once. After a loss it may count the lost node."""
        wide = torch.promote_types(values.dtype, torch.float32)
        own = values.detach().to("cpu", wide).reshape(-1).numpy()

        def finish(total: bytes, _: bytes) -> bytes:
            return fixed_point.decode(total, own.dtype, len(self._network.membership.members)).tobytes()

        hidden = fixed_point.encode(own)
        while not (result := self.sum(hidden, has_data, finish) or self._salvaged()):
            pass
        return torch.tensor(np.frombuffer(result, own.dtype), device="cpu").to(values).view(values.shape)

    def _salvaged(self) -> bytes:
        """The result of a sum that a loss has cut short, if any member that is left has it."""
        encoding = Encoding[bytes](max, lambda seen: _as_tensor(b"\0" + seen), lambda p: _as_bytes(p)[1:])
        while (result := tree_sum(self._network, self._seen, encoding)) is None:
            pass
        return result.total

    def _encoding(
        self, length: int, finish: Callable[[bytes, bytes], bytes], merge: Callable[[bytes, bytes], bytes]
    ) -> Encoding[_Part]:
        membership = self._network.membership
        check = len(membership.members).to_bytes(_CHECK_BYTES, "little")

        def add(a: _Part, b: _Part) -> _Part:
            data = _wrapped(int.from_bytes(a.data, "little") + int.from_bytes(b.data, "little"), length)
            return _Part(max(a.state, b.state), a.with_data + b.with_data, merge(a.clear, b.clear), data)

        def encode(part: _Part) -> Tensor:
            state, with_data, clear, data = part
            if not membership.tree.in_degree(self._network.rank):
                if state == _State.MASKED:
                    state = _State.DONE if data.endswith(check) else _State.BROKEN
                clear, data = b"", finish(data[:-_CHECK_BYTES], clear) if state == _State.DONE else b""
            return _as_tensor(_HEAD.pack(state, with_data, len(clear)) + clear + data)

        def decode(payload: Tensor) -> _Part:
            if len(message := _as_bytes(payload)) < _HEAD.size:
                raise ValueError("sent a damaged secure sum")
            state, with_data, size = _HEAD.unpack_from(message)
            end = _HEAD.size + size
            if state == _State.DONE:
                self._seen = message[end:]
            return _Part(state, with_data, message[_HEAD.size : end], message[end:])

        return Encoding(add, encode, decode)


def _wrapped(number: int, length: int) -> bytes:
    return (number & ((1 << 8 * length) - 1)).to_bytes(length, "little")


def _as_tensor(data: bytes) -> Tensor:
    return torch.frombuffer(bytearray(data), dtype=torch.uint8)


def _as_bytes(payload: Tensor) -> bytes:
    return payload.numpy().tobytes()
