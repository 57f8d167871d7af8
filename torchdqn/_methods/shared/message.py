"""What travels on a link of the tree: a header, and the values of the tensors that have something to say."""

import struct
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..._compression.codecs import Codec
from .plan import padded

NOBODY = 0xFFFF
_FIELDS = struct.Struct("<IIHH???")


class Header(NamedTuple):
    """What a subtree reports besides its sum. The root's is the same for all, so all decide alike."""

    weights: int  # a checksum
    options: int  # a checksum of the leader's
    leader: int  # the place by seniority of the longest-serving member that still has data, or NOBODY
    writers: int  # nodes whose weights were changed from outside
    weights_differ: bool
    options_differ: bool
    leaders_differ: bool  # the options also differ among the ranks that have data
    used: NDArray[np.bool_]  # for each tensor, whether any node had a gradient
    sent: NDArray[np.bool_]  # and whether its values follow
    evidence: NDArray[np.float32]  # for the rule of local steps, summed

    def merged(self, other: "Header") -> "Header":
        first = min(self, other, key=lambda header: header.leader)
        differ = self.options != other.options
        both_lead = NOBODY not in (self.leader, other.leader)
        return Header(
            self.weights,
            first.options,
            first.leader,
            self.writers + other.writers,
            self.weights_differ or other.weights_differ or self.weights != other.weights,
            self.options_differ or other.options_differ or differ,
            self.leaders_differ or other.leaders_differ or (differ and both_lead),
            self.used | other.used,
            self.sent | other.sent,
            self.evidence + other.evidence,
        )

    def of_used(self) -> "Header":
        """Without the tensors that no node had a gradient for, which the root offers for weight decay."""
        return self._replace(sent=self.sent & self.used)

    def to_bytes(self) -> bytes:
        data = _FIELDS.pack(*self[:-3]) + np.packbits([self.used, self.sent]).tobytes()
        if self.used.any():
            data += self.evidence.astype("<f4").tobytes()
        return data + bytes(-len(data) % 8)  # so that the values are aligned

    def read(self, data: NDArray[np.uint8]) -> tuple["Header", int]:
        """A header for the same tensors as this one from the start of a message, and its length."""
        count = len(self.used)
        end = _FIELDS.size + -(-count // 4)
        fields = _FIELDS.unpack(data[: _FIELDS.size].tobytes())
        used, sent = np.unpackbits(data[_FIELDS.size : end])[: 2 * count].astype(bool).reshape(2, count)
        evidence = np.zeros_like(self.evidence)
        if used.any():
            evidence = np.frombuffer(data, "<f4", len(evidence), end)
            end += evidence.nbytes
        return Header(*fields, used, sent, evidence), end + -end % 8  # type: ignore[call-arg]


class Layout:
    """Where each tensor lies in the flat values of one exchange, and how those become bytes."""

    def __init__(self, lengths: Sequence[int], codec: Codec) -> None:
        self._lengths, self._codec = lengths, codec
        self._rooms = [padded(length, codec) for length in lengths]
        *self._starts, self.length = accumulate(self._rooms, initial=0)

    def parts(self, values: Tensor) -> list[Tensor]:
        return [values[start : start + n] for start, n in zip(self._starts, self._lengths, strict=True)]

    def encode(self, header: Header, values: Tensor) -> Tensor:
        """A message, on the CPU. A tensor that is not sent takes no room in it."""
        if not header.sent.all():
            values = torch.cat([values[:0], *self._rooms_sent(header, values)])
        head = header.to_bytes()
        message = torch.empty(len(head) + self._codec.size(values), dtype=torch.uint8, device="cpu")
        message.numpy()[: len(head)] = np.frombuffer(head, np.uint8)
        if len(values):
            self._codec.encode(values, message[len(head) :])
        return message

    def decode(self, message: Tensor, own: Header, like: Tensor) -> tuple[Header, Tensor]:
        """The header and the read-only values, with zeros for what was not sent. ValueError if damaged."""
        try:
            header, start = own.read(message.numpy())
        except struct.error as error:
            raise ValueError from error
        packed = like[: int(np.dot(header.sent, self._rooms))]
        if len(message) != start + self._codec.size(packed):
            raise ValueError
        if len(packed):
            packed = self._codec.decode(message[start:], packed)
        if header.sent.all():
            return header, packed
        values = torch.zeros_like(like)
        rooms = self._rooms_sent(header, values)
        for room, part in zip(rooms, packed.split([len(room) for room in rooms]), strict=True):
            room.copy_(part)
        return header, values

    def _rooms_sent(self, header: Header, values: Tensor) -> list[Tensor]:
        return [room for room, sent in zip(values.split(self._rooms), header.sent, strict=True) if sent]
