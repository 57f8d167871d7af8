"""A site's signature on bytes. It carries the site's certificate, so the network's is enough to check it."""

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from .sidecar.protocol import identity

_CONTEXT = b"torchdqn: signed by a site\0"  # so that nothing signed here means anything in TLS
_ECDSA = ec.ECDSA(hashes.SHA256())


def vouch(key: str, certificate: str, data: bytes) -> bytes:
    secret = serialization.load_pem_private_key(key.encode(), password=None)
    assert isinstance(secret, ec.EllipticCurvePrivateKey)
    shown = x509.load_pem_x509_certificate(certificate.encode()).public_bytes(serialization.Encoding.DER)
    return len(shown).to_bytes(2, "big") + shown + secret.sign(_CONTEXT + data, _ECDSA)


def has_vouched(authority: str, rank: int, data: bytes, signature: bytes) -> bool:
    end = 2 + int.from_bytes(signature[:2], "big")
    try:
        certificate = x509.load_der_x509_certificate(signature[2:end])
        certificate.verify_directly_issued_by(x509.load_pem_x509_certificate(authority.encode()))
        key = certificate.public_key()
        assert isinstance(key, ec.EllipticCurvePublicKey)  # the network signs no other kind
        key.verify(signature[end:], _CONTEXT + data, _ECDSA)
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm, x509.InvalidVersion):
        return False
    return certificate.subject.rfc4514_string() == f"CN={identity(rank)}"
