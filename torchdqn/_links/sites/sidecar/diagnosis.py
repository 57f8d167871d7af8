"""What gRPC's error texts mean to the user of a site that dials."""

import base64
import http.client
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


def diagnose(details: str, address: str, proxy: str | None) -> tuple[str, bool]:
    """The cause with its cure, and whether waiting can help. It may block for a few seconds."""
    if proxy is not None:
        via = f"the proxy {proxy.removeprefix('http://').rpartition('@')[2]}"
        if answer := re.search(r"proxy returned response code (\d+)", details, re.IGNORECASE):
            if answer[1] in ("401", "407"):
                return (
                    f"{via} wants a login: write USER:PASSWORD@HOST:PORT as `proxy` in the site file",
                    False,
                )
            if answer[1].startswith("4"):
                return (
                    f"{via} refuses {address} (HTTP {answer[1]}): have it allow CONNECT to that port",
                    False,
                )
            return f"{via} cannot reach {address} (HTTP {answer[1]}): start that site, or open its port", True
        if re.search("connection refused|dns|resolv|lookup|unreachable|no route", details, re.IGNORECASE):
            return f"{via} cannot be reached: check `proxy` in the site file", True
    for pattern, cause, may_be_late in _CAUSES:
        if re.search(pattern, details.replace(address, ""), re.IGNORECASE):
            if cause is _OTHER_NETWORK and not _shows_a_sites_certificate(address, proxy):
                cause = _PROXY
            return cause.format(
                address if proxy is None else f"{address}, dialled through {via},"
            ), may_be_late
    return f"{address} cannot be reached ({details:.300})", True


def _shows_a_sites_certificate(address: str, proxy: str | None) -> bool:
    """gRPC does not say which certificate it refused, so look at it. Nothing is sent, and nothing trusted."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols(["h2"])
    try:
        with _connect(address, proxy) as plain, context.wrap_socket(plain) as secured:
            return AUTHORITY.encode() in (secured.getpeercert(binary_form=True) or b"")
    except (OSError, http.client.HTTPException):
        return True  # as a site does that insists on the caller's certificate before the handshake ends


def _connect(address: str, proxy: str | None) -> socket.socket:
    login, _, first_hop = (proxy or address).removeprefix("http://").rpartition("@")
    connection = http.client.HTTPConnection(first_hop, timeout=_PROBE_SECONDS)
    if proxy is not None:
        headers = {"Proxy-Authorization": f"Basic {base64.b64encode(login.encode()).decode()}"}
        connection.set_tunnel(address, headers=headers if login else None)
    connection.connect()
    plain: socket.socket = connection.sock
    return plain
