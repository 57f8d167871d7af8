"""What gRPC's error texts mean to the user of a site that dials."""

import re
import socket
import ssl

from .protocol import AUTHORITY

_PROBE_SECONDS = 3.0
_OTHER_NETWORK = "{} has a key of another network: use files from the same run of `torchdqn network`"
_PROXY = (
    "{} shows a certificate that is not torchdqn's: a proxy or firewall on the way ends TLS, or a web server "
    "has the port. TLS must pass through untouched, so forward the port as plain TCP"
)
# The first pattern that is found counts. True if the other site may only be late.
_CAUSES = [
    (
        "connection refused",
        "nothing listens at {}: the site has not started, or its port is not forwarded",
        True,
    ),
    (
        "hostname verification|not in peer certificate",
        "another site of this network answers at {}: check the addresses, and which file runs where",
        False,
    ),
    ("certificate", _OTHER_NETWORK, False),
    ("dns|resolv|lookup", "the host name in {} is unknown: check its spelling", False),
    (
        "unreachable|no route",
        "there is no route to {}: check the address, and this machine's connection",
        True,
    ),
    ("timed out|timeout", "{} does not answer: its machine is off, or a firewall drops the packets", True),
    ("wrong_version|ssl_error", "another program than torchdqn answers at {}: check the port", False),
    ("closed|reset|end of|broken pipe", "{} hangs up: no site is running behind that port", True),
]


def diagnose(details: str, address: str) -> tuple[str, bool]:
    """The cause with its cure, and whether waiting can help. It may block for a few seconds."""
    for pattern, cause, may_be_late in _CAUSES:
        if re.search(pattern, details.replace(address, ""), re.IGNORECASE):
            if cause is _OTHER_NETWORK and not _shows_a_sites_certificate(address):
                cause = _PROXY
            return cause.format(address), may_be_late
    return f"{address} cannot be reached ({details:.300})", True


def _shows_a_sites_certificate(address: str) -> bool:
    """gRPC does not say which certificate it refused, so look at it. Nothing is sent, and nothing trusted."""
    host, _, port = address.rpartition(":")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols(["h2"])
    try:
        with (
            socket.create_connection((host.strip("[]"), int(port)), _PROBE_SECONDS) as plain,
            context.wrap_socket(plain) as secured,
        ):
            return AUTHORITY.encode() in (secured.getpeercert(binary_form=True) or b"")
    except OSError:
        return True  # as a site does that insists on the caller's certificate before the handshake ends
