"""What travels on a link of the tree: a header, and the values of the tensors that have something to say."""

import struct
from collections.abc import Sequence
from itertools import accumulate, compress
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

    used: NDArray[np.bool_]  # for each tensor, whether any node had a gradient
    sent: NDArray[np.bool_]  # and whether its values follow
    evidence: NDArray[np.float32]  # for the rule of local steps, summed
    weights: int  # a checksum
    options: int  # a checksum of the leader's
    leader: int  # the place, by seniority, of the first node that still has data; or NOBODY
    writers: int  # nodes whose weights were changed from outside
    weights_differ: bool = False
    options_differ: bool = False
    leaders_differ: bool = False  # the options also differ among the ranks that have data

    def merged(self, other: "Header") -> "Header":
        first = min(self, other, key=lambda header: header.leader)
        differ = self.options != other.options
        both_lead = NOBODY not in (self.leader, other.leader)
        return Header(
            self.used | other.used,
            self.sent | other.sent,
            self.evidence + other.evidence,
            self.weights,
            first.options,
            first.leader,
            self.writers + other.writers,
            self.weights_differ or other.weights_differ or self.weights != other.weights,
            self.options_differ or other.options_differ or differ,
            self.leaders_differ or other.leaders_differ or (differ and both_lead),
        )

    def of_used(self) -> "Header":
        """Without the tensors that no node had a gradient for, which the root offers for weight decay."""
        return self._replace(sent=self.sent & self.used)

    def public(self) -> "Header":
        """Without what speaks of this node's gradients."""
        return self._replace(used=self.used & False, sent=self.sent & False)

    def to_bytes(self) -> bytes:
        data = _FIELDS.pack(*self[3:]) + np.packbits([self.used, self.sent]).tobytes()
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
        return Header(used, sent, evidence, *fields), end + -end % 8


class Layout:
    """Where each tensor lies in the flat values of one exchange, and how those become bytes."""

    def __init__(self, runs: Sequence[tuple[Sequence[int], int]], codec: Codec) -> None:
        """``runs`` lie one after another. Each has some slots, and the length that all of those have."""
        self.runs, self.codec = runs, codec
        self._order = [index for indices, _ in runs for index in indices]
        self._rooms = [padded(length, codec) for indices, length in runs for _ in indices]
        sizes = (len(indices) * padded(length, codec) for indices, length in runs)
        self._starts = list(accumulate(sizes, initial=0))
        self.length = self._starts[-1]

    def run(self, values: Tensor, number: int) -> Tensor:
        """That run's values, with a row for each slot."""
        indices, length = self.runs[number]
        return values[self._starts[number] : self._starts[number + 1]].view(len(indices), -1)[:, :length]

    def vectors(self, values: Tensor) -> list[Tensor]:
        """The values of the first slot of each run."""
        return [values[start : start + n] for start, (_, n) in zip(self._starts, self.runs, strict=False)]

    def row_starts(self, rows: Sequence[int]) -> list[NDArray[np.int64]]:
        """For each run, where the rows begin if each of its slots is cut into so many."""
        return [
            start
            + np.add.outer(
                np.arange(len(indices)) * padded(length, self.codec), np.arange(0, length, length // count)
            ).ravel()
            for start, (indices, length), count in zip(self._starts, self.runs, rows, strict=False)
        ]

    def rooms(self, values: Tensor, wanted: NDArray[np.bool_]) -> list[Tensor]:
        """The values of the ``wanted`` slots, with their padding."""
        return list(compress(values.split(self._rooms), wanted[self._order]))

    def encode(self, header: Header, values: Tensor) -> Tensor:
        """A message, on the CPU. A tensor that is not sent takes no room in it."""
        if not header.sent.all():
            values = torch.cat([values[:0], *self.rooms(values, header.sent)])
        head = header.to_bytes()
        message = torch.empty(len(head) + self.codec.size(values), dtype=torch.uint8, device="cpu")
        message.numpy()[: len(head)] = np.frombuffer(head, np.uint8)
        if len(values):
            self.codec.encode(values, message[len(head) :])
        return message

    def decode(self, message: Tensor, own: Header, like: Tensor) -> tuple[Header, Tensor]:
        """The header and the read-only values, with zeros for what was not sent. ValueError if damaged."""
        try:
            header, start = own.read(message.numpy())
        except struct.error as error:
            raise ValueError from error
        packed = like[: int(np.dot(header.sent[self._order], self._rooms))]
        if len(message) != start + self.codec.size(packed):
            raise ValueError
        if len(packed):
            packed = self.codec.decode(message[start:], packed)
        if header.sent.all():
            return header, packed
        values = torch.zeros_like(like)
        if rooms := self.rooms(values, header.sent):
            torch._foreach_copy_(rooms, packed.split([len(room) for room in rooms]))
        return header, values
