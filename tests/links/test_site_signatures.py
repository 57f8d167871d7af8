"""What one site signs, any other can check."""

import random
from pathlib import Path

import pytest
from loopback_sites import make_sites

from torchdqn._links.sites.files import read_site


def test_a_signature_holds_for_its_own_rank_bytes_and_network_only():
    a, b = (read_site(Path(__file__).parents[1] / "released" / "sites_v1" / f"{name}.toml") for name in "ab")
    signature = b.sign(b"a key agreement")
    assert [a.verify(rank, b"a key agreement", signature) for rank in range(-1, 4)] == [0, 0, 1, 0, 0]
    assert not a.verify(1, b"another", signature)
    assert not a.verify(1, b"a key agreement", make_sites(True, False)[1].sign(b"a key agreement"))


@pytest.mark.filterwarnings("ignore::cryptography.utils.CryptographyDeprecationWarning")
def test_a_damaged_signature_is_false_and_raises_nothing():
    a, b = make_sites(True, False)
    signature, draw = b.sign(b"data"), random.Random(0)
    for place in range(len(signature)):
        damaged = bytearray(signature)
        damaged[place] ^= draw.randrange(16, 256)
        assert not a.verify(1, b"data", bytes(damaged))
        assert not a.verify(1, b"data", signature[:place])
