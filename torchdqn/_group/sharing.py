"""Plain data over the spanning tree: from one member to all, and from all to all."""

from typing import Any

import torch
from torch import Tensor

from .._links.payloads import decode_json, encode_json
from .agreement import CutOffError
from .network import Network
from .packing import pack, unpack
from .tree_sum import Encoding, tree_sum

_AS_IT_IS = Encoding[Tensor](lambda first, _: first, lambda part: part, lambda payload: payload)


class SourceLostError(CutOffError):
    """The member that was handing something out has been lost. All others raise this together."""


def hand_out(network: Network, data: Any) -> Any:
    """The plain data of the one member that passes any. The others pass None."""
    payloads = None if data is None else iter(pack(data))

    def next_payload() -> Tensor:
        payload = None if payloads is None else next(payloads)
        while (result := tree_sum(network, payload, _AS_IT_IS)) is None:
            if not network.reduce(torch.tensor(payload is not None, device="cpu"), torch.maximum):
                text = f"{network.name()} has lost the rank that was sending its state"
                raise SourceLostError(text, network.rank, network.endpoint.iteration)
        return result.total

    return unpack(next_payload)


def gather(network: Network, value: Any) -> dict[int, Any]:
    """Each member's JSON value, in rank order."""

    def decode(payload: Tensor) -> dict[str, Any]:
        if not isinstance(values := decode_json(payload), dict):
            raise ValueError("is out of step (make the same calls on every rank)")
        return values

    encoding = Encoding[dict[str, Any]](dict.__or__, encode_json, decode)
    while (result := tree_sum(network, {str(network.rank): value}, encoding)) is None:
        pass  # all repeat it on what is left
    return {rank: result.total[str(rank)] for rank in network.membership.members}
