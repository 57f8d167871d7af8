"""Pairwise masks that cancel in a sum (Bonawitz and others, 2017, "Practical secure aggregation").

Each pair of members agrees on a key by X25519 and HKDF. AES in counter mode stretches it into a stream, which
one of the two adds and the other subtracts. A stream only runs forward, and no key is stored or outlives its
membership, so no mask is used twice.
"""

import json
import operator

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, CipherContext, algorithms, modes
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from torch import Tensor

from .._links.payloads import decode_json, encode_json
from .._links.world import World
from .tree_sum import Encoding, Rounds, tree_sum

_Offers = dict[str, str]  # by rank, a public key and its signature in hexadecimal
_KEY_BYTES = 32


class Masks:
    """This node's streams with all other members. ``is_whole`` is False while one is being removed."""

    def __init__(self, network: Rounds, world: World) -> None:
        """All members call this together. If the membership changes meanwhile, it has no streams."""
        self.membership, self.is_whole = network.membership, True
        self._streams: list[tuple[int, CipherContext]] = []
        secret, site = X25519PrivateKey.generate(), world.site
        public = secret.public_key().public_bytes_raw()
        purpose = json.dumps(["torchdqn secure sum", self.membership.members]).encode()
        offer = public + (b"" if site is None else site.sign(purpose + public))
        encoding = Encoding[_Offers](operator.or_, encode_json, _read)
        if (offers := tree_sum(network, {str(network.rank): offer.hex()}, encoding)) is None:
            return
        for rank in set(self.membership.members) - {network.rank}:
            try:
                theirs = bytes.fromhex(offers.total[str(rank)])
                other, signature = theirs[:_KEY_BYTES], theirs[_KEY_BYTES:]
                if site is not None and not site.verify(rank, purpose + other, signature):
                    raise ValueError
                shared = secret.exchange(X25519PublicKey.from_public_bytes(other))
            except (KeyError, ValueError):
                if (roster := world.roster()) is None or rank in roster.members:
                    network.fail(rank, "has no valid key for the secure sum (changed by a site on the way?)")
                self.is_whole = False
                continue
            key = HKDF(SHA256(), 32, None, purpose + b"".join(sorted([public, other]))).derive(shared)
            stream = Cipher(algorithms.AES(key), modes.CTR(bytes(16))).encryptor()
            self._streams.append((1 if network.rank < rank else -1, stream))

    def next(self, length: int) -> int:
        """This node's mask for a number of so many bytes. The members' masks add up to zero."""
        zeros, mask = bytes(length), 0
        for sign, stream in self._streams:
            number = int.from_bytes(stream.update(zeros), "little")
            mask = mask + number if sign > 0 else mask - number
        return mask


def _read(payload: Tensor) -> _Offers:
    offers = decode_json(payload)
    if not isinstance(offers, dict) or not all(isinstance(offer, str) for offer in offers.values()):
        raise ValueError("sent damaged keys for the secure sum")
    return offers
