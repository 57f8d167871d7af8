"""A network's keys. Its authority signs one certificate for each rank, and is then forgotten."""

from datetime import UTC, datetime

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from .sidecar.protocol import AUTHORITY, identity
from .site import Keys

# Valid at any time, so that no site's clock matters. The end is RFC 5280's date for "no expiry".
_VALID_FROM = datetime(1970, 1, 1, tzinfo=UTC)
_VALID_TO = datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)
_PEM = serialization.Encoding.PEM


def issue(size: int) -> list[Keys]:
    """The keys of a new network, in rank order."""
    signer = ec.generate_private_key(ec.SECP256R1())
    authority = (
        _draft(AUTHORITY, signer)
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .sign(signer, hashes.SHA256())
    )
    both_ends = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH])
    issued = []
    for rank in range(size):
        key = ec.generate_private_key(ec.SECP256R1())
        certificate = (
            _draft(identity(rank), key)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(x509.SubjectAlternativeName([x509.DNSName(identity(rank))]), critical=False)
            .add_extension(both_ends, critical=False)
            .sign(signer, hashes.SHA256())
        )
        secret = key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        texts = (authority.public_bytes(_PEM), certificate.public_bytes(_PEM), secret)
        issued.append(Keys(*(text.decode() for text in texts)))
    return issued


def verify(keys: Keys, rank: int) -> None:
    """Raise ValueError unless the three parts belong together, and to ``rank``."""
    try:
        certificate = x509.load_pem_x509_certificate(keys.certificate.encode())
        certificate.verify_directly_issued_by(x509.load_pem_x509_certificate(keys.authority.encode()))
        key = serialization.load_pem_private_key(keys.key.encode(), password=None)
        paired = key.public_key() == certificate.public_key()
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm, x509.InvalidVersion):
        paired = False
    if not paired:
        raise ValueError("the key and the certificates are damaged, or come from different files")
    if certificate.subject != _name(identity(rank)):
        raise ValueError(f"the key was not made for rank {rank}, and a key is good for its own rank only")


def _draft(subject: str, key: ec.EllipticCurvePrivateKey) -> x509.CertificateBuilder:
    return x509.CertificateBuilder(
        issuer_name=_name(AUTHORITY),
        subject_name=_name(subject),
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=_VALID_FROM,
        not_valid_after=_VALID_TO,
    )


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])
