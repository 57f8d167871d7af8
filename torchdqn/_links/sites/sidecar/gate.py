"""Who is a member, by the newest roster. Here a roster is plain data, as it travels between sites."""

import base64
import json
from collections.abc import Callable
from typing import Any

from .protocol import Record, Report

_CONTEXT = b"torchdqn: a roster\0"


def signed_part(roster: dict[str, Any]) -> bytes:
    """The same bytes however the roster was written down."""
    content = {name: value for name, value in roster.items() if name != "signature"}
    return _CONTEXT + json.dumps(content, sort_keys=True, separators=(",", ":")).encode()


def is_signed(roster: Any, authority: str) -> bool:
    from cryptography import x509  # only now, since a network without an administrator does without
    from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
    from cryptography.hazmat.primitives import hashes
    from cryptography.hazmat.primitives.asymmetric import ec

    try:
        key = x509.load_pem_x509_certificate(authority.encode()).public_key()
        if not isinstance(key, ec.EllipticCurvePublicKey):
            return False
        signature = base64.b64decode(roster["signature"], validate=True)
        key.verify(signature, signed_part(roster), ec.ECDSA(hashes.SHA256()))
    except (ValueError, TypeError, KeyError, RecursionError):
        return False
    except (InvalidSignature, UnsupportedAlgorithm, x509.InvalidVersion):
        return False
    return True


def continues(newer: dict[str, Any], older: dict[str, Any]) -> bool:
    """Whether each rank has kept its key, and none has come back, as may happen with an old admin file."""
    return len(newer["sites"]) >= len(older["sites"]) and all(
        new["certificate"] == old["certificate"] and ("removed" in new or "removed" not in old)
        for new, old in zip(newer["sites"], older["sites"], strict=False)
    )


class Gate:
    """Without a roster, each rank that has a certificate is a member. A rank is given to one key, once."""

    def __init__(self, roster: dict[str, Any] | None, report: Report, on_change: Callable[[], None]) -> None:
        self.roster = roster
        self._report = report
        self._on_change = on_change

    @property
    def number(self) -> int:
        return 0 if self.roster is None else int(self.roster["number"])

    def knows(self, rank: int) -> bool:
        return self.roster is None or rank < len(self.roster["sites"])

    def has_removed(self, rank: int) -> bool:
        return self.roster is not None and self.knows(rank) and "removed" in self.roster["sites"][rank]

    def offer(self, roster: Any, sender: int) -> bool:
        """Take it up if it is newer. False if it is damaged, forged, or from an old admin file."""
        if self.roster is None or roster is None or roster == self.roster:
            return True
        if not is_signed(roster, self.roster["authority"]):
            return False
        if roster["number"] > self.number:
            if not continues(roster, self.roster):
                return False
            self.roster = roster
            self._report(Record.ROSTER, sender, json.dumps(roster).encode())
            self._on_change()
        return True
