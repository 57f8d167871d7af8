"""A network's keys, in PEM form. Its authority signs one certificate for each rank, and the rosters.

Importing this takes time, so only what uses a key does.
"""

import contextlib
import hashlib
from collections.abc import Iterator
from datetime import UTC, datetime

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from .sidecar.protocol import AUTHORITY, Keys, identity

# Valid at any time, so that no site's clock matters. The end is RFC 5280's date for "no expiry".
_VALID_FROM = datetime(1970, 1, 1, tzinfo=UTC)
_VALID_TO = datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)
_PEM, _DER = serialization.Encoding.PEM, serialization.Encoding.DER
_ECDSA = ec.ECDSA(hashes.SHA256())
_SITE_CONTEXT = b"torchdqn: signed by a site\0"  # so that nothing signed here means anything in TLS
_DAMAGED = "the key and the certificates are damaged, or come from different files"


def new_key() -> str:
    key, form = ec.generate_private_key(ec.SECP256R1()), serialization.PrivateFormat.PKCS8
    return key.private_bytes(_PEM, form, serialization.NoEncryption()).decode()


def new_authority(signer: str) -> str:
    draft = _draft(AUTHORITY, _public(signer))
    return _signed(draft.add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True), signer)


def certify(signer: str, rank: int, holder: str) -> str:
    """The certificate for a key, or for a request."""
    both_ends = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH])
    draft = (
        _draft(identity(rank), _public(holder))
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(identity(rank))]), critical=False)
        .add_extension(both_ends, critical=False)
    )
    return _signed(draft, signer)


def issue(size: int) -> list[Keys]:
    """The keys of a new network in rank order. Its signing key is forgotten."""
    authority, secrets = new_authority(signer := new_key()), [new_key() for _ in range(size)]
    return [Keys(authority, certify(signer, rank, key), key) for rank, key in enumerate(secrets)]


def verify(keys: Keys, rank: int) -> None:
    """Raise ValueError unless the three parts belong together, and to ``rank``."""
    with _or_else(_DAMAGED):
        certificate = x509.load_pem_x509_certificate(keys.certificate.encode())
        certificate.verify_directly_issued_by(x509.load_pem_x509_certificate(keys.authority.encode()))
        if _private(keys.key).public_key() != certificate.public_key():
            raise ValueError
    if certificate.subject != _name(identity(rank)):
        raise ValueError(f"the key was not made for rank {rank}, and a key is good for its own rank only")


def fingerprint(holder: str) -> str:
    """A name of the public key in a key, request or certificate, for people to compare."""
    with _or_else("a key in it is damaged"):
        public = _public(holder).public_bytes(_DER, serialization.PublicFormat.SubjectPublicKeyInfo)
    return hashlib.sha256(public).hexdigest()[:32]


def new_request(key: str, subject: str) -> str:
    """``subject`` may be of any length, since only its hash goes in."""
    builder = x509.CertificateSigningRequestBuilder(_hashed_name(subject))
    return builder.sign(_private(key), hashes.SHA256()).public_bytes(_PEM).decode()


def verify_request(request: str, subject: str) -> None:
    with _or_else("it was changed or damaged after it was signed"):
        parsed = x509.load_pem_x509_csr(request.encode())
        if not parsed.is_signature_valid or parsed.subject != _hashed_name(subject):
            raise ValueError
        _public(request)


def sign(key: str, data: bytes) -> bytes:
    return _private(key).sign(data, _ECDSA)


def vouch(keys: Keys, data: bytes) -> bytes:
    """A site's signature. It carries the site's certificate, so the network's is enough to check it."""
    shown = x509.load_pem_x509_certificate(keys.certificate.encode()).public_bytes(_DER)
    return len(shown).to_bytes(2, "big") + shown + sign(keys.key, _SITE_CONTEXT + data)


def has_vouched(authority: str, rank: int, data: bytes, signature: bytes) -> bool:
    end = 2 + int.from_bytes(signature[:2], "big")
    with contextlib.suppress(ValueError), _or_else(_DAMAGED):
        certificate = x509.load_der_x509_certificate(signature[2:end])
        certificate.verify_directly_issued_by(x509.load_pem_x509_certificate(authority.encode()))
        _public(certificate.public_bytes(_PEM).decode()).verify(signature[end:], _SITE_CONTEXT + data, _ECDSA)
        return certificate.subject == _name(identity(rank))
    return False


@contextlib.contextmanager
def _or_else(message: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, KeyError, InvalidSignature, UnsupportedAlgorithm, x509.InvalidVersion):
        raise ValueError(message) from None


def _private(key: str) -> ec.EllipticCurvePrivateKey:
    if not isinstance(
        own := serialization.load_pem_private_key(key.encode(), None), ec.EllipticCurvePrivateKey
    ):
        raise ValueError
    return own


def _public(holder: str) -> ec.EllipticCurvePublicKey:
    if "PRIVATE KEY" in holder:
        return _private(holder).public_key()
    load = x509.load_pem_x509_csr if "REQUEST-" in holder else x509.load_pem_x509_certificate
    key = load(holder.encode()).public_key()
    if not isinstance(key, ec.EllipticCurvePublicKey) or not isinstance(key.curve, ec.SECP256R1):
        raise ValueError
    return key


def _draft(subject: str, key: ec.EllipticCurvePublicKey) -> x509.CertificateBuilder:
    return x509.CertificateBuilder(
        issuer_name=_name(AUTHORITY),
        subject_name=_name(subject),
        public_key=key,
        serial_number=x509.random_serial_number(),
        not_valid_before=_VALID_FROM,
        not_valid_after=_VALID_TO,
    )


def _signed(draft: x509.CertificateBuilder, signer: str) -> str:
    return draft.sign(_private(signer), hashes.SHA256()).public_bytes(_PEM).decode()


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _hashed_name(text: str) -> x509.Name:
    return _name(hashlib.sha256(text.encode()).hexdigest())
